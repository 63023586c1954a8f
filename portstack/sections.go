package portstack

import (
	"github.com/tinyfib/tinyfib/fabric"
)

// placeSections splits the tree at its branch points, which must be contact switches, and places
// each section as a route of its own.
func (x *finder) placeSections() error {
	s := &x.sprout
	for heads := []fabric.NodeID{s.src}; len(heads) > 0; heads = heads[1:] {
		for _, id := range s.buds[heads[0]].out {
			start := len(s.sections)
			s.sections = append(s.sections, hop{arc: id})
			next := x.arcs[id].to
			for ; x.isSwitch(next) && len(s.buds[next].out) == 1; next = x.arcs[id].to {
				id = s.buds[next].out[0]
				s.sections = append(s.sections, hop{arc: id})
			}
			section := s.sections[start:]
			if x.model.IngressFirst && !x.isSwitch(heads[0]) && len(section) > 1 {
				section[1].duty = required
			}
			if x.place(section) == noRoom || x.isSwitch(next) && x.tables[next].full() {
				return ErrTableFull
			}
			s.ends = append(s.ends, len(s.sections))
			if x.isSwitch(next) {
				heads = append(heads, next)
			}
		}
	}
	return nil
}

// eachStep visits what the source and the contact switches of the tree do, parents first. The steps
// of one node come together.
func (x *finder) eachStep(visit func(node fabric.NodeID, step Step)) {
	s := &x.sprout
	sections := make([][]hop, len(s.ends))
	for i, start := 0, 0; i < len(s.ends); i, start = i+1, s.ends[i] {
		sections[i] = s.sections[start:s.ends[i]]
	}
	at := func(section []hop, i int) {
		step, _ := x.step(section, i)
		visit(x.arcs[section[i].arc].from, step)
	}
	for len(sections) > 0 {
		siblings := sections[:len(s.buds[x.arcs[sections[0][0].arc].from].out)]
		for _, section := range siblings {
			at(section, 0)
		}
		for _, section := range siblings {
			for i, h := range section {
				if h.contact {
					at(section, i)
				}
			}
		}
		sections = sections[len(siblings):]
	}
}
