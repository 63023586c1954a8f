package linkwatch

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func tapOn(t *testing.T, ns nspace.Name, wire *Wire, early bool, names ...string) {
	t.Helper()
	testenv.Check(t, ns.Do(func() error {
		taps := map[fabric.Port]Tap{}
		for i, name := range names {
			link, err := netlink.LinkByName(name)
			if err != nil {
				return err
			}
			taps[fabric.Port(i+1)] = Tap{link.Attrs().Index, early}
		}
		return wire.SetTaps(taps)
	}))
}

func onLink(t *testing.T, ns nspace.Name, name string, do func(netlink.Link) error) {
	t.Helper()
	testenv.Check(t, ns.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return do(link)
	}))
}

func watch(t *testing.T, node string, cables ...Cable) (*Watcher, *Wire) {
	var wire *Wire
	w := New(Config{Node: node, Interval: 50 * time.Millisecond, Send: func(port fabric.Port, frame []byte) { wire.Send(port, frame) }})
	wire = NewWire(w.Receive)
	w.SetCables(cables, len(cables) > 1)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx) })
	t.Cleanup(func() {
		stop()
		running.Wait()
		wire.Close()
	})
	return w, wire
}

func cable(number fabric.Port, link flow.Link, iface, farNode, farInterface string) Cable {
	return Cable{Port: flow.Port{Number: number, Link: link, Interface: iface, FarNode: farNode, FarInterface: farInterface}, Carrier: true}
}

func sees(t *testing.T, w *Watcher, want View) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if diff := cmp.Diff(want, w.View(), cmpopts.EquateEmpty()); diff != "" {
			return fmt.Errorf("view (-want +got):\n%s", diff)
		}
		return nil
	})
}

// a --ab-- b --bc-- c
func TestFaultsAreFloodedOverRealCables(t *testing.T) {
	nsA, nsB, nsC := testenv.Namespace(t), testenv.Namespace(t), testenv.Namespace(t)
	testenv.Veth(t, nsA, nsB, "ab")
	testenv.Veth(t, nsB, nsC, "bc")
	a, wireA := watch(t, "a", cable(1, 10, "ab", "b", "ab"))
	b, wireB := watch(t, "b", cable(1, 10, "ab", "a", "ab"), cable(2, 20, "bc", "c", "bc"))
	tapOn(t, nsA, wireA, false, "ab")
	tapOn(t, nsB, wireB, true, "ab", "bc")
	sees(t, a, View{Troubles: map[flow.Link]flow.Trouble{20: flow.Silent}})
	select {
	case <-a.Changed():
	case <-time.After(testenv.Timeout):
		t.Error("the change was not signalled")
	}

	_, wireC := watch(t, "c", cable(1, 20, "bc", "b", "bc"))
	tapOn(t, nsC, wireC, false, "bc")
	sees(t, a, View{})

	onLink(t, nsB, "bc", netlink.LinkSetDown)
	b.SetCarrier(2, false)
	sees(t, a, View{Troubles: map[flow.Link]flow.Trouble{20: flow.Failed}})
	onLink(t, nsB, "bc", netlink.LinkSetUp)
	b.SetCarrier(2, true)
	sees(t, a, View{})

	wireC.Close()
	_, wireD := watch(t, "d", cable(1, 30, "eth7", "e", "eth0"))
	tapOn(t, nsC, wireD, false, "bc")
	sees(t, b, View{Failed: []fabric.Port{2}, Miscabled: []Miscabling{{2, "d", "eth7"}}, Troubles: map[flow.Link]flow.Trouble{20: flow.Failed}})
}

func TestWireHearsOnlyUntaggedLLDPThatArrives(t *testing.T) {
	for _, early := range []bool{false, true} {
		near, far := testenv.Namespace(t), testenv.Namespace(t)
		testenv.Veth(t, near, far, "cable")
		testenv.Veth(t, near, far, "guest")
		heard := make(chan []byte, 16)
		wire := NewWire(func(_ fabric.Port, frame []byte) { heard <- slices.Clone(frame) })
		t.Cleanup(wire.Close)
		tapOn(t, near, wire, early, "cable")
		if early {
			// A bridge takes frames as OVS's kernel datapath does.
			onLink(t, near, "cable", func(link netlink.Link) error {
				bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br"}}
				if err := netlink.LinkAdd(bridge); err != nil {
					return err
				}
				return netlink.LinkSetMaster(link, bridge)
			})
		}
		unwanted, wanted := probe{node: "x", iface: "p"}.frame(), probe{node: "y", iface: "p"}.frame()
		testenv.NewTap(t, near, "cable").Send(unwanted)
		testenv.NewTap(t, far, "guest").Send(unwanted)
		sender := testenv.NewTap(t, far, "cable")
		for _, octet := range []int{2, 5, 13} {
			other := slices.Clone(unwanted)
			other[octet]++
			sender.Send(other)
		}
		sender.Send(slices.Insert(slices.Clone(unwanted), 12, 0x81, 0, 0, 5))
		testenv.Eventually(t, func() error {
			sender.Send(wanted)
			if len(heard) == 0 {
				return fmt.Errorf("early=%t: nothing was heard", early)
			}
			return nil
		})
		if got := <-heard; !slices.Equal(got, wanted) {
			t.Errorf("early=%t: heard %x", early, got)
		}
	}
}
