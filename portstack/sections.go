package portstack

import (
	"github.com/tinyfib/tinyfib/fabric"
)

// placeSections splits the tree at its branch points, which must be contact switches, and places
// each section as a route of its own.
func (x *finder) placeSections() error {
	b := &x.builder
	for heads := []fabric.NodeID{b.src}; len(heads) > 0; heads = heads[1:] {
		for _, id := range b.nodes[heads[0]].out {
			start := len(b.sections)
			b.sections = append(b.sections, hop{arc: id})
			next := x.arcs[id].to
			for ; x.isSwitch(next) && len(b.nodes[next].out) == 1; next = x.arcs[id].to {
				id = b.nodes[next].out[0]
				b.sections = append(b.sections, hop{arc: id})
			}
			section := b.sections[start:]
			if x.model.IngressFirst && !x.isSwitch(heads[0]) && len(section) > 1 {
				section[1].duty = required
			}
			if x.place(section) == noRoom || x.isSwitch(next) && x.tables[next].full() {
				return ErrTableFull
			}
			b.ends = append(b.ends, len(b.sections))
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
	b := &x.builder
	sections := make([][]hop, len(b.ends))
	for i, start := 0, 0; i < len(b.ends); i, start = i+1, b.ends[i] {
		sections[i] = b.sections[start:b.ends[i]]
	}
	at := func(section []hop, i int) {
		step, _ := x.step(section, i)
		visit(x.arcs[section[i].arc].from, step)
	}
	for len(sections) > 0 {
		siblings := sections[:len(b.nodes[x.arcs[sections[0][0].arc].from].out)]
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
