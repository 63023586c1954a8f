package energy

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

// lowerBound returns the best of three cheap bounds on the awake trunks.
func (p *problem) lowerBound() int {
	out, in := p.degrees()
	units := p.spanningBound()
	if p.opt.Arcs {
		units = max(units, p.coverBound(out, in))
	} else {
		ends := 0
		for v := range out {
			ends += max(out[v], in[v])
		}
		units = max(units, (ends+1)/2)
	}
	volume := 0.0
	for i := range p.flows {
		f := &p.flows[i]
		volume += f.load * float64(f.fewest-p.hostArcs(f))
	}
	size := p.arcsPerUnit()
	return size * max(units, (p.fewestToCarry(slices.Clone(p.trunks), volume)+size-1)/size)
}

// fewestToCarry returns how many of the arcs it takes for their limits to add up to a load.
func (p *problem) fewestToCarry(arcs []arcID, load float64) (count int) {
	slices.SortFunc(arcs, func(a, b arcID) int { return cmp.Compare(p.arcs[b].limit, p.arcs[a].limit) })
	for ; count < len(arcs) && load > 0; count++ {
		load -= p.arcs[arcs[count]].limit * (1 + rounding)
	}
	return count
}

// crossesTrunks reports whether a flow is bound to leave one switch and to enter another.
func (p *problem) crossesTrunks(f *flow) bool { return f.from != f.to && p.hostArcs(f) == 0 }

// degrees returns how many trunks each switch needs out and in for its own traffic.
func (p *problem) degrees() (out, in []int) {
	out, in = make([]int, p.switches), make([]int, p.switches)
	sent, received := make([]float64, p.switches), make([]float64, p.switches)
	for i := range p.flows {
		if f := &p.flows[i]; p.crossesTrunks(f) {
			out[f.from], in[f.to] = 1, 1
			sent[f.from] += f.load
			received[f.to] += f.load
		}
	}
	for v := range p.switches {
		out[v] = max(out[v], p.fewestToCarry(p.trunksOf(p.out[v]), sent[v]))
		in[v] = max(in[v], p.fewestToCarry(p.trunksOf(p.in[v]), received[v]))
	}
	return out, in
}

func (p *problem) trunksOf(edges []edge) (trunks []arcID) {
	for _, e := range edges {
		if p.isTrunk(e.arc) {
			trunks = append(trunks, e.arc)
		}
	}
	return trunks
}

// spanningBound counts the links of a forest that joins what must be connected.
func (p *problem) spanningBound() (links int) {
	if !p.opt.Arcs {
		for _, serves := range p.serves {
			if serves {
				links++
			}
		}
		return links - p.guard.parts
	}
	joined := unionfind.New[vertex](len(p.nodes))
	for i := range p.flows {
		if f := &p.flows[i]; p.crossesTrunks(f) && joined.Join(f.from, f.to) {
			links++
		}
	}
	return links
}

// coverBound returns the fewest arcs that give every switch its degrees. An arc counts for both of its
// ends at best, and the most that can do so are a maximum matching of tails with heads.
func (p *problem) coverBound(out, in []int) (arcs int) {
	matched, free := make([]bool, len(p.arcs)), slices.Clone(in)
	seen, attempt := make([]int, p.switches), 0
	var augment func(tail vertex) bool
	augment = func(tail vertex) bool {
		for _, e := range p.out[tail] {
			if !p.isTrunk(e.arc) || matched[e.arc] || seen[e.far] == attempt {
				continue
			}
			seen[e.far] = attempt
			if free[e.far] > 0 {
				free[e.far]--
				matched[e.arc] = true
				return true
			}
			for _, rival := range p.in[e.far] {
				if matched[rival.arc] && augment(rival.far) {
					matched[rival.arc], matched[e.arc] = false, true
					return true
				}
			}
		}
		return false
	}
	for v := range p.switches {
		arcs += out[v] + in[v]
		for range out[v] {
			attempt++
			if augment(v) {
				arcs--
			}
		}
	}
	return arcs
}
