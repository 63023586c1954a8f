package linkwatch

import (
	"fmt"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAFaultIsFloodedAcrossAFatTreeWithoutWaiting(t *testing.T) {
	w := newWorld(t, 1)
	w.fatTree()
	w.holdsNoRecords()
	cut := w.links[2]
	w.carrier(cut, false)
	w.run(6 * latency)
	w.know(faults{cut.Link: flow.Failed}, w.nodes...)
	w.run(5 * lifetime)
	w.know(faults{cut.Link: flow.Failed}, w.nodes...)
	w.carrier(cut, true)
	w.run(8 * latency)
	w.know(nil, w.nodes...)
	w.run(withdrawalLifetime + time.Second)
	w.holdsNoRecords()
}

func TestViewsComeToAgreeWithTheTruth(t *testing.T) {
	for seed := range uint64(testenv.Cases(30)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newWorld(t, seed)
			for i := range 9 {
				n := w.add(i < 6)
				for range min(i, 1+w.random.IntN(3)) {
					w.join(n, w.nodes[w.random.IntN(min(i, 6))])
				}
			}
			w.startAll()
			w.loss = 0.2
			for range 60 {
				p, n := w.links[w.random.IntN(len(w.links))], w.nodes[w.random.IntN(len(w.nodes))]
				switch w.random.IntN(8) {
				case 0, 1:
					w.carrier(p, !p.Carrier)
				case 2:
					p.mute = !p.mute
				case 3:
					w.carrier(p, true)
					p.mute, p.far.mute = false, false
				case 4:
					p.mute, p.far.mute = true, true
				case 5:
					n.machine = nil
				default:
					n.skew = time.Duration(w.random.IntN(7200)-3600) * time.Second
					w.start(n)
				}
				w.run(time.Duration(w.random.ExpFloat64() * float64(time.Second)))
			}
			w.loss = 0
			w.run(maxDamping + withdrawalLifetime)
			for _, n := range w.nodes {
				if n.machine != nil {
					w.know(w.truth(n), n)
				}
			}

			for _, p := range w.links {
				p.mute, p.far.mute = false, false
				w.carrier(p, true)
			}
			for _, n := range w.nodes {
				if n.machine == nil {
					w.start(n)
				}
			}
			w.run(maxDamping + withdrawalLifetime + 2*time.Second)
			w.holdsNoRecords()
		})
	}
}

func TestOneWayLinkIsSilentAfterFourIntervals(t *testing.T) {
	w := newWorld(t, 1)
	p := w.line(3)[0]
	p.mute = true
	w.run(3 * DefaultInterval)
	w.know(nil, w.nodes...)
	w.run(DefaultInterval + time.Millisecond)
	w.know(faults{p.Link: flow.Silent}, w.nodes...)
	w.sees(p.far.node, View{Silent: []fabric.Port{1}, Troubles: faults{p.Link: flow.Silent}})
}

func TestLostRecordsAreRepeated(t *testing.T) {
	w := newWorld(t, 1)
	cut := w.line(3)[0]
	w.loss = 1
	w.carrier(cut, false)
	w.loss = 0
	w.run(time.Millisecond)
	w.know(nil, w.nodes[2])
	w.run(DefaultInterval)
	w.know(faults{cut.Link: flow.Failed}, w.nodes[2])
}

func TestHostsDoNotRelay(t *testing.T) {
	w := newWorld(t, 1)
	host, left, right := w.add(false), w.add(true), w.add(true)
	w.join(host, left)
	w.join(host, right)
	others, own := w.join(left, w.add(true)), w.join(host, w.add(true))
	w.startAll()
	w.carrier(others, false)
	w.carrier(own, false)
	w.run(time.Second)
	w.know(faults{others.Link: flow.Failed, own.Link: flow.Failed}, host, left)
	w.know(faults{own.Link: flow.Failed}, right)
}

func TestDampingDoublesUpToACapAndIsForgotten(t *testing.T) {
	for name, outage := range map[string]func(*world, *plug){
		"carrier": func(w *world, p *plug) {
			w.carrier(p, false)
			w.run(10 * time.Millisecond)
			w.carrier(p, true)
		},
		"silence": func(w *world, p *plug) {
			p.mute = true
			w.run(2 * time.Second)
			p.mute = false
		},
		"silence and then carrier": func(w *world, p *plug) {
			p.mute = true
			w.run(2 * time.Second)
			w.carrier(p, false)
			p.mute = false
			w.carrier(p, true)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1)
			p := w.line(3)[0]
			for range 2 {
				for _, seconds := range []time.Duration{0, 2, 4, 8, 16, 32, 64, 64} {
					outage(w, p)
					w.run(seconds*time.Second - time.Millisecond)
					if seconds > 0 {
						w.sees(p.far.node, View{Damped: []fabric.Port{1}, Troubles: faults{p.Link: flow.Damped}})
						w.know(faults{p.Link: flow.Damped}, w.nodes...)
					}
					w.run(DefaultInterval + 2*time.Millisecond)
					w.know(nil, w.nodes...)
				}
				w.run(dampingReset)
			}
		})
	}
}

func TestSleepAndFirstCarrierAreNoFlaps(t *testing.T) {
	w := newWorld(t, 1)
	p := w.join(w.add(true), w.add(true))
	w.carrier(p, false)
	w.startAll()
	w.carrier(p, true)
	w.carrier(p, false)
	w.carrier(p, true)
	w.run(time.Millisecond)
	w.know(nil, w.nodes...)
	for range 3 {
		// One end hears of it later than the other, and meanwhile sees a failure.
		p.Asleep = true
		w.configure(p.node)
		w.carrier(p, false)
		p.far.Asleep = true
		w.configure(p.far.node)
		w.run(2 * time.Second)
		w.sees(p.far.node, View{})
		p.Asleep, p.far.Asleep = false, false
		w.configure(p.node)
		w.configure(p.far.node)
		w.carrier(p, true)
		w.run(time.Millisecond)
		w.know(nil, w.nodes...)
	}
}

