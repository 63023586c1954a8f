package rpc

import (
	"encoding/binary"
	"hash/maphash"
	"iter"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// An id is a hash of what it stands for, so a planner need not remember what it has sent to each node. It
// is keyed, so that no one can choose addresses whose rules collide.
var idSeed = maphash.MakeSeed()

// kind keeps the ids of different things apart.
type kind byte

const (
	kindRule kind = iota
	kindFlow
	kindPaths
)

type hasher struct{ buffer []byte }

func (h *hasher) add(words ...uint64) {
	for _, word := range words {
		h.buffer = binary.LittleEndian.AppendUint64(h.buffer, word)
	}
}

func (h *hasher) rule(of kind, rule *flow.Rule) uint64 {
	h.buffer = append(h.buffer[:0], byte(of), byte(rule.Table), byte(len(rule.Match)))
	h.add(uint64(rule.Priority), rule.Counter)
	for _, cond := range rule.Match {
		h.add(uint64(cond.Field)<<32|uint64(cond.Range.First)<<16|uint64(cond.Range.Last), cond.Value.Hi, cond.Value.Lo, cond.Mask.Hi, cond.Mask.Lo)
	}
	for _, action := range rule.Actions {
		h.add(uint64(action.Op), action.Arg)
	}
	return maphash.Bytes(idSeed, h.buffer)
}

func (h *hasher) paths(paths []flow.Path) uint64 {
	h.buffer = append(h.buffer[:0], byte(kindPaths))
	for _, path := range paths {
		h.add(uint64(path.Label), uint64(path.Port), uint64(len(path.Links)))
		for _, link := range path.Links {
			h.add(uint64(link))
		}
	}
	return maphash.Bytes(idSeed, h.buffer)
}

// item is a rule, or the paths to one node.
type item struct {
	id    uint64
	rule  *flow.Rule
	paths []flow.Path
}

func itemsOf(of kind, p flow.Pipeline) []item {
	var h hasher
	items := make([]item, 0, len(p.Rules)+len(p.Paths))
	for i := range p.Rules {
		items = append(items, item{id: h.rule(of, &p.Rules[i]), rule: &p.Rules[i]})
	}
	for _, paths := range p.Paths {
		items = append(items, item{id: h.paths(paths), paths: paths})
	}
	return items
}

// Delta takes a node's rules and paths from one state to another. The zero value changes nothing.
type Delta struct {
	added   []item
	removed []uint64
}

// Diff compares the rules and paths of two pipelines, or the same part of two.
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

// Size counts the rules and paths that the delta adds and removes.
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
	return Delta{append(first, second...), append(d.removed, next.removed...)}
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
		if it.rule != nil {
			update.Added = append(update.Added, encodeRule(it.id, it.rule))
		} else {
			update.AddedPaths = append(update.AddedPaths, encodePaths(it.id, it.paths))
		}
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
