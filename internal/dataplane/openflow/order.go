package openflow

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// This file orders a change for a switch that has no bundles. A frame is treated rightly if it is treated as by the
// old table or as by the new one.
//
// Given room, it is enough to add from the highest priority down, and then delete from the lowest up. A new rule
// that wins has every higher new rule above it, so it also wins in the new table, and likewise for an old one.
// Without room, some deletions must come earlier. Each of those is checked against all frames that it concerns.

// step is one flow-mod.
type step struct {
	command ofp.Command
	slot
	actions actions
	// early marks a deletion that only a full table made necessary. The rule's frames may go wrong for a while.
	early bool
}

// rule is an entry of the old table, the new one, or both.
type rule struct {
	slot
	actions               actions
	inOld, inNew, present bool
	// replaces is the old rule in a new rule's slot, and replacement the reverse.
	replaces, replacement *rule
	// busy is set while a way to its step is sought.
	busy bool
}

func (r *rule) adding() bool   { return r.inNew && !r.present }
func (r *rule) deleting() bool { return !r.inNew && r.present && r.replacement == nil }

// effort bounds the search, in comparisons of two matches. Past it, rules are deleted early.
const effort = 100_000_000

type orderer struct {
	// rules is in order of priority.
	rules []*rule
	// free is the table's empty slots, and wanted those that additions have yet to take.
	free, wanted int
	effort       int
	steps        []step
	// trail is the rules whose steps have been taken on trial.
	trail []*rule
}

// order returns steps from one table to another, such that the table never grows beyond room, which the new one
// must fit. Every frame is treated rightly after each step, unless it matches a rule that was deleted early.
func order(from, to entries, room int) []step {
	o := orderer{free: room - len(from), effort: effort}
	for at, list := range from {
		next, stays := to[at]
		old := &rule{slot: at, actions: list, inOld: true, inNew: stays && next == list, present: true}
		o.rules = append(o.rules, old)
		if stays && next != list {
			old.replacement = &rule{slot: at, actions: next, inNew: true, replaces: old}
			o.rules = append(o.rules, old.replacement)
		}
	}
	for at, list := range to {
		if _, was := from[at]; !was {
			o.rules = append(o.rules, &rule{slot: at, actions: list, inNew: true})
			o.wanted++
		}
	}
	slices.SortStableFunc(o.rules, func(a, b *rule) int { return highestFirst(a.slot, b.slot) })
	for o.cramped() {
		o.makeRoom()
	}
	for _, r := range o.rules {
		if r.adding() {
			o.take(r, false)
		}
	}
	for _, r := range slices.Backward(o.rules) {
		if r.deleting() {
			o.take(r, false)
		}
	}
	return o.steps
}

func (o *orderer) cramped() bool { return o.wanted > 0 && o.wanted > o.free }

// makeRoom deletes at least one rule, at the least cost that it finds.
func (o *orderer) makeRoom() {
	obsolete := slices.DeleteFunc(slices.Clone(o.rules), func(r *rule) bool { return !r.deleting() })
	// Priorities that shift up are undone from the top, and those that shift down from the bottom.
	bothWays := slices.Concat(obsolete, obsolete)
	slices.Reverse(bothWays[:len(obsolete)])
	done := len(o.steps)
	for _, r := range bothWays {
		if free := o.free; r.deleting() && o.cramped() {
			o.settle(o.reach(r) && o.free >= free)
		}
	}
	if len(o.steps) > done {
		return
	}
	// One that takes more slots than it frees may still open the way for others.
	for _, r := range obsolete {
		if o.settle(o.reach(r)) {
			return
		}
	}
	// Some frames must suffer: those of a narrow rule, and if possible only until its own slot has been refilled.
	slices.SortStableFunc(obsolete, func(a, b *rule) int { return cmp.Compare(b.tested(), a.tested()) })
	for _, r := range obsolete {
		o.free++
		reached := o.reach(r)
		trail := slices.Clone(o.trail)
		o.settle(false)
		o.free--
		if reached {
			o.take(r, true)
			for _, other := range trail[:len(trail)-1] {
				o.take(other, false)
			}
			return
		}
	}
	for i, r := range obsolete {
		if i == 0 || o.effort <= 0 && o.cramped() {
			o.take(r, true)
		}
	}
}

