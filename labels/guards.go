package labels

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// A plain switch floods a label that it has not learnt. A programmed switch that passed such a copy on would deliver it
// twice, or into a loop. Most would send it back where it came from, which drops it. The others get guards.

// cube is the codes that have some bits in common.
type cube struct{ value, mask uint64 }

func (c cube) holds(code uint64) bool { return code&c.mask == c.value }

// split returns the part of c that is in another, if there is any, and the rest in disjoint parts.
func (c cube) split(other cube) (inside, outside []cube) {
	if (c.value^other.value)&c.mask&other.mask != 0 {
		return nil, []cube{c}
	}
	for open := other.mask &^ c.mask; open != 0; open &= open - 1 {
		bit := open & -open
		outside = append(outside, cube{value: c.value | bit&^other.value, mask: c.mask | bit})
		c = cube{value: c.value | bit&other.value, mask: c.mask | bit}
	}
	return []cube{c}, outside
}

// merged joins disjoint cubes that differ in one bit, for as long as any do.
func merged(cubes []cube) []cube {
	for i := 0; i < len(cubes); i++ {
		j := slices.IndexFunc(cubes, func(other cube) bool {
			bit := other.value ^ cubes[i].value
			return other.mask == cubes[i].mask && bit != 0 && bit&(bit-1) == 0
		})
		if j >= 0 {
			bit := cubes[i].value ^ cubes[j].value
			cubes[i] = cube{value: cubes[i].value &^ bit, mask: cubes[i].mask &^ bit}
			cubes, i = slices.Delete(cubes, j, j+1), -1
		}
	}
	return cubes
}

// sentElsewhere returns, in disjoint cubes, the codes that a switch's table does not send to a port. Only the last
// switch looks at a code's exit, so that is left out.
func (p *Plan) sentElsewhere(at fabric.End) (cubes []cube) {
	undecided := []cube{{}}
	for _, rule := range p.book.Tables[p.vertex[at.Node]] {
		var rest []cube
		for _, c := range undecided {
			inside, outside := c.split(cube{value: rule.Value &^ p.exitMask(), mask: rule.Mask &^ p.exitMask()})
			rest = append(rest, outside...)
			if rule.Port != at.Port {
				cubes = append(cubes, inside...)
			}
		}
		undecided = rest
	}
	return merged(append(cubes, undecided...))
}

// guarded returns the codes that a programmed switch must drop when they come from a plain one.
func (p *Plan) guarded(plug cabling.Plug) []cube {
	if p.layout.Plugs.At(plug.Near.Node, plug.Near.Port) == nil {
		return []cube{{}} // no path uses the cable
	}
	segment := p.layout.Segment(plug.Far.Node)
	var strays []uint64
	for _, c := range p.crossings.classes[segment] {
		code := p.code(c, 0)
		next := p.nextPort(p.vertex[plug.Near.Node], code)
		if p.crossings.leaves[crossing{segment: segment, class: c}] != plug.Arc/2 && next != 0 && next != plug.Near.Port {
			strays = append(strays, code)
		}
	}
	if strays == nil {
		return nil
	}
	cubes := slices.DeleteFunc(p.sentElsewhere(plug.Far), func(c cube) bool { return !slices.ContainsFunc(strays, c.holds) })
	// Where the segment has several switches, the nearest may have no rule of its own for a class that never crosses it.
	for _, code := range strays {
		if !slices.ContainsFunc(cubes, func(c cube) bool { return c.holds(code) }) {
			mask := p.crossings.used &^ p.exitMask()
			cubes = append(cubes, cube{value: code & mask, mask: mask})
		}
	}
	return cubes
}

// guards returns those of a switch. They come before its other rules.
func (p *Plan) guards(node fabric.NodeID) (rules []flow.Rule) {
	for _, plug := range p.layout.AllPlugs(node) {
		if !p.layout.EntersPlain(plug) {
			continue
		}
		for _, c := range p.guarded(plug) {
			rules = append(rules, flow.Rule{
				Priority: level0.PriorityFlood - 1,
				Match:    flow.All(flow.Is(flow.InPort, plug.Near.Port), p.isLabel(c)),
				Actions:  []flow.Action{flow.Drop(flow.UnknownEndpoint)},
			})
		}
	}
	return rules
}

// isLabel matches the labels of some codes and no other MAC, as the frames of other machines reach the switches too.
func (p *Plan) isLabel(c cube) flow.Cond {
	known := (c.mask | ^p.crossings.used) &^ level0.EpochBit
	return flow.Masked(flow.EthDst, level0.Label(c.value, 0), level0.CodeMask(known))
}
