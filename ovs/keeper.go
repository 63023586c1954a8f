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

// Keeper keeps tinyfib's flows on a bridge for as long as a process runs. A change costs it little more
// than the rules that differ, and it learns at once when ovs-vswitchd ends or someone else touches a flow.
// Only [Keeper.Alive] is safe for concurrent use.
type Keeper struct {
	bridge Bridge
	ledger ledger
	watch  *watch
	// sent is set if the bridge took all of the ledger, so that what it lacks of that is someone else's doing.
	sent    bool
	repairs []inspect.Entry
}

// Keep returns a keeper, which watches the bridge until ctx ends. The bridge need not exist yet.
func (b Bridge) Keep(ctx context.Context) *Keeper {
	return &Keeper{bridge: b, ledger: newLedger(), watch: startWatch(ctx, b)}
}

// Disturbed is signalled when it is time to call [Keeper.Holds], and when [Keeper.Alive] has changed.
func (k *Keeper) Disturbed() <-chan struct{} { return k.watch.disturbed }

// Alive reports whether ovs-vswitchd serves the bridge. Its end shows at once, and a hang after ten seconds.
func (k *Keeper) Alive() bool { return k.watch.alive.Load() }

// Reach returns why ovs-vswitchd does not serve the bridge, without waiting for the watch to try again.
func (k *Keeper) Reach() error {
	if k.watch.hung.Load() {
		return errors.New("ovs-vswitchd does not answer")
	}
	return k.watch.connect()
}

// Install makes tinyfib's flows on the bridge equal to some rules, in one atomic bundle that holds only the
// difference, and what others have changed. After an error the bridge has the flows that it had before. It
// refuses if the number of one of the ports is another interface's.
func (k *Keeper) Install(ctx context.Context, ports []Port, rules []flow.Rule) (err error) {
	if err := k.Reach(); err != nil {
		return err
	}
	tainted, unseen := k.watch.reset(), k.watch.unseen.Swap(false)
	defer func() {
		if err != nil {
			k.watch.fail(tainted)
			k.watch.unseen.CompareAndSwap(false, unseen)
		}
	}()
	if err := k.bridge.openFlow(ctx, func(c connection) error { return c.checkNumbers(ports) }); err != nil {
		return err
	}
	stale, fresh := k.ledger.update(rules)
	sent := k.sent
	k.sent = false
	have, err := k.bridge.packets(ctx)
	if err != nil {
		return err
	}
	gone, come := k.ledger.differences(slices.Collect(maps.Keys(have)))
	// Cookies show what is missing. Whether a flow under one is still what it was, only its text does.
	var texts difference
	if unseen && len(gone) < len(have) || sent && len(tainted) > 0 {
		texts, _ = k.bridge.compare(ctx, k.ledger.flowSet) // a flow that ovs-ofctl cannot read must not hold up new rules; a dump says why
	}
	var damage []inspect.Entry
	if sent {
		damage = k.ledger.damage(texts, come, slices.Concat(stale, fresh))
	}
	altered := texts.audit(tainted)
	for cookie := range have {
		if _, wanted := k.ledger.rules[cookie]; wanted && tainted[cookie] {
			gone, come = append(gone, cookie), append(come, cookie)
		} else if altered[cookie] {
			come = append(come, cookie)
		}
	}
	k.watch.expect(gone, come)
	if err = k.bridge.change(ctx, gone, come, k.ledger.flowSet, k.ledger.fragments); err == nil {
		k.sent, k.repairs = true, append(k.repairs, damage...)
	}
	return err
}

// Repairs returns what [Keeper.Install] has found changed by others, and has put right, since the last call.
func (k *Keeper) Repairs() []inspect.Entry {
	repairs := k.repairs
	k.repairs = nil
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

// Change is a faster [Keeper.Install], for when [Keeper.Holds].
func (k *Keeper) Change(ctx context.Context, rules []flow.Rule) error {
	shown := k.ledger.fragments
	gone, come := k.ledger.update(rules)
	k.watch.expect(gone, come)
	err := k.bridge.change(ctx, gone, come, k.ledger.flowSet, k.ledger.fragments && !shown)
	if k.sent = k.sent && err == nil; err != nil {
		k.watch.fail(nil)
	}
	return err
}

// Holds reports whether the bridge has the last rules. It asks the bridge, for its ports and a count of
// its flows, only if there is cause for doubt or thorough is set.
func (k *Keeper) Holds(ctx context.Context, ports []Port, thorough bool) bool {
	lost, doubt := k.watch.take()
	if !lost && (doubt || thorough) && !k.bridge.holds(ctx, ports, k.ledger.flowSet) {
		k.watch.fail(nil)
		return false
	}
	return !lost
}

// Matched returns the last rules, of some tables or else of all, each with the number of frames that it has
// matched. Open vSwitch brings these up to date about twice a second.
func (k *Keeper) Matched(ctx context.Context, tables ...flow.Table) (iter.Seq2[flow.Rule, uint64], error) {
	packets, err := k.bridge.packets(ctx, tables...)
	return func(yield func(flow.Rule, uint64) bool) {
		for cookie, rule := range k.ledger.rules {
			if (tables == nil || slices.Contains(tables, rule.Table)) && !yield(rule, packets[cookie]) {
				return
			}
		}
	}, err
}

// Cookies returns those of the last rules.
func (k *Keeper) Cookies() []uint64 { return slices.Collect(maps.Keys(k.ledger.rules)) }

// Found returns the cookies of the flows that tinyfib has on the bridge, whichever process put them there.
func (k *Keeper) Found(ctx context.Context) ([]uint64, error) {
	have, err := k.bridge.packets(ctx)
	return slices.Collect(maps.Keys(have)), err
}
