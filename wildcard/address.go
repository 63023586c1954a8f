package wildcard

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// Address is what switches know a node by. At most 24 bits are used.
type Address uint32

// NoAddress is the address of a switch without bare-metal endpoints, where no flow begins or ends.
const NoAddress = ^Address(0)

const maxAddressBits = 24

// Addresses gives an address to every host, and to every switch that has bare-metal endpoints, and
// says how many bits they use. Nodes that are close together share a prefix. Neither demands nor
// the endpoints of hosts have a bearing on the result.
func Addresses(f *fabric.Fabric) (byNode []Address, width int) {
	root := gather(f, racks(f, cabling.New(f)))
	byNode = slices.Repeat([]Address{NoAddress}, len(f.Nodes))
	if root.size <= 1<<maxAddressBits {
		root.visit(0, func(node fabric.NodeID, at int) { byNode[node] = Address(at) })
		return byNode, max(1, bits.Len(uint(root.size-1)))
	}
	// Padding has outgrown the address, so only the order is kept.
	var next Address
	root.visit(0, func(node fabric.NodeID, _ int) { byNode[node], next = next, next+1 })
	return byNode, max(1, bits.Len(uint(next-1)))
}

// block is an aligned range of addresses: one node's, or a group of smaller blocks.
type block struct {
	node  fabric.NodeID
	parts []*block
	size  int
}

// join packs blocks with the largest first, which aligns each to its own size.
func join(parts []*block) *block {
	slices.SortStableFunc(parts, func(a, b *block) int { return cmp.Compare(b.size, a.size) })
	total := 0
	for _, part := range parts {
		total += part.size
	}
	return &block{node: -1, parts: parts, size: 1 << bits.Len(uint(max(total, 1)-1))}
}

func (b *block) visit(at int, place func(fabric.NodeID, int)) {
	if b.node >= 0 {
		place(b.node, at)
	}
	for _, part := range b.parts {
		part.visit(at, place)
		at += part.size
	}
}

// racks returns, by node, the block of each switch's own addresses: its bare-metal endpoints' and
// those of the hosts whose first cable it holds. A host without a cable is a rack by itself.
func racks(f *fabric.Fabric, plugs cabling.Index) []*block {
	bareMetal := make([]bool, len(f.Nodes))
	for _, endpoint := range f.Endpoints {
		bareMetal[endpoint.Node] = true
	}
	members := make([][]*block, len(f.Nodes))
	for id, node := range f.Nodes {
		rack := fabric.NodeID(id)
		if node.Role == fabric.Switch && !bareMetal[id] {
			continue
		}
		if node.Role == fabric.Host && len(plugs[id]) > 0 {
			rack = plugs[id][0].Far.Node
		}
		members[rack] = append(members[rack], &block{node: fabric.NodeID(id), size: 1})
	}
	blocks := make([]*block, len(f.Nodes))
	for id, parts := range members {
		if len(parts) > 0 {
			blocks[id] = join(parts)
		}
	}
	return blocks
}

// districts is a partition of the switches, which grows coarser round by round.
type districts struct {
	// leader leads, in one or more steps, to the switch that stands for a switch's district.
	leader unionfind.Forest[fabric.NodeID]
	// blocks holds the addresses of each district at its leader, and nil for one that has none.
	blocks []*block
	// cables lists, at each leader, the district at the far end of every cable that leaves.
	cables [][]fabric.NodeID
}

// gather merges racks into ever larger districts, and returns the block of them all.
func gather(f *fabric.Fabric, blocks []*block) *block {
	d := districts{leader: unionfind.New[fabric.NodeID](len(f.Nodes)), blocks: blocks}
	for d.survey(f); d.mergeAroundHubs() || d.mergeNeighbours(); {
		d.survey(f)
	}
	return join(slices.DeleteFunc(d.blocks, func(b *block) bool { return b == nil }))
}

func (d *districts) survey(f *fabric.Fabric) {
	d.cables = make([][]fabric.NodeID, len(f.Nodes))
	for _, link := range f.Links {
		if !f.JoinsSwitches(link) {
			continue
		}
		if a, b := d.leader.Root(link.A.Node), d.leader.Root(link.B.Node); a != b {
			d.cables[a] = append(d.cables[a], b)
			d.cables[b] = append(d.cables[b], a)
		}
	}
}

// merge makes one district of several, under the first.
func (d *districts) merge(group []fabric.NodeID) {
	var parts []*block
	for _, district := range group {
		if d.blocks[district] != nil {
			parts = append(parts, d.blocks[district])
		}
		d.leader[district], d.blocks[district] = group[0], nil
	}
	if len(parts) > 0 {
		d.blocks[group[0]] = join(parts)
	}
}

// mergeAroundHubs merges the districts around each switch that has no addresses of its own, as the
// racks of a pod lie around an aggregation switch. A district takes part once in a round.
func (d *districts) mergeAroundHubs() (merged bool) {
	var groups [][]fabric.NodeID
	taken := make([]bool, len(d.leader))
	for hub, cables := range d.cables {
		if d.blocks[hub] != nil {
			continue
		}
		around := slices.DeleteFunc(slices.Clone(cables), func(far fabric.NodeID) bool { return d.blocks[far] == nil })
		slices.Sort(around)
		around = slices.Compact(around)
		switch {
		case len(around) == 1:
			d.leader[hub], merged = around[0], true
		case len(around) > 1 && !slices.ContainsFunc(around, func(far fabric.NodeID) bool { return taken[far] }):
			for _, far := range around {
				taken[far] = true
			}
			groups = append(groups, append(around, fabric.NodeID(hub)))
		}
	}
	if merged {
		return true // hubs that lie inside a district go first, since they may uncover further hubs
	}
	for _, group := range groups {
		d.merge(group)
	}
	return len(groups) > 0
}

// mergeNeighbours pairs each district with the one to which it has the most cables. Where that one
// is paired already, it joins the pair, so that every round halves the number of districts.
func (d *districts) mergeNeighbours() bool {
	var groups [][]fabric.NodeID
	groupOf := slices.Repeat([]int{-1}, len(d.leader))
	score := make([]int, len(d.leader))
	for district, cables := range d.cables {
		if len(cables) == 0 || groupOf[district] >= 0 {
			continue
		}
		for _, far := range cables {
			if score[far] == 0 && groupOf[far] < 0 {
				score[far]++ // a single district wins a tie
			}
			score[far] += 2
		}
		closest := slices.MaxFunc(cables, func(a, b fabric.NodeID) int { return cmp.Compare(score[a], score[b]) })
		for _, far := range cables {
			score[far] = 0
		}
		if groupOf[closest] < 0 {
			groupOf[closest] = len(groups)
			groups = append(groups, []fabric.NodeID{closest})
		}
		group := groupOf[closest]
		groupOf[district] = group
		groups[group] = append(groups[group], fabric.NodeID(district))
	}
	for _, group := range groups {
		slices.Sort(group)
		d.merge(group)
	}
	return len(groups) > 0
}
