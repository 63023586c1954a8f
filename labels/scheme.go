package labels

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// scheme is a plan as level 0 sees it.
type scheme struct{ *Plan }

func (s scheme) Finder() func(src, dst fabric.NodeID) []level0.Way {
	finder := pathfinder{Plan: s.Plan}
	var ways []level0.Way
	return func(src, dst fabric.NodeID) []level0.Way {
		ways = ways[:0]
		for _, path := range finder.chosen(src, dst) {
			ways = append(ways, level0.Way{Code: path.code, Port: s.firstPort(path), Departure: s.departure(src, path)})
		}
		return ways
	}
}

func (s scheme) Paths(src, dst fabric.NodeID) (paths []flow.Path) {
	finder := pathfinder{Plan: s.Plan}
	for _, way := range finder.withSpares(src, dst) {
		path := flow.Path{Label: level0.Label(way.code, 0), Port: s.firstPort(way), Links: make([]flow.Link, 0, 6), Departure: uint32(s.departure(src, way))}
		for plug := range s.cables(src, way) {
			path.Links = append(path.Links, s.layout.LinkID(plug.Arc/2))
		}
		paths = append(paths, path)
	}
	return paths
}

func (s scheme) Rules(node fabric.NodeID) (rules []flow.Rule) {
	if s.vertex[node] < 0 {
		return nil
	}
	first := level0.PriorityFlood - 1
	if s.crossings != nil {
		rules = s.guards(node)
		first--
	}
	for i, r := range s.book.Tables[s.vertex[node]] {
		rule := flow.Rule{Priority: uint16(first - i), Actions: []flow.Action{s.layout.Exit(r.Port)}}
		if s.crossings != nil {
			rule.Match = flow.All(s.isLabel(cube{value: r.Value, mask: r.Mask}))
		} else if r.Mask != 0 {
			rule.Match = flow.All(flow.Masked(flow.EthDst, level0.Label(r.Value, 0), level0.Place(r.Mask)))
		}
		rules = append(rules, rule)
	}
	return rules
}

func (s scheme) RoutesGroups() bool { return false }

func (s scheme) Arriving(_ fabric.NodeID, by level0.Uplink) (code, mask uint64) {
	dest := s.book.Dests[s.vertex[by.Switch]]
	mask = level0.AllCode
	for _, variant := range dest.Variants {
		mask &^= variant ^ dest.Variants[0]
	}
	return dest.Base | dest.Variants[0] | uint64(by.Exit) | level0.Epoch(s.opt.Epoch), mask
}

func (s scheme) Destination(code uint64) (fabric.NodeID, bool) {
	code ^= level0.Epoch(s.opt.Epoch)
	if code&level0.EpochBit != 0 {
		return 0, false
	}
	exit, index := code&s.exitMask(), s.owners()
	for varying, bases := range index.groups {
		for _, v := range bases[(code^exit)&^varying] {
			dest := s.book.Dests[v]
			if exit < uint64(len(s.graph.Exits[v])) && index.variants[&dest.Variants[0]][code^exit^dest.Base] {
				return s.behindExit(v, int(exit)), true
			}
		}
	}
	return 0, false
}

// behindExit returns the host at one of a switch's exits, or the switch itself if that leads to its own endpoints.
func (p *Plan) behindExit(vertex int32, exit int) fabric.NodeID {
	if plug := p.layout.Plugs.At(p.switches[vertex], p.graph.Exits[vertex][exit]); plug != nil {
		return plug.Far.Node
	}
	return p.switches[vertex]
}

func (p *Plan) exitMask() uint64 { return 1<<p.book.ExitBits - 1 }

// codeIndex finds the switch that a code leads to. Destinations are grouped by the bits in which
// their variants differ, and then by base.
type codeIndex struct {
	groups   map[uint64]map[uint64][]int32
	variants map[*uint64]map[uint64]bool
}

func (p *Plan) indexCodes() *codeIndex {
	index := &codeIndex{map[uint64]map[uint64][]int32{}, map[*uint64]map[uint64]bool{}}
	varying := map[*uint64]uint64{}
	for v, dest := range p.book.Dests {
		if len(dest.Variants) == 0 {
			continue
		}
		list := &dest.Variants[0]
		if len(index.variants[list]) < len(dest.Variants) {
			index.variants[list] = map[uint64]bool{}
			for _, variant := range dest.Variants {
				index.variants[list][variant] = true
				varying[list] |= variant
			}
		}
		if index.groups[varying[list]] == nil {
			index.groups[varying[list]] = map[uint64][]int32{}
		}
		bases := index.groups[varying[list]]
		bases[dest.Base&^varying[list]] = append(bases[dest.Base&^varying[list]], int32(v))
	}
	return index
}
