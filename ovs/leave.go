package ovs

import (
	"context"
	"errors"
	"strconv"

	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// Leave removes tinyfib's flows, ports, marks and settings from the bridge, and then the bridge if tinyfib
// made it and no one else has a port or a flow there. It changes nothing unless Open vSwitch is running.
func (b Bridge) Leave(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	monitor := ovsdb.Follow(ctx, b.Database(), b.Name)
	state, err := monitor.Fresh()
	if err != nil || !state.Exists {
		return err
	}
	if err := state.Usable(); err != nil {
		return err
	}
	if err := b.Keep(ctx).Install(ctx, nil, nil); err != nil {
		return err
	}
	if _, err := b.SetPorts(ctx, nil); err != nil {
		return err
	}
	flows := 0
	err = b.openFlow(ctx, func(s session) (err error) {
		// An agent that was killed may have left these.
		if b.ownsMisses(ctx, s) {
			_ = b.setMisses(ctx, dropOnMiss) // a bridge that refuses has refused the tap too
		}
		if err := s.removeTap(); err != nil && !errors.As(err, new(ofp.Refusal)) { // a datapath without meters has had no tap
			return err
		}
		flows, err = s.countFlows(0, ofp.None)
		if err != nil {
			return err
		}
		if mode, notSet := strconv.ParseUint(state.ExternalIDs[ovsdb.FragmentsKey], 10, 2); notSet == nil {
			err = s.setFragments(fragmentMode(mode))
		}
		return err
	})
	if err != nil {
		return err
	}
	state, err = monitor.Fresh()
	if err != nil {
		return err
	}
	if state.ExternalIDs[ovsdb.MadeKey] != "" && flows+len(state.Interfaces) == 0 {
		_, err = b.run(ctx, nil, "ovs-vsctl", "--if-exists", "del-br", b.Name)
		return err
	}
	if _, err := monitor.Ensure(ctx, false, 0); err != nil {
		return err
	}
	if err := monitor.Mark(state, nil); err != nil {
		return err
	}
	_, err = b.run(ctx, nil, "ovs-vsctl", "remove", "Bridge", b.Name, "external_ids", ovsdb.FragmentsKey, ovsdb.MadeKey)
	return err
}
