package web

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

// listedSwitches is the most that get a row each. Among more, equal tables share one.
const listedSwitches = 100

func (s *scene) switchesByFill() (switches []fabric.NodeID) {
	for node := range fabric.NodeID(len(s.Nodes)) {
		if s.isSwitch(node) {
			switches = append(switches, node)
		}
	}
	slices.SortStableFunc(switches, s.compareFill)
	return switches
}

func (s *scene) fullestTable() stat {
	switches := s.switchesByFill()
	if len(switches) == 0 {
		return stat{Name: "Fullest table", Value: "none", Detail: "there is no switch", Tone: plain}
	}
	node := switches[0]
	return stat{Name: "Fullest table", Value: s.fillText(node), Detail: "rules, on " + s.name(node), Tone: s.fillTone(node)}
}

func (s *scene) tablePanel() panel {
	var groups [][]fabric.NodeID
	switches := s.switchesByFill()
	for i, node := range switches {
		if i == 0 || len(switches) <= listedSwitches || s.compareFill(switches[i-1], node) != 0 {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], node)
	}
	p := panel{ID: "tables", Title: "Table fill", Head: []cell{text("Switch"), {}, number("Rules"), number("Limit")}}
	if !s.limited {
		p.Note = "No switch has a limit, so bars are to the largest table. --table-size sets one."
	}
	return p.fill(len(groups), func(i int) []cell {
		node, name, limit := groups[i][0], text(s.name(groups[i][0])), "none"
		if len(groups[i]) > 1 {
			name = cell{Text: counted(len(groups[i]), "switch"), Rest: strings.Join(s.names(groups[i]), " ")}
		}
		if size := s.Nodes[node].TableSize; size > 0 {
			limit = whole(size)
		}
		return []cell{name, bar(s.fill(node), s.fillTone(node)), number(whole(s.rules[node])), number(limit)}
	})
}

// busiestArcs returns those that carry anything, by their shares of a capacity and then by load. Hosts' cables
// count only if they have a capacity, or are all there is.
func (s *scene) busiestArcs() (arcs []int) {
	trunks := s.hasTrunks()
	for arc, load := range s.load.byArc {
		if load > 0 && (!trunks || s.JoinsSwitches(s.Links[arc/2]) || s.capacity(arc) > 0) {
			arcs = append(arcs, arc)
		}
	}
	slices.SortFunc(arcs, func(a, b int) int {
		return cmp.Or(cmp.Compare(s.use(b), s.use(a)), cmp.Compare(s.load.byArc[b], s.load.byArc[a]), cmp.Compare(a, b))
	})
	return arcs
}

// use is the share of an arc's capacity that is taken, or 0 if it has none.
func (s *scene) use(arc int) float64 {
	if capacity := s.capacity(arc); capacity > 0 {
		return s.load.byArc[arc] / capacity
	}
	return 0
}

func (s *scene) busiestLink(arcs []int) stat {
	if len(arcs) == 0 {
		return stat{Name: "Busiest link", Value: "idle", Detail: "no traffic between switches", Tone: plain}
	}
	value := s.load.format(s.load.byArc[arcs[0]])
	if use := s.use(arcs[0]); use > 0 {
		value = percent(use)
	}
	return stat{Name: "Busiest link", Value: value, Detail: s.arcName(arcs[0], "→"), Tone: toneOf(s.use(arcs[0]))}
}

func (s *scene) loadPanel(note string, arcs []int) panel {
	p, most := panel{ID: "loads", Title: "Link load", Note: note, Head: []cell{text("From and to, with ports"), {}, number("Load")}}, 0.0
	for _, arc := range arcs {
		most = max(most, s.load.byArc[arc])
	}
	return p.fill(len(arcs), func(i int) []cell {
		arc := arcs[i]
		return []cell{text(s.arcName(arc, "→")), bar(cmp.Or(s.use(arc), s.load.byArc[arc]/most), toneOf(s.use(arc))), number(s.loadText(arc))}
	})
}

// linkPanel lists the links that are not simply up.
func (s *scene) linkPanel(title, note string) panel {
	var links []int
	for link, state := range s.states {
		if state != up {
			links = append(links, link)
		}
	}
	slices.SortStableFunc(links, func(a, b int) int { return cmp.Compare(s.states[b], s.states[a]) })
	return panel{ID: "links", Title: title, Note: note, Head: []cell{text("Ends, with ports"), text("State")}}.fill(len(links), func(i int) []cell {
		return []cell{text(s.arcName(2*links[i], "–")), {Text: s.stateText(links[i]), Tone: s.states[links[i]].tone()}}
	})
}
