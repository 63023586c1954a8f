package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/ovs"
)

// partBytes is about the most text in one message, and so what a report may have to wait for.
const partBytes = 128 << 10

var errNoRules = errors.New("the agent has no rules yet")

// serveDumps answers each request with what read finds.
func (i inspection) serveDumps(ctx context.Context, read func(context.Context) ([]inspect.Entry, error)) {
	for {
		var request *api.ReadRequest
		select {
		case <-ctx.Done():
			return
		case request = <-i.reads:
		}
		entries, err := read(ctx)
		part, size := &api.Reading{Id: request.GetId()}, 0
		for _, e := range entries {
			if request.GetDifferencesOnly() && !e.State.Differs() {
				continue
			}
			part.Entries = append(part.Entries, rpc.EncodeEntry(e))
			size += len(e.Found) + len(e.Planned)
			if size > partBytes {
				i.answer(ctx, &api.AgentMessage{Kind: &api.AgentMessage_Reading{Reading: part}})
				part, size = &api.Reading{Id: request.GetId()}, 0
			}
		}
		part.Last = true
		if err != nil {
			part.Error = strings.ToValidUTF8(err.Error(), "?")
		}
		i.answer(ctx, &api.AgentMessage{Kind: &api.AgentMessage_Reading{Reading: part}})
	}
}

// intent is what a node should hold at one moment.
type intent struct {
	bridge   ovs.Bridge
	pipeline *flow.Pipeline
	wiring   wiring
	fast     *datapath.Snapshot // nil if Open vSwitch forwards alone
	repairs  []inspect.Entry
	changes  uint64
}

func (n *node) intent(pipeline *flow.Pipeline) (i intent, err error) {
	i = intent{bridge: n.Bridge, pipeline: pipeline, wiring: n.wiring, repairs: n.repairs.entries, changes: n.changes}
	if n.fast != nil && n.active != OVS {
		i.fast, err = n.fast.Snapshot(rulesFor(pipeline, n.attached), n.attached)
	}
	return i, err
}

func (r *reconciler) intent() (intent, error) {
	if r.wanted() == nil {
		return intent{}, errNoRules
	}
	// What the agent has learnt of made-up addresses and shared MACs is no damage.
	if wanted := r.claims.amend(r.wanted()); r.cables.planned != wanted {
		return r.node.intent(wanted)
	}
	// Rerouting afresh could pass a link fault by the loop, which is about to act on it.
	i, err := r.node.intent(r.cables.detoured)
	if r.node.sound {
		i.pipeline = r.node.pipeline // the bridge leaves a failed link a little later, by design
	}
	return i, err
}

// compare shows what it can of a node whose bridge cannot be read.
func (i intent) compare(ctx context.Context) []inspect.Entry {
	entries, err := i.bridge.Dump(ctx, i.wiring.named(), i.wiring.rules(i.pipeline))
	if err != nil {
		entries = []inspect.Entry{{Part: inspect.Flows, State: inspect.Missing, Planned: "all flows", Note: err.Error()}}
	}
	if i.fast != nil {
		entries = append(entries, i.fast.Entries()...)
	}
	return append(entries, i.repairs...)
}

// dump reads the bridge beside the loop, as that takes a second on a large host. If the loop has changed the
// flows meanwhile, a difference may be none, and it reads again; the last time it has the loop wait.
func (r *reconciler) dump(ctx context.Context) (entries []inspect.Entry, err error) {
	var i intent
	take := func() (err error) {
		i, err = r.intent()
		return err
	}
	for range 2 {
		if err := r.planner.inLoop(ctx, take); err != nil {
			return nil, err
		}
		entries = i.compare(ctx)
		changed := false
		if slices.ContainsFunc(entries, func(e inspect.Entry) bool { return e.State.Differs() && e.Repaired.IsZero() }) {
			err = r.planner.inLoop(ctx, func() error {
				changed = r.node.changes != i.changes
				return nil
			})
		}
		if !changed {
			return entries, err
		}
	}
	err = r.planner.inLoop(ctx, func() error {
		err := take()
		if err == nil {
			entries = i.compare(ctx)
		}
		return err
	})
	return entries, err
}

// dump reads within the loop, whose connection it needs. A switch's table is small.
func (r *remote) dump(ctx context.Context) (entries []inspect.Entry, err error) {
	err = r.planner.inLoop(ctx, func() error {
		if r.wanted() == nil {
			return errNoRules
		}
		if r.session == nil {
			return fmt.Errorf("the agent has no connection to the switch at %s", r.Remote.Target)
		}
		table, err := compileFor(r.wanted(), r.session.Ports())
		if err == nil {
			entries, err = r.session.Dump(table)
		}
		entries = append(entries, r.repairs.entries...)
		return err
	})
	return entries, err
}
