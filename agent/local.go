package agent

import (
	"cmp"
	"context"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/dataplane/tunnel"
)

func runLocal(ctx context.Context, config Config, planner *plannerClient, h *health) error {
	n, err := openNode(config)
	if err != nil {
		return err
	}
	defer n.close()
	checkpoint, err := openCheckpointer(config)
	if err != nil {
		return err
	}
	defer checkpoint.close(n)
	r := newReconciler(ctx, n, checkpoint, progress{planner: planner, health: h})
	defer r.close()
	r.findDevices = guardEarly(guardOf(config), spareLifeline(config.Planner, r.findDevices))
	r.tunnels = tunnel.NewSet(guardOf(config))
	h.count = func() *api.Counters { return r.counters(ctx) }
	go planner.run(ctx)
	go watchPorts(ctx, r.cables, r.linkChanges, r.portEvents, r.cuts)
	go watchLimits(ctx, r.linkChanges, r.portEvents)
	go planner.serveDumps(ctx, r.dump)
	go planner.serveLiveTraces(ctx, n.describeForTrace)
	go planner.serveSurveys(ctx, n.describeForSurvey)
	r.run(ctx)
	return nil
}

// run is the node's loop. It returns once stop has ended.
func (r *reconciler) run(stop context.Context) {
	// Work that is under way, and the last change, get a little longer.
	ctx, cancel := context.WithCancel(context.WithoutCancel(stop))
	defer cancel()
	defer context.AfterFunc(stop, func() { time.AfterFunc(lastChangeTimeout, cancel) })()
	r.node.await = r.await
	check, sweep := time.NewTimer(checkInterval), time.NewTimer(retryInterval)
	loads := time.Tick(loadInterval)
	var hurried time.Time
	for stop.Err() == nil {
		r.health.beat()
		select {
		case <-stop.Done():
		case next := <-r.planner.goals:
			r.receive(next)
			r.pursue(ctx)
		case <-r.behind:
			r.pursue(ctx)
		case <-r.cuts:
			r.reconcileLater()
		case <-r.portEvents:
			r.devices = nil
			r.alert()
			r.fastReroute()
			r.reconcile(ctx, false)
		case <-r.cables.watcher.Changed():
			r.alert()
			if r.fastReroute() {
				r.reconcileLater()
			} else {
				r.reconcile(ctx, false)
			}
		case <-r.deferred:
			r.deferred, r.devices = nil, nil
			r.reconcile(ctx, false)
		case r.cables.told = <-r.planner.linkFaults:
			r.reconcile(ctx, false)
		case <-r.node.ports.changed():
			r.reconcile(ctx, false)
		case <-r.node.flows.Drift():
			r.reconcile(ctx, false)
		case <-r.claims.changed:
			r.reconcile(ctx, false)
		case <-r.snooper.changed:
			r.reconcile(ctx, false)
		case <-r.snooper.due:
			r.reconcile(ctx, false)
		case <-check.C:
			r.reconcile(ctx, true)
			check.Reset(checkInterval)
		case <-r.checkpoint.restoreDue:
			r.restore(ctx)
		case <-r.checkpoint.saveDue:
			r.checkpoint.save(r.node)
			continue
		case <-r.planner.countersWanted:
			replace(r.planner.counters, r.counters(ctx))
			continue
		case task := <-r.planner.tasks:
			task()
			continue
		case <-loads:
			r.measure()
			continue
		case <-sweep.C:
			sweep.Reset(r.sweep(ctx))
			continue
		}
		// Events may come more often than the retries are due.
		if failing := r.sent.GetError() != ""; failing && time.Since(hurried) > retryInterval {
			hurried = time.Now()
			check.Reset(retryInterval)
		}
	}
	// Open vSwitch must not stay behind the fast path.
	if r.deferred != nil || len(r.behind) > 0 {
		waitsForPort := !r.openingSince.IsZero()
		r.reconcile(ctx, waitsForPort) // verifying does not wait
	}
}

// reconcileLater is for what need not be done to get around a failure, and so waits until that is over.
func (r *reconciler) reconcileLater() {
	if r.deferred == nil {
		r.deferred = time.After(rerouteDelay)
	}
}

// await runs a call to Open vSwitch, which may be busy or frozen. Meanwhile the fast path follows all that happens,
// and the rest of the node catches up afterwards.
func (r *reconciler) await(call func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		call()
	}()
	for r.node.attached != nil {
		select {
		case <-done:
			return
		case next := <-r.planner.goals:
			r.receive(next)
		case <-r.portEvents:
			r.devices = nil
		case <-r.node.ports.changed():
		case <-r.cables.watcher.Changed():
		case r.cables.told = <-r.planner.linkFaults:
		}
		signal(r.behind)
		r.alert()
		newest := cmp.Or(r.next, &r.goal)
		if pipeline := cmp.Or(newest.pipeline, r.wanted()); pipeline != nil {
			_, _ = r.advance(pipeline, newest.byFlow, false) // catching up meets any error again, and reports it
		}
	}
	<-done
}