func TestRestartedAgent(t *testing.T) {
	w := newWorld(t, 1)
	links := w.line(4)
	cut, node := links[0], w.nodes[2]
	w.carrier(cut, false)
	links[2].far.mute = true
	w.run(2 * time.Second)
	want := faults{cut.Link: flow.Failed, links[2].Link: flow.Silent}
	w.start(node)
	for range 2000 {
		w.run(time.Millisecond)
		w.know(want, w.nodes[1:]...)
	}

	// It withdraws what it said in its last life, even if its clock has been set back.
	node.machine, node.skew, links[2].far.mute = nil, -time.Hour, false
	w.start(node)
	w.run(time.Millisecond)
	w.know(faults{cut.Link: flow.Failed}, w.nodes[1:]...)
}

func TestRemovedCableIsWithdrawn(t *testing.T) {
	w := newWorld(t, 1)
	cut := w.line(3)[1]
	w.carrier(cut, false)
	w.run(time.Millisecond)
	w.know(faults{cut.Link: flow.Failed}, w.nodes[0])
	cut.Link = 0
	w.configure(cut.node)
	w.run(time.Millisecond)
	w.know(nil, w.nodes[0])
}

func TestStalledNodeDoesNotBlameItsNeighbours(t *testing.T) {
	w := newWorld(t, 1)
	p := w.line(2)[0]
	p.node.skew += 10 * time.Second
	w.step(p.node, func(time.Time) {})
	w.sees(p.node, View{})
}

func TestNodeThatCannotListenCallsNothingSilent(t *testing.T) {
	w := newWorld(t, 1)
	p := w.line(2)[0]
	p.node.machine.cannotReceive, p.far.mute = true, true
	w.run(time.Minute)
	w.know(nil, w.nodes...)
	p.node.machine.cannotReceive = false
	w.run(2 * time.Second)
	w.know(faults{p.Link: flow.Silent}, w.nodes...)
}

func TestSwappedCables(t *testing.T) {
	w := newWorld(t, 1)
	hub := w.add(true)
	one, two := w.join(hub, w.add(true)), w.join(hub, w.add(true))
	w.startAll()
	swap := func() {
		one.far, two.far = two.far, one.far
		one.far.far, two.far.far = one, two
		w.run(DefaultInterval + time.Millisecond)
	}
	swap()
	wrong := View{
		Failed: []fabric.Port{1, 2}, Miscabled: []Miscabling{{1, "n2", "l2"}, {2, "n1", "l1"}},
		Troubles: faults{1: flow.Failed, 2: flow.Failed},
	}
	w.sees(hub, wrong)
	// It takes no records from the wrong neighbour.
	w.sees(w.nodes[1], View{Failed: []fabric.Port{1}, Miscabled: []Miscabling{{1, "n0", "l2"}}, Troubles: faults{1: flow.Failed}})
	w.nodes[1].machine = nil
	w.run(5 * time.Second)
	w.sees(hub, wrong)
	w.start(w.nodes[1])
	swap()
	w.know(nil, w.nodes...)
}

func TestMemoryAndRateAreBounded(t *testing.T) {
	w := newWorld(t, 1)
	links := w.line(3)
	source, relay := links[0], links[1]
	const frames = 1000
	before := relay.sent
	for i := range frames {
		p := probe{node: "n0", iface: "l1", hold: time.Second}
		for j := range 10 {
			p.records = append(p.records, record{end{link: flow.Link(100 + 10*i + j)}, flow.Failed, 1, time.Hour})
		}
		w.deliver(source.far, p.frame())
		w.run(time.Second / 10 / frames)
	}
	if sent := relay.sent - before; sent > frameBurst+frameRate/10 {
		t.Errorf("%d frames were sent in 100 ms", sent)
	}
	w.run(time.Second)
	if known := len(w.nodes[2].machine.view.Troubles); known != maxRecords {
		t.Errorf("the far node knows of %d links, want %d", known, maxRecords)
	}
	w.carrier(source, false)
	if source.far.node.machine.view.Troubles[source.Link] != flow.Failed {
		t.Error("a full node has no room for its own fault")
	}
	w.run(withdrawalLifetime + renewal)
	w.know(faults{source.Link: flow.Failed}, w.nodes...)
}

func TestRecordsGoOnwardOnlyAndWakeOnlyNodesThatReroute(t *testing.T) {
	w := newWorld(t, 1)
	links := w.line(4)
	back, before := links[1].far, links[1].far.sent
	w.carrier(links[0], false)
	w.run(4 * latency)
	w.know(faults{links[0].Link: flow.Failed}, w.nodes...)
	if back.sent != before {
		t.Errorf("%d frames went back to where the record came from", back.sent-before)
	}
	for i, ignoresFaults := range []bool{true, false} {
		m := w.nodes[3].machine
		m.ignoresFaults = ignoresFaults
		m.db.learn(w.now, record{end{link: flow.Link(100 + i)}, flow.Failed, 1, lifetime}, true)
		if changed := m.settle(w.now); changed == ignoresFaults {
			t.Errorf("indifferent: %t; changed: %t", ignoresFaults, changed)
		}
	}
}
