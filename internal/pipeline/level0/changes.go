package level0

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// State is a running fabric at one time.
type State struct {
	Plan   *Plan
	Status Status
}

// Change is a part of a node's [Plan.Live] pipeline in two states. The rest is the same in both. The parts have
// ports only if those may have changed, and then all of them.
type Change struct {
	Before, After flow.Pipeline
}

// None stands for the index of an endpoint that a state lacks.
const None = -1

// comparison runs the features for two states side by side.
type comparison [2]*builder

func compare(before, after State) comparison {
	c := comparison{before.Plan.newBuilder(0, before.Status), after.Plan.newBuilder(0, after.Status)}
	c[0].withPaths, c[1].withPaths = true, true
	return c
}

// on returns what add gives for a node on either side, with those of the shares that differ.
func (c comparison) on(node fabric.NodeID, add func(b *builder, side int)) Change {
	for side, b := range c {
		b.moveTo(node)
		add(b, side)
	}
	for _, s := range c[1].shares {
		c[0].share(s)
	}
	for _, s := range c[0].shares {
		versions := [2]uint64{s.version(c[0]), s.version(c[1])}
		for side, b := range c {
			if versions[0] != versions[1] && versions[side] != 0 {
				s.addTo(b)
			}
		}
	}
	return Change{Before: c[0].part(), After: c[1].part()}
}

// Edited yields the change of each node that an edit of one endpoint concerns. The second plan is
// [Plan.Amended] from the first, and the endpoint has the index was in one and is in the other.
func Edited(before, after State, was, is int) iter.Seq2[fabric.NodeID, Change] {
	return func(yield func(fabric.NodeID, Change) bool) {
		c, indexes := compare(before, after), [2]int{was, is}
		var hosts, nodes []fabric.NodeID
		var networks []fabric.NetworkID
		var listed []netip.Addr
		for side, b := range c {
			if indexes[side] != None {
				e := &b.Fabric.Endpoints[indexes[side]]
				hosts = append(hosts, e.Node)
				listed = slices.Concat(listed, addresses(e), e.Virtual)
				networks = append(networks, e.Network)
				nodes = append(nodes, b.NodesOf(e.Network)...)
			}
		}
		// An address that is listed is taken from a guest that has made it up.
		var displaced [2][]int
		for side, b := range c {
			displaced[side] = slices.DeleteFunc(b.makersOf(listed, networks), func(i int) bool { return i == indexes[side] })
		}
		add := func(b *builder, side int) {
			index := indexes[side]
			switch {
			case slices.Contains(hosts, b.node):
				// The host may join or leave a network, and accepts the labels that a guest brings.
				isOther := func(network fabric.NetworkID) bool { return !slices.Contains(networks, network) }
				b.addNetworks(slices.DeleteFunc(slices.Clone(b.networks[b.node]), isOther))
			case index != None && b.InNetwork(b.node, b.Fabric.Endpoints[index].Network):
				b.addMember(index)
				fallthrough
			default:
				for _, i := range displaced[side] {
					if b.InNetwork(b.node, b.Fabric.Endpoints[i].Network) {
						b.addMember(i)
					}
				}
			}
		}
		slices.Sort(nodes)
		for _, node := range slices.Compact(nodes) {
			if !yield(node, c.on(node, add)) {
				return
			}
		}
	}
}

// Restated yields the change of each node that the status of some endpoints concerns: their ports have come up or
// gone down, or their made-up addresses have changed. Each is listed once.
func Restated(p *Plan, before, after Status, endpoints []int) iter.Seq2[fabric.NodeID, Change] {
	return func(yield func(fabric.NodeID, Change) bool) {
		byNetwork := map[fabric.NetworkID][]int{}
		for _, i := range endpoints {
			network := p.Fabric.Endpoints[i].Network
			byNetwork[network] = append(byNetwork[network], i)
		}
		byNode := map[fabric.NodeID][]int{}
		for network, members := range byNetwork {
			for _, node := range p.NodesOf(network) {
				byNode[node] = append(byNode[node], members...)
			}
		}
		add := func(b *builder, _ int) {
			for _, i := range byNode[b.node] {
				if b.status.isUp(&p.Fabric.Endpoints[i]) {
					b.addWhileUp(p.peer(b.find, b.node, i))
				}
			}
		}
		c := compare(State{Plan: p, Status: before}, State{Plan: p, Status: after})
		for node := range byNode {
			if !yield(node, c.on(node, add)) {
				return
			}
		}
	}
}
