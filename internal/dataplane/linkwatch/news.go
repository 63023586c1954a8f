package linkwatch

import (
	"cmp"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/flow"
)

const (
	// lifetime is how long a record outlives the agent that made it, which renews it every renewal.
	lifetime = 30 * time.Second
	renewal  = 10 * time.Second
	// withdrawalLifetime outlasts every copy of what was withdrawn.
	withdrawalLifetime = 40 * time.Second
	// maxRecords bounds what a node keeps of other nodes' ends.
	maxRecords = 2048
)

// end is one of a link's two. Both nodes can tell which is whose from their names.
type end struct {
	link   flow.Link
	second bool
}

// record is what the node at an end says of it. One with no trouble withdraws the earlier ones.
type record struct {
	end     end
	trouble flow.Trouble
	// sequence starts from the clock, so that it grows across restarts. If the clock was set back, the origin
	// hears its old record from a neighbour, and goes on from there.
	sequence uint64
	life     time.Duration
}

// supersedes compares sequences on a circle, so that there is no highest one, which nothing could withdraw.
func (r record) supersedes(old record) bool {
	return cmp.Or(cmp.Compare(int64(r.sequence-old.sequence), 0), cmp.Compare(r.trouble, old.trouble)) > 0
}

type entry struct {
	record
	since time.Time
	own   bool
	// stamp is its place in the order in which this node came by its records.
	stamp uint64
}

// news is the records that a node holds.
type news struct {
	byEnd map[end]*entry
	// log is in order of stamp.
	log []*entry
	// stamp is the latest given, and urgent the latest that neighbours are to hear at once.
	stamp, urgent uint64
	// summary is nil if it is out of date.
	summary map[flow.Link]flow.Trouble
}

// reader is how far one neighbour has been told.
type reader struct {
	// told is the stamp up to which all was sent once, and repeated how far the present repetition has come.
	told, repeated uint64
	// knows is the stamp up to which it has all that is urgent, as the rest came from it.
	knows uint64
}

func (n *news) put(now time.Time, r record, own, passOn bool) {
	old := n.byEnd[r.end]
	if old != nil {
		n.remove(old)
	}
	n.stamp++
	e := &entry{record: r, since: now, own: own, stamp: n.stamp}
	n.byEnd[r.end] = e
	n.log = append(n.log, e)
	// A mere renewal can wait for the next probe.
	if old == nil || old.trouble != r.trouble {
		n.summary = nil
		if passOn {
			n.urgent = n.stamp
		}
	}
}

// after returns the index of the first entry with a later stamp.
func (n *news) after(stamp uint64) int {
	i, _ := slices.BinarySearchFunc(n.log, stamp+1, func(e *entry, stamp uint64) int { return cmp.Compare(e.stamp, stamp) })
	return i
}

func (n *news) remove(e *entry) {
	i := n.after(e.stamp - 1)
	n.log = slices.Delete(n.log, i, i+1)
	delete(n.byEnd, e.end)
}

// learn takes a neighbour's record.
func (n *news) learn(now time.Time, r record, relays bool) {
	old := n.byEnd[r.end]
	if old != nil && !r.supersedes(old.record) {
		return
	}
	if old == nil && len(n.log) >= maxRecords {
		spare := slices.IndexFunc(n.log, func(e *entry) bool { return e.trouble == 0 && !e.own })
		if spare < 0 || r.trouble == 0 {
			return
		}
		n.remove(n.log[spare])
	}
	r.life = min(r.life, withdrawalLifetime)
	// Both ends tell of a cut, and the second adds nothing that cannot wait for the next probe.
	known := n.troubles()[r.end.link]
	n.put(now, r, false, relays && (r.trouble == 0 || r.trouble != known))
}

// declare makes the record of one of the node's own ends say what is so.
func (n *news) declare(now time.Time, at end, trouble flow.Trouble) {
	r := record{end: at, trouble: trouble, sequence: uint64(now.UnixMicro()), life: lifetime}
	old := n.byEnd[at]
	switch {
	case trouble == 0 && (old == nil || old.trouble == 0):
		return
	case trouble == 0:
		r.life = withdrawalLifetime
	case old != nil && old.own && old.trouble == trouble && now.Sub(old.since) < renewal:
		return
	}
	if old != nil && int64(r.sequence-old.sequence) <= 0 {
		r.sequence = old.sequence + 1
	}
	n.put(now, r, true, true)
}

// disown withdraws what the node has said of ends that are no longer its own.
func (n *news) disown(now time.Time, own map[end]bool) {
	var gone []end
	for _, e := range n.log {
		if e.own && e.trouble != 0 && !own[e.end] {
			gone = append(gone, e.end)
		}
	}
	for _, at := range gone {
		n.declare(now, at, 0)
	}
}

func (n *news) expire(now time.Time) {
	n.log = slices.DeleteFunc(n.log, func(e *entry) bool {
		if now.Sub(e.since) < e.life {
			return false
		}
		delete(n.byEnd, e.end)
		n.summary = nil
		return true
	})
}

func (n *news) troubles() map[flow.Link]flow.Trouble {
	if n.summary == nil {
		n.summary = map[flow.Link]flow.Trouble{}
		for _, e := range n.log {
			if e.trouble > n.summary[e.end.link] {
				n.summary[e.end.link] = e.trouble
			}
		}
	}
	return n.summary
}

// tell returns a frame's worth of records: those that the reader has not been sent, and then, if it is to repeat,
// the others in turn.
func (n *news) tell(now time.Time, to *reader, relays, repeat bool) (records []record) {
	take := func(entries []*entry, reached *uint64) {
		for _, e := range entries {
			if len(records) == recordsPerFrame {
				return
			}
			*reached = e.stamp
			r := e.record
			// Each hop costs some life, or time spent on the wire could keep a record going round for ever.
			r.life -= now.Sub(e.since) + lifeUnit
			if r.life >= lifeUnit && (relays || e.own) {
				records = append(records, r)
			}
		}
	}
	fresh := n.after(to.told)
	take(n.log[fresh:], &to.told)
	if n.after(to.told) == len(n.log) {
		to.told = n.stamp
	}
	if !repeat {
		return records
	}
	turn := min(n.after(to.repeated), fresh)
	take(n.log[turn:fresh], &to.repeated)
	take(n.log[:turn], &to.repeated)
	return records
}
