package rpc

import (
	"iter"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// Delta takes a node's rules and facts from one state to another. The zero value changes nothing.
type Delta struct {
	added   []item
	removed []uint64
}

// Diff compares the rules and facts of two pipelines, or the same part of two.
func Diff(before, after flow.Pipeline) Delta {
	return diff(idsOf(itemsOf(kindRule, before)), itemsOf(kindRule, after))
}

func idsOf(items []item) map[uint64]bool {
	ids := make(map[uint64]bool, len(items))
	for _, it := range items {
		ids[it.id] = true
	}
	return ids
}

// diff uses both of its arguments up.
func diff(before map[uint64]bool, after []item) (d Delta) {
	d.added = slices.DeleteFunc(after, func(it item) (known bool) {
		_, known = before[it.id]
		before[it.id] = false
		return known
	})
	for id, gone := range before {
		if gone {
			d.removed = append(d.removed, id)
		}
	}
	return d
}

// Size counts the rules and facts that the delta adds and removes.
func (d Delta) Size() (added, removed int) { return len(d.added), len(d.removed) }

// IsZero reports whether the delta changes nothing.
func (d Delta) IsZero() bool { return len(d.added)+len(d.removed) == 0 }

// Then returns the delta that does what d and a next one do in turn. It uses both up.
func (d Delta) Then(next Delta) Delta {
	if d.IsZero() {
		return next
	}
	// What one adds and the other removes was either there all along, or never.
	var first, second []item
	first, next.removed = cancel(d.added, next.removed)
	second, d.removed = cancel(next.added, d.removed)
	return Delta{added: append(first, second...), removed: append(d.removed, next.removed...)}
}

func cancel(added []item, removed []uint64) ([]item, []uint64) {
	if len(added) == 0 || len(removed) == 0 {
		return added, removed
	}
	left := make(map[uint64]bool, len(removed))
	for _, id := range removed {
		left[id] = true
	}
	added = slices.DeleteFunc(added, func(it item) (both bool) {
		both = left[it.id]
		if both {
			delete(left, it.id)
		}
		return both
	})
	return added, slices.DeleteFunc(removed, func(id uint64) bool { return !left[id] })
}

// AddTo writes the delta into an update.
func (d Delta) AddTo(update *api.Update) {
	update.Removed = append(update.Removed, d.removed...)
	for _, it := range d.added {
		it.encodeTo(update, it.id)
	}
}

// Split takes all but a little off the delta, and yields it in small updates that are to go ahead of the rest. Connect
// keeps a message's buffer for later ones, and an idle stream holds one, so large messages would cost memory for each.
func (d *Delta) Split() iter.Seq[*api.Update] {
	const mostAdded, mostRemoved = 128, 2048
	return func(yield func(*api.Update) bool) {
		for len(d.removed) > mostRemoved || len(d.added) > mostAdded {
			part := Delta{removed: d.removed[:min(len(d.removed), mostRemoved)]}
			d.removed = d.removed[len(part.removed):]
			if len(d.removed) == 0 {
				part.added = d.added[:min(len(d.added), mostAdded)]
				d.added = d.added[len(part.added):]
			}
			update := &api.Update{More: true}
			part.AddTo(update)
			if !yield(update) {
				return
			}
		}
	}
}

// Encode returns the update that takes a new stream to a pipeline.
func Encode(pipeline flow.Pipeline) *api.Update {
	update := &api.Update{Ports: EncodePorts(pipeline.Ports), TableSize: uint32(pipeline.TableSize)}
	Diff(flow.Pipeline{}, pipeline).AddTo(update)
	return update
}

// SentFlows remembers the ids of one stream's rules for flows. Those change far more often than a node's other
// rules, and no earlier state is kept to compare them with. The zero value is ready.
type SentFlows struct{ ids map[uint64]bool }

// Advance returns what takes the stream's receiver from the last rules to these.
func (s *SentFlows) Advance(rules []flow.Rule) Delta {
	before, items := s.ids, itemsOf(kindFlow, flow.Pipeline{Rules: rules})
	s.ids = idsOf(items)
	if before == nil {
		before = map[uint64]bool{}
	}
	return diff(before, items)
}
