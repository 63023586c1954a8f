package agent

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

type reconciler struct {
	progress
	node       *node
	pending    *pendingQueue
	monitor    *monitor
	snooper    *snooper
	checkpoint *checkpointer
	cables     *cables
	claims     claims
	uses       map[flow.Key]flowUse

	// devices are those of bound; nil once an interface has changed.
	bound   binding
	devices map[fabric.Port]device

	meter meter

	// up names the endpoints whose ports are.
	up []string
}

// reconcile brings the node to the goal, and tells the planner where it stands. Unless verify is
// set, it trusts that what it installed is still there.
func (r *reconciler) reconcile(ctx context.Context, verify bool) {
	report, began := &api.Report{}, time.Now()
	err := r.goal.unreadable
	if pipeline := r.wanted(); pipeline != nil {
		r.checkpoint.begin(pipeline)
		err = errors.Join(err, r.install(ctx, pipeline, verify, report))
	} else if err == nil {
		return
	}
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		r.checkpoint.done(r.node, r.goal.generation)
	}
	report.EndpointsUp = r.up
	r.conclude(report, began, err)
}

func (r *reconciler) install(ctx context.Context, pipeline *flow.Pipeline, verify bool, report *api.Report) error {
	bridge, err := r.node.database.Bridge()
	if err != nil {
		return err
	}
	bound := bind(pipeline, bridge, r.node.devices)
	if r.devices == nil || verify || !bound.equal(r.bound) {
		r.bound = bound
		r.devices, err = bound.findDevices()
		if err != nil {
			r.devices = nil
			return fmt.Errorf("find the node's interfaces: %w", err)
		}
	}
	devices, stalled := r.devices, r.node.stalled()
	r.cables.follow(pipeline.Ports, devices, stalled, r.goal.byFlow)
	err = errors.Join(r.pending.update(pipeline, devices), r.claims.update(pipeline, devices), r.node.install(ctx, r.cables.reroute(pipeline), devices, verify))
	r.monitor.follow(pipeline, devices, r.node.wiring)
	if r.node.stalled() != stalled {
		r.cables.follow(pipeline.Ports, devices, !stalled, r.goal.byFlow)
	}
	deaf := r.cables.listen(devices, !r.node.wiring.userspace)
	// The ports that this has added are marked the next time, as their coming is a change of the database.
	if err := r.node.mark(bridge, bound.ports, devices); err != nil {
		r.node.Log.Warn("cannot mark the ports", "error", err)
	}
	report.Datapath, report.Warning, report.Rules = string(r.node.active), r.node.warning(bound.refused, deaf), uint32(len(pipeline.Rules))
	if err := r.snooper.tick(pipeline, devices); err != nil {
		r.node.Log.Warn("cannot ask endpoints for their groups", "error", err)
	}
	report.Memberships, r.up = r.snooper.memberships(), nil
	for _, port := range pipeline.Ports {
		switch _, wired := r.node.wiring.numbers[port.Number]; {
		case port.Asleep:
		case !devices[port.Number].up || !wired && err == nil:
			report.PortsDown = append(report.PortsDown, uint32(port.Number))
		case port.Endpoint != "":
			r.up = append(r.up, port.Endpoint)
		}
	}
	r.cables.describe(report)
	return err
}

// alert tells the planner of cables that have just failed, ahead of all other work.
func (r *reconciler) alert() {
	if r.sent != nil && slices.ContainsFunc(r.cables.watcher.View().Failed, func(port fabric.Port) bool { return !slices.Contains(r.sent.GetPortsDown(), uint32(port)) }) {
		report := proto.CloneOf(r.sent)
		report.Miscabled, report.Stranded = nil, nil
		r.cables.describe(report)
		r.send(report)
		runtime.Gosched() // the stream's goroutine may have no other processor
	}
}

// detour takes news of links to the fast path alone, so that the next news need not wait for Open vSwitch. It
// reports whether the rest can wait.
func (r *reconciler) detour() bool {
	planned := r.cables.planned
	if planned == nil || len(planned.Paths) == 0 || r.node.attached == nil {
		return false
	}
	return r.node.updateFastPath(r.cables.reroute(planned)) && len(r.cables.stranded) == 0
}

// repair takes an urgent change of the rules for flows to the fast path alone, and adds that to the last report. It
// reports whether the rest can wait.
func (r *reconciler) repair(last *api.Report) bool {
	pipeline, planned := r.goal.pipeline, r.installed.pipeline
	sound := last != nil && last.GetError() == "" && planned != nil && r.devices != nil && r.node.attached != nil
	if !r.goal.urgent || !sound || pipeline == nil || !slices.Equal(pipeline.Ports, planned.Ports) {
		return false
	}
	r.checkpoint.begin(pipeline)
	if r.pending.update(pipeline, r.devices) != nil || !r.node.updateFastPath(r.cables.reroute(pipeline)) {
		return false
	}
	report := proto.CloneOf(last)
	report.FastRevision = r.goal.revision
	r.send(report)
	return true
}

// restore makes the last state the goal, if that is safe.
func (r *reconciler) restore(ctx context.Context) {
	last := r.checkpoint.restore(ctx, r.node)
	if last == nil {
		return
	}
	r.node.Log.Info("no planner has sent rules, so installing the last state", "generation", last.Generation)
	if r.goal.unreadable != nil {
		r.installed.pipeline = last.pipeline // and the planner is still told why
	} else {
		r.goal, r.restored = goal{generation: last.Generation, pipeline: last.pipeline}, true
	}
	r.reconcile(ctx, false)
}

// sweep reports the flows that have gone idle, and returns when to look again.
func (r *reconciler) sweep(ctx context.Context) time.Duration {
	timeout := r.installed.idleTimeout
	if timeout == 0 || !r.node.sound {
		return retryInterval
	}
	idle, err := r.node.idleFlows(ctx, r.uses, timeout)
	if err != nil && ctx.Err() == nil {
		r.node.Log.Warn("cannot tell which flows are idle", "error", err)
	}
	for _, key := range idle {
		r.planner.idleFlow(key)
		delete(r.uses, key) // should the rule stay, or come back at once, it starts afresh
	}
	return min(timeout/sweepsPerTimeout, 2*checkInterval)
}

func (r *reconciler) measure() {
	if !r.goal.measure {
		r.meter = meter{}
		return
	}
	if received, err := receivedOn(r.bound.ports); err == nil {
		r.planner.tell(r.meter.loads(received))
	}
}

func (r *reconciler) counters(ctx context.Context) *api.Counters {
	counters := r.node.counters(ctx)
	counters.KernelDatapath = r.node.kernelDatapath()
	for why, frames := range r.pending.drops() {
		if frames > 0 {
			counters.Dropped[why.String()] += frames
		}
	}
	received, err := receivedOn(r.bound.ports)
	addReceived(counters, received, err)
	return counters
}
