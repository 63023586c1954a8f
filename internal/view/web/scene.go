package web

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// linkState is in the order of how much attention it needs.
type linkState uint8

const (
	up linkState = iota
	asleepToB
	asleepToA
	asleep // is the sum of those two
	// unknown: neither end has an agent.
	unknown
	damped
	silent
	down
)

var linkStates = [...]string{
	up: "up", asleepToB: "asleep one way", asleepToA: "asleep the other way", asleep: "asleep", unknown: "unknown", damped: "flapping", silent: "silent", down: "down",
}

func (s linkState) String() string { return linkStates[s] }

func (s linkState) tone() tone {
	switch {
	case s == unknown:
		return warn
	case s > unknown:
		return bad
	}
	return plain
}

// scene is what a report and the live page both know of a fabric.
type scene struct {
	*fabric.Fabric
	drawing *drawing.Drawing
	// rules is by node, and nil without a plan. faults says, by node, what is wrong with its agent, or
	// with a link that has no line.
	rules  []int
	faults map[fabric.NodeID]string
	// states is by link.
	states []linkState
	load   load

	largestTable int
	// limited is set if any switch has a limit.
	limited bool
}

// load is the traffic on the links.
type load struct {
	// byArc is nil if it is not known.
	byArc  []float64
	format func(float64) string
	// ofCapacity is set if the links' capacities have the same unit.
	ofCapacity bool
	// full is what is drawn as a full link where there is no capacity to go by.
	full float64
	// estimated loads are too rough to name the busiest link.
	estimated bool
}

// complete derives the rest of a scene.
func (s *scene) complete() {
	for node, rules := range s.rules {
		s.largestTable = max(s.largestTable, rules)
		s.limited = s.limited || s.Nodes[node].TableSize > 0
	}
	// Hosts' cables set the scale only if nothing crosses between switches.
	highest := map[bool]float64{}
	for _, bundle := range s.drawing.Bundles {
		trunk := s.JoinsSwitches(s.Links[bundle.Links[0]])
		highest[trunk] = max(highest[trunk], s.loadOf(bundle.Links).drawn(s.load.estimated))
	}
	s.load.full = max(s.load.full, cmp.Or(highest[true], highest[false]))
}

func (s *scene) hasTrunks() bool { return slices.ContainsFunc(s.Links, s.JoinsSwitches) }

func (s *scene) name(node fabric.NodeID) string { return s.Nodes[node].Name }

func (s *scene) names(nodes []fabric.NodeID) (names []string) {
	for _, node := range nodes {
		names = append(names, s.name(node))
	}
	return names
}

func (s *scene) isSwitch(node fabric.NodeID) bool { return s.Nodes[node].Role == fabric.Switch }

func (s *scene) ends(arc int) (from, to fabric.End) {
	if link := s.Links[arc/2]; arc%2 == 0 {
		return link.A, link.B
	}
	to, from = s.ends(arc - 1)
	return from, to
}

// arcName joins the two ends by a sign.
func (s *scene) arcName(arc int, sign string) string {
	from, to := s.ends(arc)
	return fmt.Sprintf("%s:%d %s %s:%d", s.name(from.Node), from.Port, sign, s.name(to.Node), to.Port)
}

func (s *scene) stateText(link int) string {
	if state := s.states[link]; state == asleepToB || state == asleepToA {
		_, to := s.ends(2*link + int(state-asleepToB))
		return "asleep towards " + s.name(to.Node)
	}
	return s.states[link].String()
}

// fill is a table's rules over its limit or, if no table has one, over those of the largest.
func (s *scene) fill(node fabric.NodeID) float64 {
	if s.limited && s.Nodes[node].TableSize == 0 {
		return 0
	}
	return float64(s.rules[node]) / float64(cmp.Or(s.Nodes[node].TableSize, s.largestTable, 1))
}

// nearlyFull is the share of a table, or of a link's capacity, from which it stands out.
const nearlyFull = 0.9

func toneOf(share float64) tone {
	const rounding = 1e-9
	switch {
	case share > 1+rounding:
		return bad
	case share >= nearlyFull:
		return warn
	}
	return plain
}

func (s *scene) fillTone(node fabric.NodeID) tone {
	if !s.limited {
		return plain
	}
	return toneOf(s.fill(node))
}

// compareFill puts the tables that are nearest to a limit first, and then the largest.
func (s *scene) compareFill(a, b fabric.NodeID) int {
	return cmp.Or(cmp.Compare(s.fill(b), s.fill(a)), cmp.Compare(s.rules[b], s.rules[a]), cmp.Compare(s.Nodes[a].TableSize, s.Nodes[b].TableSize))
}

// fillText is "5 of 8" or "5".
func (s *scene) fillText(node fabric.NodeID) string {
	if size := s.Nodes[node].TableSize; size > 0 {
		return whole(s.rules[node]) + " of " + whole(size)
	}
	return whole(s.rules[node])
}

// capacity is 0 where there is none to measure an arc against.
func (s *scene) capacity(arc int) float64 {
	if s.load.ofCapacity {
		return s.Links[arc/2].Capacity
	}
	return 0
}

// linkLoad sums up the arcs of some links.
type linkLoad struct {
	// most is the highest load of an arc, and mean is over both directions.
	most, mean float64
	// use is the highest share of a capacity, if limited.
	use     float64
	limited bool
}

func (s *scene) loadOf(links []int) (l linkLoad) {
	for i := 0; s.load.byArc != nil && i < 2*len(links); i++ {
		arc := 2*links[i/2] + i%2
		load := s.load.byArc[arc]
		l.most = max(l.most, load)
		l.mean += load / float64(2*len(links))
		if capacity := s.capacity(arc); capacity > 0 {
			l.use = max(l.use, load/capacity)
			l.limited = true
		}
	}
	return l
}

func (l linkLoad) drawn(estimated bool) float64 {
	if estimated {
		return l.mean
	}
	return l.most
}

// count returns how many of some links are in each state.
func (s *scene) count(links []int) (counts [len(linkStates)]int) {
	for _, link := range links {
		counts[s.states[link]]++
	}
	return counts
}
