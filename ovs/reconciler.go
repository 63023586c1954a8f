package ovs

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"os"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// FlowReconciler keeps tinyfib's flows on a bridge for as long as a process runs. A change costs it little more
// than the rules that differ, and it learns at once when ovs-vswitchd ends or someone else touches a flow.
// It does all that over one OpenFlow session.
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
func (r *FlowReconciler) Alive() bool {
	_, alive := r.watch.current()
	return alive
}

// Reach returns why ovs-vswitchd does not serve the bridge, without waiting for the watch to try again.
func (r *FlowReconciler) Reach() error {
	_, err := r.watch.reach(context.Background())
	return err
}

// use calls f with the session. If ctx ends first, so does the session, as f may have left a bundle open.
func (r *FlowReconciler) use(ctx context.Context, f func(session) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s, err := r.watch.reach(ctx)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, s.Close)()
	err = f(s)
	switch {
	case err == nil || s.Err() == nil:
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(s.Err(), os.ErrDeadlineExceeded):
		return errHung
	}
	return fmt.Errorf("ovs-vswitchd does not serve bridge %s: %w", r.bridge.Name, err)
}

// Install makes tinyfib's flows on the bridge equal to some rules, in one atomic bundle that holds only the
// difference, and what others have changed. After an error the bridge has the flows that it had before. It
// refuses if the number of one of the ports is another interface's.
func (r *FlowReconciler) Install(ctx context.Context, ports []Port, rules []flow.Rule) error {
	return r.use(ctx, func(s session) error { return r.install(ctx, s, ports, rules) })
}

func (r *FlowReconciler) install(ctx context.Context, s session, ports []Port, rules []flow.Rule) (err error) {
	tainted, unseen := r.watch.reset(), r.watch.unseen.Swap(false)
	defer func() {
		if err != nil {
			r.watch.fail(tainted)
			r.watch.unseen.CompareAndSwap(false, unseen)
		}
	}()
	if err := s.checkNumbers(ports); err != nil {
		return err
	}
	stale, fresh := r.cache.update(rules)
	sent := r.sent
	r.sent = false
	have, err := s.packets()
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
	if r.cache.fragments {
		if err := r.bridge.showFragments(ctx, s); err != nil {
			return err
		}
	}
	if err := s.change(gone, come, r.cache.flowSet); err != nil {
		return err
	}
	r.sent = true
	r.repairs = append(r.repairs, damage...)
	return nil
}

// Repairs returns what [FlowReconciler.Install] has found changed by others, and has put right, since the last call.
func (r *FlowReconciler) Repairs() []inspect.Entry {
	repairs := r.repairs
	r.repairs = nil
	return repairs
}

// Change is a faster [FlowReconciler.Install], for when [FlowReconciler.Holds].
func (r *FlowReconciler) Change(ctx context.Context, rules []flow.Rule) error {
	shown := r.cache.fragments
	gone, come := r.cache.update(rules)
	err := r.use(ctx, func(s session) error {
		if r.cache.fragments && !shown {
			if err := r.bridge.showFragments(ctx, s); err != nil {
				return err
			}
		}
		return s.change(gone, come, r.cache.flowSet)
	})
	if err != nil {
		r.sent = false
		r.watch.fail(nil)
	}
	return err
}

// Holds reports whether the bridge has the last rules. It asks the bridge, for its ports and a count of
// its flows, only if there is cause for doubt or verify is set.
func (r *FlowReconciler) Holds(ctx context.Context, ports []Port, verify bool) bool {
	lost, doubt := r.watch.take()
	if lost || !doubt && !verify {
		return !lost
	}
	err := r.use(ctx, func(s session) error {
		if err := s.check(ports, r.cache.flowSet); err != nil || !r.cache.fragments {
			return err
		}
		return r.bridge.showFragments(ctx, s)
	})
	if err != nil {
		r.watch.fail(nil)
	}
	return err == nil
}

// SendsTo reports whether a flow of any owner may send frames to a port number.
func (r *FlowReconciler) SendsTo(ctx context.Context, number fabric.Port) bool {
	return r.use(ctx, func(s session) error { return s.checkUnused(number) }) != nil
}

func (r *FlowReconciler) packets(ctx context.Context, tables ...flow.Table) (packets map[uint64]uint64, err error) {
	err = r.use(ctx, func(s session) (err error) {
		packets, err = s.packets(tables...)
		return err
	})
	return packets, err
}

// Matched returns the last rules, of some tables or else of all, each with the number of frames that it has
// matched. Open vSwitch brings these up to date about twice a second.
func (r *FlowReconciler) Matched(ctx context.Context, tables ...flow.Table) (iter.Seq2[flow.Rule, uint64], error) {
	packets, err := r.packets(ctx, tables...)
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
	have, err := r.packets(ctx)
	return slices.Collect(maps.Keys(have)), err
}
