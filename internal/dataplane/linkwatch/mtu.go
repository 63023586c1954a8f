package linkwatch

import (
	"cmp"

	"github.com/tinyfib/tinyfib/flow"
)

// maxHops ends a demand that nodes go on telling each other after its guest has gone.
const maxHops = 64

// demand is the largest MTU of the guests whose frames can get somewhere, and how many cables away the nearest of them is.
// It spreads as in a distance-vector protocol. A mere difference between the ends of a cable says nothing, as switches
// commonly allow more than hosts use.
type demand struct{ mtu, hops int }

func (d demand) exceeds(other demand) bool {
	return cmp.Or(cmp.Compare(d.mtu, other.mtu), cmp.Compare(other.hops, d.hops)) > 0
}

// Narrowing is a cable that loses the longest frames that guests can send to it.
type Narrowing struct {
	flow.Port
	// MTU and FarMTU are those of its ends, or 0 if unknown. Needed is the guests'.
	MTU, FarMTU, Needed int
	// Avoided is set if it counts as damped.
	Avoided bool
}

// carries returns how much of an MTU passes both ends of the cable.
func (p *port) carries(mtu int) int { return min(mtu, cmp.Or(p.MTU, mtu), cmp.Or(p.far.mtu, mtu)) }

// weighMTUs works out the node's demand, and which cables fall short of it.
func (m *machine) weighMTUs() {
	m.demand = demand{mtu: m.guestMTU}
	for _, p := range m.ports {
		heard := demand{mtu: p.carries(p.far.demand.mtu), hops: p.far.demand.hops + 1}
		if heard.hops <= maxHops && heard.exceeds(m.demand) {
			m.demand = heard
		}
	}
	hasWide := false
	for _, p := range m.ports {
		passed := p.carries(m.demand.mtu)
		p.due = p.due || passed != p.passed
		p.passed = passed
		// A node with one cable is no way to anywhere else, and judges that cable by its own guests.
		leadsOn := p.Carrier && !p.Asleep && !p.far.stub && !p.miscabled()
		p.narrow = leadsOn && passed < m.demand.mtu
		hasWide = hasWide || leadsOn && !p.narrow
	}
	// Where all ways are narrow, avoiding them would only crowd the traffic onto one.
	for _, p := range m.ports {
		p.costedOut = p.narrow && hasWide
	}
}
