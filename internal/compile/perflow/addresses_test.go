package perflow_test

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestNodesKeepTheirAddressesWhileOthersComeAndGo(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		d := drawFabric(t)
		var past *level0.History
		for round := range 8 {
			plan, err := perflow.Assign(d.parse(t), schemes["wildcard"], past)
			must(t, err)
			before, now := past.Addresses(), plan.History().Addresses()
			owners := map[uint32]string{}
			for name, address := range now.ByNode {
				if old, known := before.ByNode[name]; known && old != address {
					t.Fatalf("%s moves from address %d to %d", name, old, address)
				}
				if owners[address] != "" || address>>now.Width != 0 {
					t.Fatalf("%s has the address %d of %d bits, beside %v", name, address, now.Width, owners)
				}
				owners[address] = name
			}
			if want := len(plan.Level0().NodesOf(0)); len(owners) != want {
				t.Fatalf("%d nodes have an address, want %d", len(owners), want)
			}
			past = plan.History()

			d.addHost(t, fmt.Sprint("new", round))
			if rapid.Bool().Draw(t, "a host goes") {
				d.removeHost(rapid.SampledFrom(d.hosts).Draw(t, "host"))
			}
			// The order of the file gives nodes their numbers, on which nothing may depend.
			slices.Reverse(d.hosts)
		}
	})
}

func TestFlowsKeepTheirPathsWhenHostsAreAdded(t *testing.T) {
	for name, opt := range schemes {
		t.Run(name, func(t *testing.T) {
			testenv.PropertyFew(t, 40, func(t *rapid.T) {
				d := drawFabric(t)
				w := newWorld(t, d.parse(t), opt, nil)
				for round := range 3 {
					w.addSome()
					d.addHost(t, fmt.Sprint("new", round))
					grown := d.parse(t)
					if opt.Stacks != nil {
						w.removeFlowsNear(grown.Links[len(w.f.Links):])
					}
					w = w.restartOn(grown)
					w.check()
				}
			})
		})
	}
}

// removeFlowsNear removes the flows through the switches of some new links. A new port can widen a switch's codes,
// and a port stack that crosses it may then no longer fit.
func (w *world) removeFlowsNear(links []fabric.Link) {
	for pair, switches := range w.flows {
		if slices.ContainsFunc(links, func(link fabric.Link) bool { return slices.Contains(switches, link.B.Node) }) {
			w.remove(pair)
		}
	}
}

func TestAFlowIsNotRestoredUnderAnotherAddress(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		w := newWorld(t, drawFabric(t).parse(t), schemes["portstack"], nil)
		pair := w.drawPair()
		w.add(pair, fabric.AnyNode)
		stored := w.traffic.Stored(pair)
		stored.DstAddress++
		if kept := w.plan.NewTraffic().Restore(nil, map[perflow.Pair]perflow.StoredFlow{pair: stored}); len(kept) > 0 {
			t.Fatalf("%v is restored", kept)
		}
	})
}
