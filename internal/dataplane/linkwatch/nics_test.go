package linkwatch

import (
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// diamond starts two hosts with guests, their leaves and two spines. Switches allow more than the hosts use.
func (w *world) diamond(guestMTU int) (hosts, leaves, spines []*simNode) {
	spines = []*simNode{w.add(true), w.add(true)}
	for range 2 {
		host, leaf := w.add(false), w.add(true)
		host.guestMTU = guestMTU
		w.join(host, leaf)
		w.join(leaf, spines[0])
		w.join(leaf, spines[1])
		hosts, leaves = append(hosts, host), append(leaves, leaf)
	}
	w.startAll()
	for _, n := range w.nodes {
		w.setMTU(n, map[bool]int{true: 9216, false: 9000}[n.relays])
	}
	w.know(nil, w.nodes...)
	return hosts, leaves, spines
}

func (w *world) setMTU(n *simNode, mtu int) {
	for _, p := range n.plugs {
		p.MTU = mtu
	}
	w.configure(n)
	w.run(20 * time.Millisecond)
}

func TestANarrowSpineIsAvoidedWhileGuestsNeedMore(t *testing.T) {
	w := newWorld(t, 1)
	hosts, leaves, spines := w.diamond(9000)
	w.setMTU(spines[0], 1500)
	avoided := faults{spines[0].plugs[0].Link: flow.Damped, spines[0].plugs[1].Link: flow.Damped}
	want := View{
		Damped: []fabric.Port{2}, Troubles: avoided,
		Narrow: []Narrowing{{Port: leaves[0].plugs[1].Port, MTU: 9216, FarMTU: 1500, Needed: 9000, Avoided: true}},
	}
	w.know(avoided, w.nodes...)
	w.sees(leaves[0], want)

	spines[0].machine = nil
	w.run(2 * lifetime)
	w.sees(leaves[0], want)

	w.start(spines[0])
	for _, host := range hosts {
		host.guestMTU = 1500
		w.configure(host)
	}
	w.run(maxHops*DefaultInterval + firstDamping)
	w.know(nil, w.nodes...)
}

func TestMTUsThatGuestsDoNotNeedAreNoFault(t *testing.T) {
	w := newWorld(t, 1)
	hosts, _, spines := w.diamond(1500)
	w.setMTU(spines[0], 1500)
	w.sees(spines[0], View{})
	w.setMTU(spines[0], 9000)
	// A host of small guests may have a small cable.
	hosts[0].guestMTU = 9000
	w.setMTU(hosts[0], 9000)
	w.setMTU(hosts[1], 1500)
	for _, n := range w.nodes {
		w.sees(n, View{})
	}
}

func TestNarrowCablesWithNoBetterWayAreOnlyNamed(t *testing.T) {
	w := newWorld(t, 1)
	hosts, leaves, spines := w.diamond(9000)
	w.setMTU(spines[0], 1500)
	w.setMTU(spines[1], 1500)
	w.setMTU(leaves[1], 4000)
	w.know(nil, w.nodes...)
	w.sees(hosts[1], View{Narrow: []Narrowing{{Port: hosts[1].plugs[0].Port, MTU: 9000, FarMTU: 4000, Needed: 9000}}})
	if narrow := leaves[0].machine.view.Narrow; len(narrow) != 2 {
		t.Errorf("the leaf names %+v", narrow)
	}
}

func TestANICThatConsumesLLDPNeverFallsSilent(t *testing.T) {
	for _, both := range []bool{false, true} {
		w := newWorld(t, 1)
		links := w.line(3)
		p := links[0].far
		p.consumes, p.far.consumes = true, both
		for range 100 {
			w.run(DefaultInterval / 10)
			w.know(nil, w.nodes...)
		}
		w.sees(p.node, View{WithoutLLDP: []fabric.Port{1}})

		w.carrier(links[1], false)
		w.run(4 * latency)
		w.know(faults{links[1].Link: flow.Failed}, w.nodes[0])
		w.carrier(links[1], true)

		p.far.mute = true
		w.run(5 * DefaultInterval)
		w.know(faults{p.Link: flow.Silent}, w.nodes...)

		p.far.mute, p.consumes, p.far.consumes = false, false, false
		w.run(3 * DefaultInterval)
		w.sees(p.node, View{})
		before := p.far.twins
		w.run(10 * DefaultInterval)
		if p.far.twins != before {
			t.Error("twins go on where LLDP arrives")
		}
	}
}
