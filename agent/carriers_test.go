package agent

import (
	"errors"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// No one listens to the kernel's announcements here, so only a poll can find the cut.
func TestAPollFindsACutThatLinuxHasNotAnnounced(t *testing.T) {
	ns := testenv.Namespace(t)
	w := portWatcher{cables: watchCables(t.Context(), Config{Node: "n"}), changes: &linkChanges{}, events: make(chan struct{}, 1), cuts: make(chan struct{}, 1)}
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "nic"}, Mode: netlink.TUNTAP_MODE_TAP, Queues: 1, NonPersist: true}
	ports := []flow.Port{{Number: 1, Interface: "nic", Link: 7}}
	testenv.Check(t, ns.Do(func() (err error) {
		w.carriers, err = netdev.OpenCarriers()
		if err := errors.Join(err, netlink.LinkAdd(tap), netlink.LinkSetUp(tap)); err != nil {
			return err
		}
		devices, _, err := findDevices(portbind.Binding{Ports: ports})
		w.cables.follow(&flow.Pipeline{Ports: ports}, devices, false, false)
		return err
	}))
	defer w.carriers.Close()
	defer tap.Fds[0].Close()
	for _, carrier := range []int{1, 0, 1} {
		testenv.Check(t, unix.IoctlSetPointerInt(int(tap.Fds[0].Fd()), unix.TUNSETCARRIER, carrier))
		w.poll()
		if failed := slices.Contains(w.cables.watcher.View().Failed, fabric.Port(1)); failed != (carrier == 0) {
			t.Fatalf("with carrier %d, the cable has failed: %t", carrier, failed)
		}
	}
}
