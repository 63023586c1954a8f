package flow

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Link names a cable, by a number that both of its ends and every later fabric give it. It is never 0.
type Link uint32

// Crossing stands for the way across a segment from one of a node's own cables to another's. That can fail while both
// cables work, and only the node knows.
func Crossing(own, other Link) Link { return own*0x9e3779b1 ^ other }

// Path is a way to another node, for which all switches have rules.
type Path struct {
	// Label leads there. Its last octet, which names an endpoint, is 0.
	Label fabric.MAC
	Port  fabric.Port
	Links []Link
	// Departure is 0 unless frames need a label for a source, which plain switches learn from. They then leave through
	// [TableDepart], with this in [Bucket].
	Departure uint32
}

const endpointOctet = 0xff

// GroupID names a next-hop group, which is an entry of [Pipeline.Paths]. It is the label of the group's first path.
type GroupID fabric.MAC

func groupID(paths []Path) GroupID { return GroupID(paths[0].Label) }

// nextHop is how a path shows in a rule: by its port, or else by its departure.
type nextHop struct {
	label     fabric.MAC
	port      fabric.Port
	departure uint32
}

func (p Path) nextHop() nextHop {
	if p.Departure != 0 {
		return nextHop{label: p.Label, departure: p.Departure}
	}
	return nextHop{label: p.Label, port: p.Port}
}

// Leave returns the last actions of a rule that sends frames on the path, once they have their label.
func (p Path) Leave() []Action {
	if p.Departure != 0 {
		return []Action{SetBucket(p.Departure), Goto(TableDepart)}
	}
	return []Action{Output(p.Port)}
}

// nextHop returns the path that a rule sends frames on, and the indexes of the action that sets its label and of the
// first of [Path.Leave].
func (r Rule) nextHop() (hop nextHop, labelAt, leaveAt int, ok bool) {
	last := len(r.Actions) - 1
	switch {
	case last >= 0 && r.Actions[last].Op == OpOutput:
		hop.port, leaveAt = fabric.Port(r.Actions[last].Arg), last
	case last >= 1 && r.Actions[last] == Goto(TableDepart) && r.Actions[last-1].Op == OpSetBucket:
		hop.departure, leaveAt = uint32(r.Actions[last-1].Arg), last-1
	default:
		return nextHop{}, 0, 0, false
	}
	for i, action := range slices.Backward(r.Actions) {
		if action.Op == OpSetEthDst {
			hop.label = fabric.MAC(action.Arg) &^ endpointOctet
			return hop, i, leaveAt, true
		}
	}
	return nextHop{}, 0, 0, false
}

// Trouble says how much it matters that a path crosses a link. That of a path is the sum over its links.
type Trouble uint32

const (
	// Silent is for a link on which no probes arrive. It may work all the same: the far agent may be away.
	Silent Trouble = 1
	// Damped is for a link that works, but has failed too often of late.
	Damped Trouble = 1 << 8
	// Failed is for a link without a carrier.
	Failed Trouble = 1 << 16
)

func (p Path) trouble(links map[Link]Trouble) (sum Trouble) {
	for i, link := range p.Links {
		sum += links[link]
		if i > 0 {
			sum += links[Crossing(p.Links[0], link)]
		}
	}
	return sum
}

// Avoiding returns the pipeline with each rule that refers to a next-hop group on one of the group's least troubled
// paths, whatever label its frames bear. It also returns a label of each group in which all paths have some trouble.
func (p Pipeline) Avoiding(links map[Link]Trouble) (_ Pipeline, stranded []fabric.MAC) {
	if len(links) == 0 {
		return p, nil
	}
	p = p.WithFacts()
	detours := map[GroupID]map[nextHop]Path{}
	var costs []Trouble
	for _, paths := range p.Paths {
		costs = costs[:0]
		for _, path := range paths {
			costs = append(costs, path.trouble(links))
		}
		if moves := choose(paths, costs); moves != nil {
			detours[groupID(paths)] = moves
		}
		if slices.Min(costs) > 0 {
			stranded = append(stranded, paths[0].Label)
		}
	}
	p.Rules = rerouted(p.Rules, detours)
	return p, stranded
}

// choose is the one place that picks among a group's paths, given what each costs. The cheapest paths keep their
// traffic. It returns where that of each other path goes.
func choose[Cost cmp.Ordered](paths []Path, costs []Cost) (moves map[nextHop]Path) {
	least := slices.Min(costs)
	if slices.Max(costs) == least {
		return nil
	}
	var cheapest []Path
	for i, path := range paths {
		if costs[i] == least {
			cheapest = append(cheapest, path)
		}
	}
	moves = map[nextHop]Path{}
	for i, path := range paths {
		if costs[i] > least {
			// The label varies the choice, so that the paths which are left share the load.
			moves[path.nextHop()] = cheapest[(i+int(path.Label>>8))%len(cheapest)]
		}
	}
	return moves
}

// rerouted returns a copy of the rules, in which those on a path that has a detour take it.
func rerouted(rules []Rule, detours map[GroupID]map[nextHop]Path) []Rule {
	rules = slices.Clone(rules)
	for i, rule := range rules {
		if rule.NextHops == 0 {
			continue
		}
		hop, labelAt, leaveAt, _ := rule.nextHop()
		path, moves := detours[rule.NextHops][hop]
		if !moves {
			continue
		}
		actions := slices.Concat(rule.Actions[:leaveAt], path.Leave())
		actions[labelAt] = SetEthDst(path.Label | fabric.MAC(actions[labelAt].Arg)&endpointOctet)
		rules[i].Actions = actions
	}
	return rules
}
