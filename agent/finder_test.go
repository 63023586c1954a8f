package agent

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// disturb changes an interface at random, or creates it. It returns the index that Linux would announce.
func disturb(random *rand.Rand, name string) (int, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		err = netdev.AddVeth(netdev.End{Name: name}, netdev.End{Name: name + "-far"}, 1500)
		link, missing := netlink.LinkByName(name)
		if err := errors.Join(err, missing); err != nil {
			return 0, err
		}
		return link.Attrs().Index, errors.Join(netlink.LinkSetUp(link), netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name + "-far"}}))
	}
	index := link.Attrs().Index
	switch random.IntN(8) {
	case 0:
		err = netlink.LinkDel(link)
	case 1:
		err = netlink.LinkSetDown(link)
	case 2, 3:
		err = netlink.LinkSetUp(link)
	case 4, 5:
		err = netlink.LinkSetMTU(link, link.Attrs().MTU+100)
	default:
		ingress := &netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_INGRESS}}
		if netlink.QdiscAdd(ingress) != nil {
			err = netlink.QdiscDel(ingress)
		}
	}
	return index, err
}

// rebind adds a guest's port to a binding, lends it, or removes it.
func rebind(random *rand.Rand, bound portbind.Binding, port flow.Port) portbind.Binding {
	bound.Ports, bound.Lent = slices.Clone(bound.Ports), maps.Clone(bound.Lent)
	switch at := slices.Index(bound.Ports, port); {
	case at < 0:
		bound.Ports = append(bound.Ports, port)
	case random.IntN(4) == 0:
		bound.Ports = slices.Delete(bound.Ports, at, at+1)
	default:
		bound.Lent[port.Number] = fabric.Port(random.IntN(2))
	}
	return bound
}

func TestReadingWhatHasChangedFindsWhatAFullListDoes(t *testing.T) {
	t.Parallel()
	random, finder := rand.New(rand.NewPCG(1, 2)), &deviceFinder{}
	bound := portbind.Binding{Userspace: true, Lent: map[fabric.Port]fabric.Port{}, Ports: []flow.Port{
		{Number: flow.AgentPort, Interface: "tf-agent"}, {Number: 9, Interface: "cable", Link: 1},
	}}
	testenv.Check(t, testenv.Namespace(t).Do(func() error {
		if _, err := disturb(random, "cable"); err != nil {
			return err
		}
		for step := range 200 {
			number := fabric.Port(1 + random.IntN(3))
			name := fmt.Sprint("guest", number)
			if random.IntN(2) == 0 {
				bound = rebind(random, bound, flow.Port{Number: number, Interface: name, Endpoint: name})
			} else if index, err := disturb(random, name); err == nil {
				finder.changes.add(index)
			} else {
				return err
			}
			got, _, err := finder.find(bound, false)
			left, unlisted := portbind.ListLinks()
			want, _, unfound := findDevices(bound)
			wanted, stillUnlisted := portbind.ListLinks()
			if err := errors.Join(err, unlisted, unfound, stillUnlisted); err != nil {
				return err
			}
			// The agent's port shrinks only at the next full list.
			if got[flow.AgentPort].MTU > want[flow.AgentPort].MTU {
				finder.changes.add(anyInterface)
				want[flow.AgentPort] = got[flow.AgentPort]
			}
			if !maps.Equal(got, want) || len(left) != len(wanted) {
				return fmt.Errorf("step %d found %+v and left %d interfaces, want %+v and %d", step, got, len(left), want, len(wanted))
			}
		}
		return nil
	}))
}

func TestOnlyVerifyingReadsAPortThatHasNotChanged(t *testing.T) {
	t.Parallel()
	finder, random := &deviceFinder{}, rand.New(rand.NewPCG(1, 2))
	old, fresh := flow.Port{Number: 1, Interface: "old", Endpoint: "old"}, flow.Port{Number: 2, Interface: "fresh", Endpoint: "fresh"}
	testenv.Check(t, testenv.Namespace(t).Do(func() error {
		index, err := disturb(random, "old")
		_, _, unfound := finder.find(portbind.Binding{Ports: []flow.Port{old}}, false)
		_, unmade := disturb(random, "fresh")
		if err := errors.Join(err, unfound, unmade, netlink.LinkSetMTU(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, 1400)); err != nil {
			return err
		}
		for _, verify := range []bool{false, true} {
			devices, _, err := finder.find(portbind.Binding{Ports: []flow.Port{old, fresh}}, verify)
			if read := devices[old.Number].MTU == 1400; err != nil || read != verify || !devices[fresh.Number].up {
				t.Errorf("with verify %t, found %+v: %v", verify, devices, err)
			}
		}
		return nil
	}))
}
