package ovs

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// FlowReconciler keeps tinyfib's flows on a bridge for as long as a process runs. A change costs it little more
// than the rules that differ, and it learns at once when ovs-vswitchd ends or someone else touches a flow.
// Only [FlowReconciler.Alive] is safe for concurrent use.
type FlowReconciler struct {
	bridge Bridge
	cache  flowCache
	watch  *watch
	// sent is set if the bridge took all of the cache, so that what it lacks of that is someone else's doing.
	sent    bool
	repairs []inspect.Entry
}

// Keeper is the earlier name of [FlowReconciler].
type Keeper = FlowReconciler

// Keep returns a flow reconciler, which watches the bridge until ctx ends. The bridge need not exist yet.
func (b Bridge) Keep(ctx context.Context) *FlowReconciler {
	return &FlowReconciler{bridge: b, cache: newFlowCache(), watch: startWatch(ctx, b)}
}

// Drift is signalled when it is time to call [FlowReconciler.Holds], and when [FlowReconciler.Alive] has changed.
func (r *FlowReconciler) Drift() <-chan struct{} { return r.watch.drift }

// Disturbed is the earlier name of [FlowReconciler.Drift].
func (r *FlowReconciler) Disturbed() <-chan struct{} { return r.Drift() }

// Alive reports whether ovs-vswitchd serves the bridge. Its end shows at once, and a hang after ten seconds.
func (r *FlowReconciler) Alive() bool { return r.watch.alive.Load() }

// Reach returns why ovs-vswitchd does not serve the bridge, without waiting for the watch to try again.
func (r *FlowReconciler) Reach() error {
	if r.watch.hung.Load() {
		return errors.New("ovs-vswitchd does not answer")
	}
	return r.watch.connect()
}

// Install makes tinyfib's flows on the bridge equal to some rules, in one atomic bundle that holds only the
// difference, and what others have changed. After an error the bridge has the flows that it had before. It
// refuses if the number of one of the ports is another interface's.
func (r *FlowReconciler) Install(ctx context.Context, ports []Port, rules []flow.Rule) (err error) {
	if err := r.Reach(); err != nil {
		return err
	}
	tainted, unseen := r.watch.reset(), r.watch.unseen.Swap(false)
	defer func() {
		if err != nil {
			r.watch.fail(tainted)
			r.watch.unseen.CompareAndSwap(false, unseen)
		}
	}()
	if err := r.bridge.openFlow(ctx, func(c connection) error { return c.checkNumbers(ports) }); err != nil {
		return err
	}
	stale, fresh := r.cache.update(rules)
	sent := r.sent
	r.sent = false
	have, err := r.bridge.packets(ctx)
	if err != nil {
		return err
	}
	gone, come := r.cache.differences(slices.Collect(maps.Keys(have)))
	// Cookies show what is missing. Whether a flow under one is still what it was, only its text does.
	var texts difference
	if unseen && len(gone) < len(have) || sent && len(tainted) > 0 {
		texts, _ = r.bridge.compare(ctx, r.cache.flowSet) // a flow that ovs-ofctl cannot read must not hold up new rules; a dump says why
	}
	var damage []inspect.Entry
	if sent {
		damage = r.cache.damage(texts, come, slices.Concat(stale, fresh))
	}
	altered := texts.audit(tainted)
	for cookie := range have {
		if _, wanted := r.cache.rules[cookie]; wanted && tainted[cookie] {
			gone, come = append(gone, cookie), append(come, cookie)
		} else if altered[cookie] {
			come = append(come, cookie)
		}
	}
	r.watch.expect(gone, come)
	if err = r.bridge.change(ctx, gone, come, r.cache.flowSet, r.cache.fragments); err == nil {
		r.sent, r.repairs = true, append(r.repairs, damage...)
	}
	return err
}

// Repairs returns what [FlowReconciler.Install] has found changed by others, and has put right, since the last call.
func (r *FlowReconciler) Repairs() []inspect.Entry {
	repairs := r.repairs
	r.repairs = nil
	return repairs
}

func (c connection) checkNumbers(ports []Port) error {
	numbers, err := c.portNumbers()
	names := map[uint32]string{}
	for name, number := range numbers {
		names[number] = name
	}
	for _, port := range ports {
		if name, taken := names[uint32(port.Number)]; taken && name != port.Interface {
			return fmt.Errorf("port %d has just gone from %s to %s", port.Number, port.Interface, name)
		}
	}
	return err
}

// Change is a faster [FlowReconciler.Install], for when [FlowReconciler.Holds].
func (r *FlowReconciler) Change(ctx context.Context, rules []flow.Rule) error {
	shown := r.cache.fragments
	gone, come := r.cache.update(rules)
	r.watch.expect(gone, come)
	err := r.bridge.change(ctx, gone, come, r.cache.flowSet, r.cache.fragments && !shown)
	if r.sent = r.sent && err == nil; err != nil {
		r.watch.fail(nil)
	}
	return err
}

// Holds reports whether the bridge has the last rules. It asks the bridge, for its ports and a count of
// its flows, only if there is cause for doubt or verify is set.
func (r *FlowReconciler) Holds(ctx context.Context, ports []Port, verify bool) bool {
	lost, doubt := r.watch.take()
	if !lost && (doubt || verify) && !r.bridge.holds(ctx, ports, r.cache.flowSet) {
		r.watch.fail(nil)
		return false
	}
	return !lost
}

// Matched returns the last rules, of some tables or else of all, each with the number of frames that it has
// matched. Open vSwitch brings these up to date about twice a second.
func (r *FlowReconciler) Matched(ctx context.Context, tables ...flow.Table) (iter.Seq2[flow.Rule, uint64], error) {
	packets, err := r.bridge.packets(ctx, tables...)
	return func(yield func(flow.Rule, uint64) bool) {
		for cookie, rule := range r.cache.rules {
			if (tables == nil || slices.Contains(tables, rule.Table)) && !yield(rule, packets[cookie]) {
				return
			}
		}
	}, err
}

// Cookies returns those of the last rules.
func (r *FlowReconciler) Cookies() []uint64 { return slices.Collect(maps.Keys(r.cache.rules)) }

// Found returns the cookies of the flows that tinyfib has on the bridge, whichever process put them there.
func (r *FlowReconciler) Found(ctx context.Context) ([]uint64, error) {
	have, err := r.bridge.packets(ctx)
	return slices.Collect(maps.Keys(have)), err
}
