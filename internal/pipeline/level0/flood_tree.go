package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
)

// growFloodTrees finds the components, and in each a tree that reaches every host by one cable.
// All networks share the tree, so flooding costs a switch one rule; hosts keep the networks apart.
func (l *Layout) growFloodTrees(avoided map[int]bool) {
	l.avoided = avoided
	plugs := l.Plugs.Without(l.noFlood)
	nodes := len(l.Fabric.Nodes)
	l.component, l.floodPorts = slices.Repeat([]fabric.NodeID{-1}, nodes), make([][]fabric.Port, nodes)
	join := func(plug cabling.Plug) {
		for _, end := range []fabric.End{plug.Near, plug.Far} {
			l.floodPorts[end.Node] = append(l.floodPorts[end.Node], end.Port)
		}
	}
	needed := make([]bool, nodes)
	for root := range fabric.NodeID(nodes) {
		if l.component[root] >= 0 || len(l.Exits[root]) == 0 {
			continue
		}
		l.component[root] = root
		tree := []cabling.Plug{{Far: fabric.End{Node: root}}}
		var lastResorts []cabling.Plug
		var grow func(plug cabling.Plug)
		// Plain switches flood to each other whatever the tree says, so it must have their cables before any other way.
		growSegment := func(node fabric.NodeID) {
			for _, plug := range plugs[node] {
				if l.joinsPlain(plug) {
					grow(plug)
				}
			}
		}
		grow = func(plug cabling.Plug) {
			if far := plug.Far.Node; l.component[far] < 0 && l.IsSwitch(far) {
				l.component[far], tree = root, append(tree, plug)
				growSegment(far)
			}
		}
		growSegment(root)
		for i := 0; i < len(tree); i++ {
			for _, plug := range plugs[tree[i].Far.Node] {
				if avoided[plug.Arc/2] {
					lastResorts = append(lastResorts, plug)
				} else {
					grow(plug)
				}
			}
			for ; i == len(tree)-1 && len(lastResorts) > 0; lastResorts = lastResorts[1:] {
				grow(lastResorts[0])
			}
		}
		for _, branch := range slices.Backward(tree[1:]) {
			if needed[branch.Far.Node] || len(l.Exits[branch.Far.Node]) > 0 || l.joinsPlain(branch) {
				needed[branch.Near.Node] = true
				join(branch)
			}
		}
	}
	l.trunks = make([][]fabric.Port, nodes)
	for node, ports := range l.floodPorts {
		l.trunks[node] = slices.Clone(ports)
	}
	for id, uplinks := range l.Uplinks {
		for _, up := range uplinks {
			if node := fabric.NodeID(id); up.Port != 0 && up == l.floodUplink(node, l.component[up.Switch]) {
				join(*l.Plugs.At(node, up.Port))
			}
		}
	}
	for _, ports := range l.floodPorts {
		slices.Sort(ports)
	}
}

func (l *Layout) joinsPlain(plug cabling.Plug) bool {
	return l.IsPlain(plug.Near.Node) && l.IsPlain(plug.Far.Node)
}

// floodUplink returns the uplink that joins a node to the tree of a component that it is cabled to.
func (l *Layout) floodUplink(node, component fabric.NodeID) Uplink {
	var first Uplink
	for _, up := range slices.Backward(l.Uplinks[node]) {
		if l.component[up.Switch] == component && (first.Port == 0 || l.avoids(node, first) || !l.avoids(node, up)) {
			first = up
		}
	}
	return first
}

func (l *Layout) avoids(node fabric.NodeID, up Uplink) bool {
	return up.Port != 0 && l.avoided[l.Plugs.At(node, up.Port).Arc/2]
}

// FloodingAround returns the verified plan whose broadcast keeps off some links where it can.
func (p *Plan) FloodingAround(links []int) (*Plan, error) {
	other, layout, avoided := *p, *p.Layout, map[int]bool{}
	for _, link := range links {
		avoided[link] = true
	}
	layout.growFloodTrees(avoided)
	other.Layout = &layout
	return &other, other.verifyFlood(verify.NewNetwork(p.Fabric, p.Plugs, other.receivingRules))
}

// FloodingLike returns the plan with the tree of another that has the same cables, and with its [Holding].
func (p *Plan) FloodingLike(model *Plan) *Plan {
	other, layout := *p, *p.Layout
	other.hold = model.hold
	layout.floodPorts, layout.trunks, layout.avoided = model.floodPorts, model.trunks, model.avoided
	other.Layout = &layout
	return &other
}

// Floods reports whether broadcast crosses a link.
func (l *Layout) Floods(link int) bool {
	end := l.Fabric.Links[link].A
	return slices.Contains(l.floodPorts[end.Node], end.Port)
}

// floodIngress returns the one port on which a host accepts another node's broadcasts, where it is
// cabled to several components and may get a copy from each.
func (l *Layout) floodIngress(host, sender fabric.NodeID) (fabric.Port, bool) {
	if l.IsSwitch(host) || len(l.floodPorts[host]) < 2 {
		return 0, false
	}
	component, shared := l.floodComponent(host, sender)
	return l.floodUplink(host, component).Port, shared
}

// floodComponent returns the one through which a node gets another's broadcasts: the first that both have a sound cable to.
func (l *Layout) floodComponent(node, sender fabric.NodeID) (_ fabric.NodeID, shared bool) {
	theirs := l.componentsAt(sender)
	common := slices.DeleteFunc(l.componentsAt(node), func(component fabric.NodeID) bool { return !slices.Contains(theirs, component) })
	for _, component := range common {
		if !l.avoids(node, l.floodUplink(node, component)) && !l.avoids(sender, l.floodUplink(sender, component)) {
			return component, true
		}
	}
	if len(common) == 0 {
		return 0, false
	}
	return common[0], true
}
