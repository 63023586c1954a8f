package labels

import (
	"fmt"
	"iter"
	"math"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/bitset"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// A plain switch has a table like any other, but holds it only as the MACs that it has learnt. This file works out
// which labels cross each segment of plain switches, and which of its cables they leave it by.

// class is the labels that share their way: those of one variant of the paths to a switch.
type class struct {
	last    int32
	variant int
}

// crossing is a class on a segment.
type crossing struct {
	segment fabric.NodeID
	class
}

// byExit stands for the link of a class that ends on the segment: each of its labels leaves by its own host's.
const byExit = -1

// crossings follows from the cables alone.
type crossings struct {
	// leaves has the link by which each class leaves a segment that it crosses, or [byExit].
	leaves map[crossing]int
	// classes has the same by segment, in order.
	classes map[fabric.NodeID][]class
	// used has the bits that are set in some code.
	used uint64
	// departures is by node, and filled as it is asked for.
	departures []departures
}

type departures struct {
	once sync.Once
	all  []level0.Departure
}

// terminalPaths yields, for each offered path from a switch, its class.
func (p *Plan) terminalPaths(first int32) iter.Seq[class] {
	return func(yield func(class) bool) {
		for last, dest := range p.book.Dests {
			if len(p.graph.Exits[last]) == 0 {
				continue
			}
			offered := make([]uint64, bitset.Words(len(dest.Variants)))
			p.book.Offered(first, int32(last), offered)
			for variant := range dest.Variants {
				if offered[variant/64]>>(variant%64)&1 != 0 && !yield(class{last: int32(last), variant: variant}) {
					return
				}
			}
		}
	}
}

// code returns that of a class's labels to one of its exits.
func (p *Plan) code(c class, exit int) uint64 {
	dest := &p.book.Dests[c.last]
	return dest.Base | dest.Variants[c.variant] | uint64(exit) | level0.Epoch(p.opt.Epoch)
}

// findCrossings follows every offered path.
func (p *Plan) findCrossings() error {
	p.crossings = &crossings{leaves: map[crossing]int{}, classes: map[fabric.NodeID][]class{}, used: p.exitMask()}
	p.crossings.departures = make([]departures, len(p.vertex))
	for first := range int32(len(p.switches)) {
		if len(p.graph.Exits[first]) == 0 {
			continue
		}
		for c := range p.terminalPaths(first) {
			p.crossings.used |= p.code(c, 0) &^ level0.EpochBit
			if err := p.cross(first, c); err != nil {
				return err
			}
		}
	}
	return nil
}

// cross notes where a class leaves the segments on its way from a switch.
func (p *Plan) cross(from int32, c class) error {
	for hops := 0; hops <= len(p.switches); hops++ {
		node, link := p.switches[from], byExit
		var next fabric.NodeID
		if from != c.last {
			plug := p.layout.Plugs.At(node, p.nextPort(from, p.code(c, 0)))
			if plug == nil || p.vertex[plug.Far.Node] < 0 {
				return nil // the verifier tells of it
			}
			next, link = plug.Far.Node, plug.Arc/2
		}
		leavesSegment := p.layout.IsPlain(node) && (link == byExit || !p.layout.IsPlain(next))
		if leavesSegment && !p.crossings.add(crossing{segment: p.layout.Segment(node), class: c}, link) {
			return fmt.Errorf("%w: frames for %s would leave the plain switches around %s by two cables, and those learn only one: describe them as one plain switch",
				ErrImpossible, p.layout.Fabric.Nodes[p.switches[c.last]].Name, p.layout.Fabric.Nodes[node].Name)
		}
		if link == byExit {
			return nil
		}
		from = p.vertex[next]
	}
	return nil
}

// add reports whether the class leaves by no other link.
func (x *crossings) add(at crossing, link int) bool {
	earlier, known := x.leaves[at]
	if !known {
		x.leaves[at] = link
		x.classes[at.segment] = append(x.classes[at.segment], at.class)
	}
	return !known || earlier == link
}

// plainEnd returns the end of a link that is on a plain switch, and the other.
func (p *Plan) plainEnd(link int) (plain, other fabric.End) {
	ends := p.layout.Fabric.Links[link]
	if p.layout.IsPlain(ends.A.Node) {
		return ends.A, ends.B
	}
	return ends.B, ends.A
}

// retracingVariant returns the first variant of the paths to a switch that leaves the plain switches by each of some links.
func (p *Plan) retracingVariant(last int32, links []int) (variant int, ok bool) {
	for variant := range p.book.Dests[last].Variants {
		leavesOtherwise := func(link int) bool {
			plain, other := p.plainEnd(link)
			leaves, crosses := p.crossings.leaves[crossing{segment: p.layout.Segment(plain.Node), class: class{last: last, variant: variant}}]
			return !crosses || leaves != link && (leaves != byExit || p.layout.IsSwitch(other.Node))
		}
		if !slices.ContainsFunc(links, leavesOtherwise) {
			return variant, true
		}
	}
	return 0, false
}

// departure returns that of a path to another node, or 0 in a fabric without plain switches.
func (p *Plan) departure(src fabric.NodeID, way path) level0.Departure {
	port := p.firstPort(way)
	if p.crossings == nil || port == fabric.LocalPort {
		return 0
	}
	var entered []int
	for plug := range p.cables(src, way) {
		if p.layout.EntersPlain(*plug) {
			entered = append(entered, plug.Arc/2)
		}
	}
	variant, retraces := p.retracingVariant(p.vertex[way.from.Switch], entered)
	if !retraces || variant >= math.MaxUint16 {
		return level0.NewDeparture(p.opt.Epoch, port, 0)
	}
	return level0.NewDeparture(p.opt.Epoch, port, uint16(variant+1))
}

func (s scheme) Departures(node fabric.NodeID) []level0.Departure {
	found := &s.crossings.departures[node]
	found.once.Do(func() { found.all = s.findDepartures(node) })
	return found.all
}

func (s scheme) findDepartures(node fabric.NodeID) (all []level0.Departure) {
	for _, up := range s.layout.Uplinks[node] {
		for c := range s.terminalPaths(s.vertex[up.Switch]) {
			// From a switch's own endpoints, each host on it has a port of its own.
			exits := 1
			if s.switches[c.last] == node {
				exits = len(s.graph.Exits[c.last])
			}
			for exit := range exits {
				by := s.departure(node, path{from: up, code: s.code(c, exit)})
				if by != 0 && !slices.Contains(all, by) {
					all = append(all, by)
				}
			}
		}
	}
	return all
}

func (s scheme) Source(node fabric.NodeID, by level0.Departure) (code uint64, ok bool) {
	for _, up := range s.layout.Uplinks[node] {
		if by.Source() != 0 && (up.Port == 0 || up.Port == by.Port()) {
			return s.code(class{last: s.vertex[up.Switch], variant: int(by.Source()) - 1}, up.Exit), true
		}
	}
	return 0, false
}

func (s scheme) Retracing(to level0.Uplink, links []int) (code uint64, ok bool) {
	variant, ok := s.retracingVariant(s.vertex[to.Switch], links)
	return s.code(class{last: s.vertex[to.Switch], variant: variant}, to.Exit), ok
}

func (s scheme) Behind(link int) iter.Seq2[fabric.NodeID, uint64] {
	return func(yield func(fabric.NodeID, uint64) bool) {
		plain, other := s.plainEnd(link)
		segment := s.layout.Segment(plain.Node)
		for _, c := range s.crossings.classes[segment] {
			var exits []int
			switch leaves := s.crossings.leaves[crossing{segment: segment, class: c}]; {
			case leaves == link:
				for exit := range s.graph.Exits[c.last] {
					exits = append(exits, exit)
				}
			case leaves == byExit && s.switches[c.last] == plain.Node && !s.layout.IsSwitch(other.Node):
				exit, _ := slices.BinarySearch(s.graph.Exits[c.last], plain.Port)
				exits = []int{exit}
			}
			for _, exit := range exits {
				if !yield(s.behindExit(c.last, exit), s.code(c, exit)) {
					return
				}
			}
		}
	}
}

func (s scheme) Shape() (code, mask uint64) {
	return level0.Epoch(s.opt.Epoch), level0.AllCode &^ s.crossings.used
}
