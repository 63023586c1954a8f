package agent

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

func batchSize(watch *api.Watch) int {
	return min(max(int(watch.GetPerSecond())/batchesPerSecond, 1), largestBatch)
}

// fairShare keeps some captures, in the order of time. Each pair of port and reason gets its nth before any gets more.
func fairShare(captures []*api.Capture, limit int) []*api.Capture {
	earliest := func(a, b *api.Capture) int { return cmp.Compare(a.GetUnixNanos(), b.GetUnixNanos()) }
	slices.SortStableFunc(captures, earliest)
	turns, seen := map[*api.Capture]int{}, map[[2]uint32]int{}
	for _, c := range captures {
		key := [2]uint32{c.GetPort(), c.GetReason()}
		turns[c], seen[key] = seen[key], seen[key]+1
	}
	slices.SortStableFunc(captures, func(a, b *api.Capture) int { return turns[a] - turns[b] })
	captures = captures[:min(limit, len(captures))]
	slices.SortStableFunc(captures, earliest)
	return captures
}

// dropBook works out what was left out, wherever on its way a copy was lost: it is what the droppers have
// counted, less what was sent.
type dropBook struct {
	// owed is negative while copies are ahead of their count.
	owed map[flow.Reason]int64
	// watched are the reasons of the last batch. Drops for others were not copied, and are not missed.
	watched inspect.Reasons
}

func newDropBook() *dropBook { return &dropBook{owed: map[flow.Reason]int64{}} }

// settle returns what is left out for good. Drops that were counted only now may still be on their way.
func (b *dropBook) settle(reasons inspect.Reasons, sent []*api.Capture, counted map[flow.Reason]uint64) map[uint32]uint64 {
	for _, c := range sent {
		b.owed[flow.Reason(c.GetReason())]--
	}
	leftOut := map[uint32]uint64{}
	for _, why := range reasons.Known() {
		if b.owed[why] > 0 {
			leftOut[uint32(why)], b.owed[why] = uint64(b.owed[why]), 0
		}
		if b.watched.Has(why) {
			b.owed[why] += int64(counted[why])
		}
	}
	b.watched = reasons
	maps.DeleteFunc(b.owed, func(why flow.Reason, _ int64) bool { return !reasons.Has(why) })
	return leftOut
}

// unsend takes back a batch for which the stream had no room.
func (b *dropBook) unsend(batch *api.Captures) {
	for _, c := range batch.GetCaptures() {
		b.owed[flow.Reason(c.GetReason())]++
	}
	for why, frames := range batch.GetLeftOut() {
		b.owed[flow.Reason(why)] += int64(frames)
	}
}
