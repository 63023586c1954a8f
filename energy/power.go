package energy

import "slices"

// power says which arcs are awake.
type power struct {
	awake       []bool
	awakeTrunks int
	// fingerprint tells sets of sleeping units apart.
	fingerprint uint64
}

func newPower(n *network) power {
	return power{awake: slices.Repeat([]bool{true}, len(n.arcs)), awakeTrunks: len(n.trunks)}
}

func (w *power) copyPower(other *power) {
	w.awake = append(w.awake[:0], other.awake...)
	w.awakeTrunks = other.awakeTrunks
	w.fingerprint = other.fingerprint
}

func (p *problem) unitOf(a arcID) arcID {
	if p.opt.Arcs {
		return a
	}
	return a &^ 1
}

func (p *problem) arcsPerUnit() int {
	if p.opt.Arcs {
		return 1
	}
	return 2
}

func (p *problem) set(unit arcID, awake bool) {
	if p.awake[unit] == awake {
		return
	}
	p.awake[unit] = awake
	if !p.opt.Arcs {
		p.awake[unit^1] = awake
	}
	if awake {
		p.awakeTrunks += p.arcsPerUnit()
	} else {
		p.awakeTrunks -= p.arcsPerUnit()
	}
	const goldenRatio = 0x9e3779b97f4a7c15
	hash := uint64(unit+1) * goldenRatio
	hash = (hash ^ hash>>29) * goldenRatio
	p.fingerprint ^= hash ^ hash>>32
}

func (p *problem) wake(units []arcID) {
	for _, unit := range units {
		p.set(unit, true)
	}
}

func (p *problem) unitLoad(unit arcID) float64 {
	if p.opt.Arcs {
		return p.load[unit]
	}
	return p.load[unit] + p.load[unit^1]
}

// snapshot is a state to come back to.
type snapshot struct {
	power
	routing
}

func (p *problem) save(to *snapshot) {
	to.copyPower(&p.power)
	p.copyRouting(&to.routing, &p.routing)
}

func (p *problem) restore(from *snapshot) {
	p.copyPower(&from.power)
	p.copyRouting(&p.routing, &from.routing)
}

// keep is save for a snapshot that must outlast the return to an older one.
func (p *problem) keep(to *snapshot) {
	p.save(to)
	to.store = slices.Clip(to.store)
	p.compact()
}
