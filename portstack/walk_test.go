package portstack_test

import (
	"fmt"
	"slices"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/portstack"
)

// builder makes fabrics without the names and addresses that a router never reads.
type builder struct {
	fabric.Fabric
	ports []fabric.Port
}

func (b *builder) node(role fabric.Role, tableSize int) fabric.NodeID {
	b.Nodes = append(b.Nodes, fabric.Node{Name: fmt.Sprint("n", len(b.Nodes)), Role: role, TableSize: tableSize})
	b.ports = append(b.ports, 0)
	return fabric.NodeID(len(b.Nodes) - 1)
}

func (b *builder) cable(x, y fabric.NodeID, capacity float64) {
	b.ports[x]++
	b.ports[y]++
	b.Links = append(b.Links, fabric.Link{A: fabric.End{Node: x, Port: b.ports[x]}, B: fabric.End{Node: y, Port: b.ports[y]}, Capacity: capacity})
}

func (b *builder) host(switches ...fabric.NodeID) fabric.NodeID {
	host := b.node(fabric.Host, 0)
	for _, sw := range switches {
		b.cable(host, sw, 0)
	}
	return host
}

// wire is a naive reading of the wire format, which knows only what a switch is told.
type wire struct {
	t      rapid.TB
	f      *fabric.Fabric
	plugs  cabling.Index
	router *portstack.Router
}

// journey is where the copies of one frame went.
type journey struct {
	hops      []portstack.Hop
	links     []int
	delivered []fabric.NodeID
}

func (w wire) send(src, dst fabric.NodeID, tree portstack.TreeID, first []portstack.Step) (j journey) {
	var leave func(node fabric.NodeID, step portstack.Step, contact bool)
	leave = func(node fabric.NodeID, step portstack.Step, contact bool) {
		j.hops = append(j.hops, portstack.Hop{Node: node, Port: step.Port, Contact: contact})
		if len(j.hops) > 1000 || step.VID > 4094 {
			w.t.Fatalf("VID %d after %v", step.VID, j.hops)
		}
		var in fabric.Port
		if step.Port != fabric.LocalPort {
			plug := w.plugs.At(node, step.Port)
			node = plug.Far.Node
			in = plug.Far.Port
			j.links = append(j.links, plug.Arc/2)
		}
		if step.Port == fabric.LocalPort || w.f.Nodes[node].Role == fabric.Host {
			j.delivered = append(j.delivered, node)
			if step.VID != 0 {
				w.t.Fatalf("node %d gets VID %d", node, step.VID)
			}
			return
		}
		out := w.forward(node, step.VID, src, dst, tree)
		for _, next := range out {
			if next.Back != (next.Port == in) {
				w.t.Fatalf("switch %d does %+v with a frame from port %d", node, next, in)
			}
			leave(node, next, step.VID == 0)
		}
	}
	for _, step := range first {
		leave(src, step, false)
	}
	return j
}

func (w wire) forward(sw fabric.NodeID, vid uint16, src, dst fabric.NodeID, tree portstack.TreeID) []portstack.Step {
	if vid != 0 {
		ports, bits := w.router.Codes(sw)
		return []portstack.Step{{Port: ports[vid%(1<<bits)-1], VID: vid >> bits}}
	}
	entries := w.router.Entries(sw)
	i := slices.IndexFunc(entries, func(e portstack.Entry) bool { return e.Tree == tree && e.Src == src && e.Dst == dst })
	if i < 0 {
		w.t.Fatalf("switch %d has no entry from %d to %d, tree %d", sw, src, dst, tree)
	}
	return entries[i].Out
}

// distances counts the working cables from a node to each other one that they lead to.
func (w wire) distances(src fabric.NodeID, down map[int]bool) map[fabric.NodeID]int {
	distance := map[fabric.NodeID]int{src: 0}
	for queue := []fabric.NodeID{src}; len(queue) > 0; queue = queue[1:] {
		for _, p := range w.plugs[queue[0]] {
			if _, seen := distance[p.Far.Node]; !seen && !down[p.Arc/2] {
				distance[p.Far.Node] = distance[queue[0]] + 1
				if w.f.Nodes[p.Far.Node].Role == fabric.Switch {
					queue = append(queue, p.Far.Node)
				}
			}
		}
	}
	return distance
}
