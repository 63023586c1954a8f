package flow

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Link names a cable, by a number that both of its ends and every later fabric give it. It is never 0.
type Link uint32

// Path is a way to another node, for which all switches have rules.
type Path struct {
	// Label leads there. Its last octet, which names an endpoint, is 0.
	Label fabric.MAC
	Port  fabric.Port
	Links []Link
}

const endpointOctet = 0xff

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
	for _, link := range p.Links {
		sum += links[link]
	}
	return sum
}

// Avoiding returns the pipeline with frames sent on the least troubled of each destination's paths, whatever
// label they bear. It also returns a label of each destination to which all paths have some trouble.
func (p Pipeline) Avoiding(links map[Link]Trouble) (_ Pipeline, stranded []fabric.MAC) {
	if len(links) == 0 {
		return p, nil
	}
	type way struct {
		label fabric.MAC
		port  fabric.Port
	}
	detours := map[way]Path{}
	for _, paths := range p.Paths {
		least := slices.MinFunc(paths, func(a, b Path) int { return int(a.trouble(links)) - int(b.trouble(links)) }).trouble(links)
		best := slices.DeleteFunc(slices.Clone(paths), func(path Path) bool { return path.trouble(links) > least })
		for i, path := range paths {
			if path.trouble(links) > least {
				// The label varies the choice, so that the paths which are left share the load.
				detours[way{path.Label, path.Port}] = best[(i+int(path.Label>>8))%len(best)]
			}
		}
		if least > 0 {
			stranded = append(stranded, paths[0].Label)
		}
	}
	p.Rules = slices.Clone(p.Rules)
	for i, rule := range p.Rules {
		if rule.Table != TableRoute && rule.Table != TableSpread || len(rule.Actions) != 2 || rule.Actions[0].Op != OpSetEthDst || rule.Actions[1].Op != OpOutput {
			continue
		}
		label := fabric.MAC(rule.Actions[0].Arg)
		if path, ok := detours[way{label &^ endpointOctet, fabric.Port(rule.Actions[1].Arg)}]; ok {
			p.Rules[i].Actions = []Action{SetEthDst(path.Label | label&endpointOctet), Output(path.Port)}
		}
	}
	return p, stranded
}
