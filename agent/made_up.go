package agent

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

const (
	addressTick = time.Second
	// A guest is asked for an address once it has not spoken for it for quietTicks, and loses it after mostProbes.
	quietTicks, mostProbes = 5, 3
	// A claim that a planner has been told in so many ticks, and has not granted, is refused.
	claimTicks = 5
	// So many frames, of up to so many bytes, wait for an address to be bound, and then so many ticks for its rules.
	mostWaitingFrames, longestWaitingFrame, waitingTicks = 4, 9216, 2
)

// madeUpAddresses binds the IPv6 addresses that guests make up to their endpoints, first come, first served, and frees
// those that they have given up. The planner decides between nodes. While there is none, this node grants by itself
// what it knows of no other owner for.
type madeUpAddresses struct {
	// tell must not block.
	tell       func(claim)
	hasPlanner func() bool
	send       func([]outgoing) error
	changed    chan struct{}
	dropped    *dropLog

	// mu guards the fields below, and the bindings.
	mu        sync.Mutex
	pipeline  *flow.Pipeline
	devices   map[fabric.Port]device
	endpoints map[string]flow.Endpoint
	// taken has the addresses that the planner has given to any endpoint. It is nil until it is needed.
	taken    map[target]bool
	bindings map[string]map[netip.Addr]*addressBinding
	// ticker is nil while there are no bindings.
	ticker *time.Timer
}

type bindingState uint8

const (
	// claimed waits for the planner.
	claimed bindingState = iota
	// provisional is granted by this node.
	provisional
	// granted is in the planner's rules.
	granted
)

type addressBinding struct {
	state bindingState
	// quiet counts the ticks since the guest spoke for the address, and told those in which the planner was asked.
	quiet, told int
	waiting     [][]byte
}

func newMadeUpAddresses(tell func(claim), hasPlanner func() bool, changed chan struct{}, dropped *dropLog, restored []endpointAddress) *madeUpAddresses {
	m := &madeUpAddresses{tell: tell, hasPlanner: hasPlanner, send: sendFrames, changed: changed, dropped: dropped, bindings: map[string]map[netip.Addr]*addressBinding{}}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, at := range restored {
		m.putLocked(at.Endpoint, at.Addr).state = provisional
	}
	return m
}

func (m *madeUpAddresses) putLocked(endpoint string, addr netip.Addr) *addressBinding {
	if m.bindings[endpoint] == nil {
		m.bindings[endpoint] = map[netip.Addr]*addressBinding{}
	}
	if m.bindings[endpoint][addr] == nil {
		m.bindings[endpoint][addr] = &addressBinding{}
	}
	if m.ticker == nil {
		m.ticker = time.AfterFunc(addressTick, m.tick)
	}
	return m.bindings[endpoint][addr]
}

func (m *madeUpAddresses) forgetLocked(endpoint string, addr netip.Addr) {
	b := m.bindings[endpoint][addr]
	m.dropped.add(flow.SpoofedIP, b.waiting...)
	if b.state == provisional {
		signal(m.changed)
	}
	delete(m.bindings[endpoint], addr)
	if len(m.bindings[endpoint]) == 0 {
		delete(m.bindings, endpoint)
	}
}

func (m *madeUpAddresses) endpoint(name string) flow.Endpoint {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.endpoints[name]
}

// follow takes the planner's word.
func (m *madeUpAddresses) follow(pipeline *flow.Pipeline, devices map[fabric.Port]device) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.devices = devices
	if pipeline == m.pipeline {
		return
	}
	m.pipeline, m.endpoints, m.taken = pipeline, endpointsByName(pipeline), nil
	names, isGranted := map[fabric.Port]string{}, map[*addressBinding]bool{}
	for name, endpoint := range m.endpoints {
		names[endpoint.Port] = name
	}
	for _, owner := range pipeline.Owners {
		if owner.Addr.IsValid() && owner.Port != 0 {
			b := m.putLocked(names[owner.Port], owner.Addr)
			b.state, isGranted[b] = granted, true
		}
	}
	for name, bindings := range m.bindings {
		for addr, b := range bindings {
			if !isGranted[b] && (b.state == granted || !m.isFreeLocked(name, addr)) {
				m.forgetLocked(name, addr)
			}
		}
	}
}

// isFreeLocked reports whether an endpoint may make an address up, as far as this node knows.
func (m *madeUpAddresses) isFreeLocked(name string, addr netip.Addr) bool {
	endpoint := m.endpoints[name]
	if !level0.IsOpen(endpoint.Open, addr) {
		return false
	}
	if m.taken == nil {
		m.taken = map[target]bool{}
		for _, n := range m.pipeline.Neighbours {
			m.taken[target{network: n.Network, addr: n.Addr}] = true
		}
		for _, owner := range m.pipeline.Owners {
			m.taken[target{network: owner.Network, addr: owner.Addr}] = true
		}
	}
	for otherName, other := range m.endpoints {
		hasIt := other.Lists(addr) || otherName != name && m.bindings[otherName][addr] != nil
		if other.Network == endpoint.Network && hasIt {
			return false
		}
	}
	return !m.taken[target{network: endpoint.Network, addr: addr}]
}

