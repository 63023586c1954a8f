package agent

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/dataplane/tunnel"
	"github.com/tinyfib/tinyfib/internal/linux/guard"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// Cleanup removes all that an agent with this Bridge, PinDir and StateDir has installed, and so ends the
// node's forwarding. It refuses while an agent runs on that state, and changes nothing unless Open vSwitch
// is running. It can be repeated.
func Cleanup(ctx context.Context, config Config) error {
	if err := validateBridge(config.Bridge); err != nil {
		return err
	}
	var files *stateFiles
	if config.StateDir != "" {
		var err error
		files, err = openState(config.StateDir, config.Bridge.Name)
		if err != nil {
			return err
		}
		defer files.close()
	}
	if err := config.Bridge.Leave(ctx); err != nil {
		return err
	}
	unpinned := datapath.Remove(config.PinDir)
	_, _, companions := setCompanions(nil, wiring{}, nil)
	_, stuck, devices := findDevices(portbind.Binding{}) // removes the agent's port and the inner interfaces, and wakes the links
	tunnels := tunnel.Remove(guardOf(config))
	if err := errors.Join(unpinned, companions, devices, tunnels, portbind.Join(stuck), removeGuard(guardOf(config))); err != nil {
		return fmt.Errorf("%w\nFix that, and clean up again", err)
	}
	if files == nil {
		return nil
	}
	err := files.remove()
	_ = os.Remove(config.StateDir) // fails, as it should, if it has others' files
	return err
}

// removeGuard gives the ports back to the node's stack. Those that the CNI plugin has made were never the stack's.
func removeGuard(g guard.Guard) error {
	for _, index := range g.Indexes() {
		link, gone := netlink.LinkByIndex(index)
		if gone != nil || netdev.WasMadeForAContainer(link) {
			continue
		}
		if err := netdev.Rejoin(link.Attrs().Name); err != nil {
			return err
		}
	}
	return g.Remove()
}
