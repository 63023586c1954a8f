package agent

import (
	"cmp"
	"context"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

func runLocal(ctx context.Context, config Config, planner *plannerClient, v *health) error {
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
	go planner.run(ctx)
	portEvents, cuts, cables := make(chan struct{}, 1), make(chan struct{}, 1), watchCables(ctx, config)
	defer cables.wire.Close()
	go watchPorts(ctx, cables, portEvents, cuts)

	r := reconciler{progress: progress{planner: planner, health: v}, node: n, snooper: newSnooper(), checkpoint: checkpoint, cables: cables, claims: claims{tell: planner.claim}, uses: map[flow.Key]flowUse{}}
	defer r.claims.close()
	r.pending = newPendingQueue(cmp.Or(config.NewFlowRate, DefaultNewFlowRate), planner.wantFlow, r.snooper.hear)
	defer r.pending.close()
	r.monitor = startMonitor(ctx, planner, n, r.pending)
	defer r.monitor.stop()
	v.count = func() *api.Counters { return r.counters(ctx) }
	go planner.serveDumps(ctx, r.dump)
	go planner.serveLiveTraces(ctx, n.describeForTrace)
	check, sweep := time.NewTimer(checkInterval), time.NewTimer(retryInterval)
	loads := time.Tick(loadInterval)
	// What need not be done to get around a failure waits until that is over.
	var deferred <-chan time.Time
	later := func() {
		if deferred == nil {
			deferred = time.After(rerouteDelay)
		}
	}
	for hurried := (time.Time{}); ; {
		v.beat()
		select {
		case <-ctx.Done():
			if deferred != nil {
				// Open vSwitch must not stay behind the fast path.
				last, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastChangeTimeout)
				defer cancel()
				r.reconcile(last, false)
			}
			return nil
		case next := <-planner.goals:
			if next.generation != r.goal.generation {
				r.pending.askAgain()
			}
			last := r.sent
			r.aim(next)
			if r.repair(last) {
				later()
			} else {
				r.reconcile(ctx, false)
			}
		case <-cuts:
			later()
		case <-portEvents:
			r.devices = nil
			r.alert()
			r.detour()
			r.reconcile(ctx, false)
		case <-cables.watcher.Changed():
			r.alert()
			if !r.detour() {
				r.reconcile(ctx, false)
			} else {
				later()
			}
		case <-deferred:
			deferred, r.devices = nil, nil
			r.reconcile(ctx, false)
		case cables.told = <-planner.linkFaults:
			r.reconcile(ctx, false)
		case <-n.database.Changed:
			r.reconcile(ctx, false)
		case <-n.flows.Drift():
			r.reconcile(ctx, false)
		case <-checkpoint.restoreDue:
			r.restore(ctx)
		case <-checkpoint.saveDue:
			checkpoint.save(n)
			continue
		case <-r.snooper.changed:
			r.reconcile(ctx, false)
		case <-r.snooper.due:
			r.reconcile(ctx, false)
		case <-check.C:
			r.reconcile(ctx, true)
			check.Reset(checkInterval)
		case <-planner.countersWanted:
			replace(planner.counters, r.counters(ctx))
			continue
		case task := <-planner.tasks:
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
}

// watchPorts signals each change to the node's interfaces, and each time that it may have missed one. A cable
// without a carrier is a cut, which the watcher has been told of.
func watchPorts(ctx context.Context, cables *cables, events, cuts chan struct{}) {
	for ctx.Err() == nil {
		updates, done := make(chan netlink.LinkUpdate), make(chan struct{})
		stop := context.AfterFunc(ctx, func() { close(done) })
		if netlink.LinkSubscribe(updates, done) == nil {
			for update := range updates {
				if up := update.Header.Type == unix.RTM_NEWLINK && isUp(update.Link); cables.noteCarrier(update.Attrs().Index, up) && !up {
					signal(cuts)
				} else {
					signal(events)
				}
			}
		}
		if stop() {
			close(done)
		}
		cables.forgetCarriers()
		sleep(ctx, retryInterval)
		signal(events)
	}
}
