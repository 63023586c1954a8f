package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

// warnOfBridges names the failures that --survive cannot guard against.
func (p *Plan) warnOfBridges() {
	const shown = 5
	f, links := p.Fabric, bridges(p.Fabric)
	if len(links) == 0 {
		return
	}
	var names []string
	for _, link := range links[:min(len(links), shown)] {
		a, b := f.Links[link].A, f.Links[link].B
		names = append(names, fmt.Sprintf("%s:%d to %s:%d", f.Nodes[a.Node].Name, a.Port, f.Nodes[b.Node].Name, b.Port))
	}
	if len(links) > shown {
		names = append(names, fmt.Sprintf("and %d more", len(links)-shown))
	}
	p.Warnings = append(p.Warnings, "--survive cannot cover links whose failure splits the fabric even with every link on: "+strings.Join(names, ", "))
}

// bridges returns, in order, the links between switches whose failure parts switches that have a host or
// bare metal. It is Tarjan's search.
func bridges(f *fabric.Fabric) (links []int) {
	type cable struct {
		link int
		far  fabric.NodeID
	}
	cables, serves := make([][]cable, len(f.Nodes)), make([]bool, len(f.Nodes))
	for i, link := range f.Links {
		if a, b := link.A.Node, link.B.Node; f.JoinsSwitches(link) {
			cables[a], cables[b] = append(cables[a], cable{i, b}), append(cables[b], cable{i, a})
		} else {
			serves[a], serves[b] = true, true
		}
	}
	for _, endpoint := range f.Endpoints {
		serves[endpoint.Node] = true
	}
	// A cut is a bridge, with the number of serving switches beyond it.
	type cut struct{ link, beyond int }
	var cuts []cut
	order, visited := make([]int, len(f.Nodes)), 0
	var descend func(node fabric.NodeID, back int) (low, serving int)
	descend = func(node fabric.NodeID, back int) (low, serving int) {
		visited++
		order[node], low = visited, visited
		if serves[node] {
			serving++
		}
		for _, c := range cables[node] {
			switch {
			case c.link == back:
			case order[c.far] != 0:
				low = min(low, order[c.far])
			default:
				reach, beyond := descend(c.far, c.link)
				low = min(low, reach)
				serving += beyond
				if reach > order[node] {
					cuts = append(cuts, cut{c.link, beyond})
				}
			}
		}
		return low, serving
	}
	for node := range f.Nodes {
		if order[node] != 0 {
			continue
		}
		cuts = cuts[:0]
		_, serving := descend(fabric.NodeID(node), -1)
		for _, c := range cuts {
			if c.beyond > 0 && c.beyond < serving {
				links = append(links, c.link)
			}
		}
	}
	slices.Sort(links)
	return links
}
