package agent

import (
	"context"
	"fmt"
	"iter"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/ovs"
)

// bridgePorts is what a node needs of its bridge's ports.
type bridgePorts interface {
	// state is what the database last said, and changed is signalled when that is something new.
	state() (*ovsdb.Bridge, error)
	changed() <-chan struct{}

	// The rest may wait for Open vSwitch, and go through [node.await].

	wire(context.Context, wiringPlan) (wiring, error)
	intact(wiring, map[fabric.Port]device) bool
	mark(state *ovsdb.Bridge, inUse map[string]string) error
}

// bridgeFlows is what a node needs of its bridge's flows. Most of it is an [ovs.FlowReconciler]'s.
type bridgeFlows interface {
	Alive() bool
	Drift() <-chan struct{}
	Cookies() []uint64
	Repairs() []inspect.Entry

	// The rest may wait for Open vSwitch, and go through [node.await].

	Install(context.Context, []ovs.Port, []flow.Rule) error
	Change(context.Context, []flow.Rule) error
	Holds(ctx context.Context, ports []ovs.Port, verify bool) bool
	Matched(context.Context, ...flow.Table) (iter.Seq2[flow.Rule, uint64], error)
	running(context.Context) (cookies []uint64, err error)
	dropCache(context.Context) error
}

// ovsBridge is a real bridge, over one connection to its database and one OpenFlow session.
type ovsBridge struct {
	*ovs.FlowReconciler
	database *ovsdb.Monitor
	config   Config
}

func openBridge(ctx context.Context, config Config) ovsBridge {
	return ovsBridge{
		FlowReconciler: config.Bridge.Keep(ctx),
		database:       ovsdb.Follow(ctx, config.Bridge.Database(), config.Bridge.Name),
		config:         config,
	}
}

func (b ovsBridge) state() (*ovsdb.Bridge, error) { return b.database.Bridge() }

func (b ovsBridge) changed() <-chan struct{} { return b.database.Changed }

func (b ovsBridge) mark(state *ovsdb.Bridge, inUse map[string]string) error {
	return b.database.Mark(state, inUse)
}

func (b ovsBridge) running(ctx context.Context) ([]uint64, error) {
	state, err := b.database.Fresh()
	if err != nil || !state.Exists {
		return nil, err
	}
	return b.Found(ctx)
}

func (b ovsBridge) dropCache(ctx context.Context) error { return b.config.Bridge.DropCache(ctx) }

// sharedWithOVN returns nil unless OVN manages the bridge.
func sharedWithOVN(bridge *ovsdb.Bridge) error {
	if !bridge.OVN {
		return nil
	}
	detail, remedy := ovsdb.OVNWarning(bridge.Name)
	return fmt.Errorf("%s: %s", detail, remedy)
}