// hear takes a frame that the node has handed over.
func (m *madeUpAddresses) hear(name string, use frames.Use, frame []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if frames.Dst(frame) == level0.Prober {
		if b := m.bindings[name][use.Announced]; b != nil {
			b.quiet = 0
		}
		return
	}
	// The frame waits for the last of its addresses that is not in the rules yet.
	var awaited *addressBinding
	for _, addr := range []netip.Addr{use.Announced, use.Source} {
		if !addr.Is6() || addr.IsUnspecified() || m.endpoints[name].Lists(addr) {
			continue
		}
		b := m.claimLocked(name, addr)
		if b == nil {
			if !use.IsProbe() {
				m.dropped.add(flow.SpoofedIP, frame)
			}
			return
		}
		if awaited == nil || b.state == claimed {
			awaited = b
		}
	}
	if awaited != nil && !use.IsProbe() && len(awaited.waiting) < mostWaitingFrames && len(frame) <= longestWaitingFrame {
		awaited.waiting = append(awaited.waiting, slices.Clone(frame))
	}
}

// claimLocked returns nil if the endpoint cannot have the address.
func (m *madeUpAddresses) claimLocked(name string, addr netip.Addr) *addressBinding {
	if b := m.bindings[name][addr]; b != nil {
		b.quiet = 0
		return b
	}
	if len(m.bindings[name]) >= level0.MaxMadeUp || !m.isFreeLocked(name, addr) {
		return nil
	}
	b := m.putLocked(name, addr)
	m.pressLocked(name, addr, b)
	return b
}

// pressLocked asks the planner for an address, or grants it if there is none.
func (m *madeUpAddresses) pressLocked(name string, addr netip.Addr, b *addressBinding) {
	hasPlanner := m.hasPlanner()
	switch {
	case !hasPlanner && level0.IsOfAnotherMAC(m.endpoints[name], addr):
		// Only the planner knows whether an endpoint that is down has that MAC.
	case !hasPlanner:
		if b.state == claimed {
			signal(m.changed)
		}
		b.state, b.told = provisional, 0
	case b.told == claimTicks:
		m.forgetLocked(name, addr)
	default:
		b.told++
		m.tell(claim{endpoint: name, addr: addr})
	}
}

func (m *madeUpAddresses) tick() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.ticker = nil
	if len(m.bindings) == 0 {
		return
	}
	m.ticker = time.AfterFunc(addressTick, m.tick)
	if m.pipeline == nil {
		return
	}
	var probes []outgoing
	for name, bindings := range m.bindings {
		for addr, b := range bindings {
			b.quiet++
			if b.state != claimed && b.quiet > waitingTicks {
				b.waiting = nil
			}
			// Unlike a duplicate address probe, this one cannot make a guest give the address up.
			if d := m.devices[m.endpoints[name].Port]; d.up && b.quiet >= quietTicks {
				probe := frames.AddressRequest(frames.Party{MAC: level0.Prober, Addr: level0.Prober.LinkLocal()}, addr)
				probes = append(probes, outgoing{ifindex: d.Index, frame: probe})
			}
			isGone := b.quiet >= quietTicks+mostProbes
			switch {
			case b.state != granted && isGone:
				m.forgetLocked(name, addr)
			case b.state != granted:
				m.pressLocked(name, addr, b)
			case isGone && m.hasPlanner():
				m.tell(claim{endpoint: name, addr: addr, released: true})
			}
		}
	}
	_ = m.send(probes) // one that is lost goes unanswered
}

// provisional returns the addresses that this node has granted, in order.
func (m *madeUpAddresses) provisional() (all []endpointAddress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for name, bindings := range m.bindings {
		for addr, b := range bindings {
			if b.state == provisional {
				all = append(all, endpointAddress{Endpoint: name, Addr: addr})
			}
		}
	}
	slices.SortFunc(all, func(a, b endpointAddress) int {
		return cmp.Or(cmp.Compare(a.Endpoint, b.Endpoint), a.Addr.Compare(b.Addr))
	})
	return all
}

func bindAll(pipeline *flow.Pipeline, addresses []endpointAddress) {
	endpoints := endpointsByName(pipeline)
	for _, at := range addresses {
		level0.Bind(pipeline, endpoints[at.Endpoint], at.Addr)
	}
}

// release sends on the frames that have waited for a pipeline, which is installed. Their own MAC has been overwritten,
// so they leave under their endpoint's first.
func (m *madeUpAddresses) release(installed *flow.Pipeline) {
	m.mu.Lock()
	defer m.mu.Unlock()
	rules := sync.OnceValue(func() *flow.Interpreter { return flow.NewInterpreter(installed.Rules) })
	var all []outgoing
	for name, bindings := range m.bindings {
		endpoint := m.endpoints[name]
		for _, b := range bindings {
			b.waiting = slices.DeleteFunc(b.waiting, func(frame []byte) (sent bool) {
				if b.state == claimed {
					return false
				}
				restored := slices.Clone(frame)
				copy(restored[6:], frames.HardwareAddr(endpoint.MAC))
				for _, out := range rules().Run(endpoint.Port, restored).Sent {
					if frames.Src(out.Frame) == flow.ClaimSource(endpoint.Port) {
						return false
					}
					all = append(all, outgoing{ifindex: m.devices[out.Port].Index, frame: out.Frame})
				}
				return true
			})
		}
	}
	_ = m.send(all) // a port may be down
}

func (m *madeUpAddresses) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.endpoints = nil
	clear(m.bindings)
	if m.ticker != nil {
		m.ticker.Stop()
	}
}
