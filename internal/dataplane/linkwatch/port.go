package linkwatch

import (
	"cmp"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/flow"
)

const (
	// firstDamping follows a second failure, and doubles with each further one up to maxDamping.
	firstDamping = 2 * time.Second
	maxDamping   = 64 * time.Second
	// dampingReset is how long a link must be free of faults for its failures to be forgotten.
	dampingReset = time.Minute
)

// port is one end of a cable.
type port struct {
	Cable
	end end
	// segment is nil unless the cable leads to a plain or vxlan switch.
	segment *segment

	// hearing is set until heardUntil has passed.
	hearing    bool
	heardUntil time.Time
	// graceUntil is when a port that had a carrier from the start must have heard something. One that gets its
	// carrier later has no grace: it was being avoided, and may as well be until it is known to work.
	graceUntil time.Time
	// agent is set if an agent has been heard since the carrier came.
	agent      bool
	miscabling *Miscabling

	// far is what the neighbour last said of its port. It holds until the carrier goes, as a node forwards without its agent.
	far portFacts
	// passed is how much of the node's demand the cable carries. It is narrow if that is not all, and may be costed out for it.
	passed            int
	narrow, costedOut bool

	// lldpDue is when an agent's LLDP will be overdue, and twins counts those that have come since the last.
	lldpDue time.Time
	twins   int

	// out is set from a failure until the recovery.
	out bool
	// damping is what follows the recovery.
	damping time.Duration
	// dampedUntil is zero until the first recovery.
	dampedUntil time.Time

	// due is set if a probe is to go out at once.
	due   bool
	limit *rate.Limiter
	floodCursor
}

func (p *port) setCarrier(now time.Time, carrier bool) {
	if carrier == p.Carrier {
		return
	}
	p.Carrier = carrier
	if carrier {
		p.recover(now)
		p.due, p.told = true, 0
		if p.segment != nil {
			p.segment.restart(now, missedProbes*p.segment.interval(DefaultInterval))
			p.segment.announceAll()
		}
		return
	}
	p.fail(now)
	p.hearing = false
	p.agent = false
	p.far, p.lldpDue, p.twins = portFacts{}, time.Time{}, 0
	p.miscabling = nil
	p.graceUntil = time.Time{}
}

func (p *port) hear(now time.Time, heard probe) {
	// Ordinary LLDP is valid for minutes, and would hide that an agent's probes have stopped.
	if p.agent && !heard.agent || heard.hold == 0 {
		return
	}
	p.hearing = true
	p.heardUntil = now.Add(heard.hold)
	p.graceUntil = time.Time{}
	p.agent = heard.agent
	p.far = heard.port
	if heard.twin {
		p.twins++
	} else if heard.agent {
		// Asking for twins after half the hold time brings one before the cable counts as silent.
		p.lldpDue, p.twins = now.Add(heard.hold/2), 0
	}
	switch heard.compare(p.FarNode, p.FarInterface) {
	case same:
		p.miscabling = nil
	case different:
		p.miscabling = &Miscabling{Port: p.Number, FarNode: printable(heard.node), FarInterface: printable(cmp.Or(heard.iface, heard.description))}
	case unknown:
	}
	if p.Carrier {
		p.recover(now)
	}
}

func (p *port) wantsTwins(now time.Time) bool { return !now.Before(p.lldpDue) }

// consumesLLDP reports whether something on the way keeps the neighbour's LLDP, but lets its twins pass.
func (p *port) consumesLLDP() bool { return p.hearing && p.twins > missedProbes }

// advance notices that the neighbour has fallen silent.
func (p *port) advance(now time.Time) {
	if !p.hearing || now.Before(p.heardUntil) {
		return
	}
	p.hearing = false
	// A cable that is known to be wrong stays so while the agent at its far end is away.
	if !p.agent {
		p.miscabling = nil
	}
	if p.Carrier {
		p.fail(now)
	}
}

func (p *port) fail(now time.Time) {
	switch {
	case p.out:
	case p.dampedUntil.IsZero() || now.Sub(p.dampedUntil) > dampingReset:
		p.damping = 0
	default:
		p.damping = min(max(2*p.damping, firstDamping), maxDamping)
	}
	p.out = true
}

func (p *port) recover(now time.Time) {
	if p.out {
		p.out = false
		p.dampedUntil = now.Add(p.damping)
	}
}

// miscabled reports whether frames are known to reach the wrong node.
func (p *port) miscabled() bool { return p.agent && p.miscabling != nil }

func (p *port) isQuiet(now time.Time) bool { return p.segment != nil && p.segment.isQuiet(now) }

func (p *port) undecided(now time.Time) bool { return !p.Asleep && now.Before(p.graceUntil) }

func (p *port) fault(now time.Time) flow.Trouble {
	switch {
	case p.Asleep:
		return 0
	case !p.Carrier || p.miscabled():
		return flow.Failed
	case now.Before(p.dampedUntil) || p.costedOut:
		return flow.Damped
	case !p.hearing || p.isQuiet(now):
		return flow.Silent
	}
	return 0
}
