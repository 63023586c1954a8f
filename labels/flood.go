package labels

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// growFloodTrees finds the components, and in each a tree that reaches every host by one cable.
// All networks share the tree, so flooding costs a switch one rule; hosts keep the networks apart.
func (p *Plan) growFloodTrees() {
	p.component = slices.Repeat([]int32{-1}, len(p.switches))
	p.floodPorts = make([][]fabric.Port, len(p.fabric.Nodes))
	join := func(node fabric.NodeID, port fabric.Port) {
		far := p.plugs.At(node, port).Far
		p.floodPorts[node] = append(p.floodPorts[node], port)
		p.floodPorts[far.Node] = append(p.floodPorts[far.Node], far.Port)
	}
	type branch struct {
		vertex, parent int32
		port           fabric.Port // on the parent
	}
	needed := make([]bool, len(p.switches))
	for root := range int32(len(p.switches)) {
		if p.component[root] >= 0 || len(p.graph.Exits[root]) == 0 {
			continue
		}
		p.component[root] = root
		tree := []branch{{vertex: root}}
		for i := 0; i < len(tree); i++ {
			for _, arc := range p.graph.Arcs[tree[i].vertex] {
				if p.component[arc.To] < 0 {
					p.component[arc.To], tree = root, append(tree, branch{arc.To, tree[i].vertex, arc.Port})
				}
			}
		}
		for _, b := range slices.Backward(tree[1:]) {
			if needed[b.vertex] || len(p.graph.Exits[b.vertex]) > 0 {
				needed[b.parent] = true
				join(p.switches[b.parent], b.port)
			}
		}
	}
	for id, uplinks := range p.uplinks {
		for _, up := range uplinks {
			if node := fabric.NodeID(id); up.port != 0 && up == p.floodUplink(node, p.component[up.vertex]) {
				join(node, up.port)
			}
		}
	}
	for _, ports := range p.floodPorts {
		slices.Sort(ports)
	}
}

// floodUplink returns the uplink that joins a node to the tree of a component that it is cabled to.
func (p *Plan) floodUplink(node fabric.NodeID, component int32) uplink {
	uplinks := p.uplinks[node]
	return uplinks[slices.IndexFunc(uplinks, func(up uplink) bool { return p.component[up.vertex] == component })]
}

// floodIngress returns the one port on which a host accepts another node's broadcasts, where it is
// cabled to several components and may get a copy from each.
func (p *Plan) floodIngress(host, sender fabric.NodeID) (fabric.Port, bool) {
	if p.vertex[host] >= 0 || len(p.floodPorts[host]) < 2 {
		return 0, false
	}
	theirs := p.componentsAt(sender)
	for _, component := range p.componentsAt(host) {
		if slices.Contains(theirs, component) {
			return p.floodUplink(host, component).port, true
		}
	}
	return 0, false
}
