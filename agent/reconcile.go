package agent

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/dataplane/tunnel"
)

// reconciler brings this machine to the planner's goal. All of it belongs to the goroutine of [reconciler.run].
type reconciler struct {
	progress
	node       *node
	pending    *pendingQueue
	monitor    *monitor
	snooper    *snooper
	checkpoint *checkpointer
	cables     *cables
	claims     *claims
	tunnels    *tunnel.Set
	uses       map[flow.Key]flowUse

	meter meter

	// portEvents and cuts are signalled by [watchPorts], once linkChanges has the interface.
	portEvents, cuts chan struct{}
	linkChanges      *linkChanges
	// behind is signalled when only the fast path has followed an event, and deferred fires when the rest is due.
	behind   chan struct{}
	deferred <-chan time.Time
	// next is a goal that has come while the loop was at work on an earlier one.
	next *goal
	// openingSince is zero unless some port of bound is being opened.
	openingSince time.Time

	// watchAddresses starts to, on its first call.
	watchAddresses func()

	findDevices findFunc
	// devices are those of bound; nil once an interface has changed.
	bound        portbind.Binding
	devices      map[fabric.Port]device
	deviceFaults []portbind.Fault
}

func newReconciler(ctx context.Context, n *node, checkpoint *checkpointer, p progress) *reconciler {
	finder, dropped := &deviceFinder{}, newDropLog()
	r := &reconciler{
		progress: p, node: n, checkpoint: checkpoint, snooper: newSnooper(), cables: watchCables(ctx, n.Config),
		claims: newClaims(p.planner, dropped, checkpoint.lastLearnt()), uses: map[flow.Key]flowUse{}, findDevices: finder.find, linkChanges: &finder.changes,
		portEvents: make(chan struct{}, 1), cuts: make(chan struct{}, 1), behind: make(chan struct{}, 1),
	}
	r.tunnels = &tunnel.Set{}
	r.watchAddresses = sync.OnceFunc(func() { go watchAddresses(ctx, r.portEvents) })
	r.pending = newPendingQueue(cmp.Or(n.NewFlowRate, DefaultNewFlowRate), p.planner.wantFlow, r.snooper.hear, dropped)
	r.monitor = startMonitor(ctx, p.planner, n, dropped)
	return r
}

func (r *reconciler) close() {
	r.monitor.stop()
	r.pending.close()
	r.claims.close()
	r.cables.wire.Close()
}

// receive takes a goal from the planner.
func (r *reconciler) receive(next goal) {
	if next.generation != cmp.Or(r.next, &r.goal).generation {
		r.pending.askAgain()
	}
	r.next = &next
}

// adoptNext reports whether there was a new goal.
func (r *reconciler) adoptNext() bool {
	if r.next == nil {
		return false
	}
	r.aim(*r.next)
	r.next = nil
	return true
}

// pursue is [reconciler.reconcile], but leaves Open vSwitch for later if a new goal is urgent.
func (r *reconciler) pursue(ctx context.Context) {
	last := r.sent
	if r.adoptNext() && r.repair(last) {
		r.reconcileLater()
	} else {
		r.reconcile(ctx, false)
	}
}

// reconcile brings the node to the goal, and tells the planner where it stands. Unless verify is
// set, it trusts that what it installed is still there.
func (r *reconciler) reconcile(ctx context.Context, verify bool) {
	r.adoptNext()
	report, began := &api.Report{}, time.Now()
	err := r.goal.unreadable
	if pipeline := r.wanted(); pipeline != nil {
		next, failure := r.advance(pipeline, r.goal.byFlow, verify)
		if r.waitsForPort() && !verify {
			r.reconcileLater()
			return
		}
		err = errors.Join(err, failure)
		if next != nil {
			err = errors.Join(err, r.install(ctx, next, verify, report))
		}
	} else if err == nil {
		return
	}
	if ctx.Err() != nil {
		return
	}
	// With a newer goal, the fast path has left this one behind already.
	if err == nil && r.next == nil {
		r.checkpoint.done(r.node, r.goal.generation, r.claims.learnt)
	}
	report.EndpointsUp, report.Underlays = r.endpointsUp(), r.describeUnderlays()
	r.conclude(report, began, err)
}

// waitsForPort reports whether ovs-vswitchd is about to open a guest's port. The bridge can then be wired once, and
// the acknowledgement covers that port.
func (r *reconciler) waitsForPort() bool {
	if len(r.bound.Opening) == 0 || !r.node.flows.Alive() {
		r.openingSince = time.Time{}
		return false
	}
	if r.openingSince.IsZero() {
		r.openingSince = time.Now()
	}
	return time.Since(r.openingSince) < openingTimeout
}

// installation is a pipeline on its way to the node.
type installation struct {
	// rerouted is planned, with what the agent has learnt, and the faulty links avoided.
	planned, rerouted *flow.Pipeline
	// bridge is the state that the devices were found in.
	bridge  *ovsdb.Bridge
	bound   portbind.Binding
	devices map[fabric.Port]device
}