// flip takes a rule's step, or takes it back.
func (o *orderer) flip(r *rule) {
	r.present = !r.present
	if r.replaces != nil {
		r.replaces.present = !r.present
		return
	}
	taken := -1
	if r.present {
		taken = 1
	}
	o.free -= taken
	if r.inNew {
		o.wanted -= taken
	}
}

func (o *orderer) take(r *rule, early bool) {
	s := step{command: ofp.Add, slot: r.slot, actions: r.actions, early: early}
	if r.replaces != nil {
		s.command = ofp.ModifyStrict
	} else if !r.inNew {
		s.command, s.actions = ofp.DeleteStrict, ""
	}
	o.flip(r)
	o.steps = append(o.steps, s)
}

// settle ends a trial, and returns keep.
func (o *orderer) settle(keep bool) bool {
	for _, r := range slices.Backward(o.trail) {
		o.flip(r)
	}
	if keep {
		for _, r := range o.trail {
			o.take(r, false)
		}
	}
	o.trail = o.trail[:0]
	return keep
}

// reach takes a rule's step on trial, after the steps that it needs, and reports whether there was room for them.
func (o *orderer) reach(r *rule) bool {
	if r.busy {
		return false
	}
	r.busy = true
	defer func() { r.busy = false }()
	for o.effort > 0 && (o.free > 0 || !r.inNew || r.replaces != nil) {
		o.flip(r)
		first := o.obstacle(r, r.match, o.rules)
		if first == nil {
			o.trail = append(o.trail, r)
			return true
		}
		o.flip(r)
		if !o.reach(first) {
			break
		}
	}
	return false
}

// obstacle returns nil if the frames of a region, as far as changed's step concerns them, are now treated rightly.
// Otherwise it returns a rule whose step must come first, or changed itself if it cannot tell.
func (o *orderer) obstacle(changed *rule, region match, candidates []*rule) *rule {
	o.effort -= len(candidates)
	if o.effort <= 0 {
		return changed
	}
	var near, winners []*rule
	var oldWinner, newWinner *rule
	for _, r := range candidates {
		if !r.overlaps(&region) {
			continue
		}
		if r.present && r.priority > changed.priority && r.covers(&region) {
			return nil
		}
		near = append(near, r)
		// Of overlapping rules with one priority a switch may take any.
		if r.present && (winners == nil || r.priority == winners[0].priority) {
			winners = append(winners, r)
		}
		if r.inOld && oldWinner == nil {
			oldWinner = r
		}
		if r.inNew && newWinner == nil {
			newWinner = r
		}
	}
	for _, r := range append(winners, oldWinner, newWinner) {
		if r != nil && !r.covers(&region) {
			inside, outside := region.halve(&r.match)
			if first := o.obstacle(changed, outside, near); first != nil {
				return first
			}
			return o.obstacle(changed, inside, near)
		}
	}
	if winners == nil {
		winners = []*rule{nil}
	}
	for _, r := range winners {
		switch {
		case r.does() == oldWinner.does() || r.does() == newWinner.does():
		case newWinner != nil && !newWinner.present:
			return newWinner
		case r != nil && !r.inNew:
			return cmp.Or(r.replacement, r)
		default:
			return changed
		}
	}
	return nil
}

// does takes nil for a miss, which drops.
func (r *rule) does() actions {
	if r == nil {
		return ""
	}
	return r.actions
}

// batches groups steps that a switch may carry out in any order: no frame matches two of them, and either all
// free a slot or none does.
func batches(steps []step) (all [][]step) {
	for len(steps) > 0 {
		n := 1
		for n < min(len(steps), ofp.MaxBatch) && !slices.ContainsFunc(steps[:n], func(s step) bool {
			return s.overlaps(&steps[n].match) || (s.command == ofp.DeleteStrict) != (steps[n].command == ofp.DeleteStrict)
		}) {
			n++
		}
		all = append(all, steps[:n])
		steps = steps[n:]
	}
	return all
}