// advance does all for a pipeline that does not wait for Open vSwitch. It returns nil if the rest cannot be done.
func (r *reconciler) advance(pipeline *flow.Pipeline, byFlow, verify bool) (*installation, error) {
	r.checkpoint.begin(pipeline)
	r.prepareTunnels(pipeline, verify)
	bridge, err := r.node.ports.state()
	if err != nil {
		return nil, err
	}
	if err := r.bind(pipeline, bridge, verify); err != nil {
		return nil, err
	}
	r.cables.follow(pipeline, r.devices, r.node.stalled(), byFlow)
	err = errors.Join(r.pending.update(pipeline, r.devices), r.claims.update(pipeline, r.devices))
	next := &installation{planned: pipeline, rerouted: r.cables.reroute(r.claims.amend(pipeline)), bridge: bridge, bound: r.bound, devices: r.devices}
	r.node.aim(next.rerouted, next.devices)
	if r.node.advance() {
		r.reportNewEndpoints()
	}
	return next, err
}

// install does the rest, and describes the result in a report.
func (r *reconciler) install(ctx context.Context, next *installation, verify bool, report *api.Report) error {
	pipeline, devices := next.planned, next.devices
	stalled := r.node.stalled()
	err := r.node.install(ctx, next.rerouted, devices, verify)
	if err == nil {
		r.tunnels.Commit(pipeline)
	}
	r.claims.madeUp.release(next.rerouted)
	r.monitor.follow(pipeline, devices, r.node.wiring)
	if r.node.stalled() != stalled {
		r.cables.follow(pipeline, devices, !stalled, r.goal.byFlow)
	}
	deaf := r.cables.listen(devices, !r.node.wiring.userspace)
	// The ports that this has added are marked the next time, as their coming is a change of the database.
	if err := r.node.mark(next.bridge, next.bound.Ports, devices); err != nil {
		r.node.Log.Warn("cannot mark the ports", "error", err)
	}
	if err := r.snooper.tick(pipeline, devices); err != nil {
		r.node.Log.Warn("cannot ask endpoints for their groups", "error", err)
	}
	report.Datapath = string(r.node.active)
	report.Warning = r.node.warning(sharedWithOVN(next.bridge), r.portFaults(), r.tunnelFaults(pipeline, devices), deaf)
	report.Rules = uint32(len(pipeline.Rules))
	report.Memberships = r.snooper.memberships()
	for _, port := range pipeline.Ports {
		if !port.Asleep && !r.node.wiring.carries(devices[port.Number]) {
			report.PortsDown = append(report.PortsDown, uint32(port.Number))
		}
	}
	r.cables.describe(report)
	return err
}

// endpointsUp names those of the newest pipeline whose ports are up.
func (r *reconciler) endpointsUp() (names []string) {
	if r.node.newestPipeline == nil {
		return nil
	}
	for _, port := range r.node.newestPipeline.Ports {
		if port.Endpoint != "" && !port.Asleep && r.node.wiring.carries(r.node.newestDevices[port.Number]) {
			names = append(names, port.Endpoint)
		}
	}
	return names
}

// reportNewEndpoints tells the planner of ports that have come up, so that their peers get rules for them while Open
// vSwitch gets its own. The fast path must deliver to them by now: a peer sends what it has queued as soon as it has
// a reply. The report acknowledges nothing new.
func (r *reconciler) reportNewEndpoints() {
	last, up := r.health.state.Load().report, r.endpointsUp()
	// The last state's generation, or one from before a planner's restart, might pass for the goal's.
	ambiguous := r.installed.restored || r.installed.pipeline != r.goal.pipeline && r.installed.generation >= r.goal.generation
	if last == nil || ambiguous || slices.Equal(up, last.GetEndpointsUp()) {
		return
	}
	report := proto.CloneOf(last)
	report.EndpointsUp = up
	r.send(report)
	runtime.Gosched() // the stream's goroutine may have no other processor
}

// alert tells the planner of cables that have just failed, ahead of all other work.
func (r *reconciler) alert() {
	untold := func(port fabric.Port) bool { return !slices.Contains(r.sent.GetPortsDown(), uint32(port)) }
	if r.sent != nil && slices.ContainsFunc(r.cables.watcher.View().Failed, untold) {
		report := proto.CloneOf(r.sent)
		report.Miscabled, report.Stranded = nil, nil
		r.cables.describe(report)
		r.send(report)
		runtime.Gosched() // as above
	}
}

// fastReroute takes link faults to the fast path alone, so that the next one need not wait for Open vSwitch. It
// reports whether the rest can wait.
func (r *reconciler) fastReroute() bool {
	planned := r.cables.planned
	if planned == nil || len(planned.Paths) == 0 || r.node.attached == nil {
		return false
	}
	r.node.aim(r.cables.reroute(planned), r.node.newestDevices)
	return r.node.advance() && len(r.cables.stranded) == 0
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
	if errors.Join(r.pending.update(pipeline, r.devices), r.claims.update(pipeline, r.devices)) != nil {
		return false
	}
	r.node.aim(r.cables.reroute(r.claims.amend(pipeline)), r.devices)
	if !r.node.advance() {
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
		r.goal = goal{generation: last.Generation, pipeline: last.pipeline, restored: true}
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
	if received, err := receivedOn(r.bound.Ports); err == nil {
		r.planner.tell(r.meter.loads(received))
	}
}

func (r *reconciler) counters(ctx context.Context) *api.Counters {
	counters := r.node.counters(ctx)
	counters.KernelDatapath = r.node.kernelDatapath()
	for why, frames := range r.monitor.dropped.counted() {
		counters.Dropped[why.String()] += frames
	}
	received, err := receivedOn(r.bound.Ports)
	addReceived(counters, received, err)
	return counters
}
