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

// record is what the node at an end says of it. One with no fault withdraws the earlier ones.
type record struct {
	end   end
	fault flow.Trouble
	// sequence starts from the clock, so that it grows across restarts. If the clock was set back, the origin
	// hears its old record from a neighbour, and goes on from there.
	sequence uint64
	life     time.Duration
}

// supersedes compares sequences on a circle, so that there is no highest one, which nothing could withdraw.
func (r record) supersedes(old record) bool {
	return cmp.Or(cmp.Compare(int64(r.sequence-old.sequence), 0), cmp.Compare(r.fault, old.fault)) > 0
}

// entry is a record as one node holds it.
type entry struct {
	record
	since time.Time
	own   bool
	// stamp is its place in the order in which this node came by its records.
	stamp uint64
}

// database is a node's link-state database: the latest record of each end that has a fault, or had one lately.
type database struct {
	byEnd map[end]*entry
	// log is in order of stamp.
	log []*entry
	// stamp is the latest given, and urgent the latest that neighbours are to hear at once.
	stamp, urgent uint64
	// summary is the worst fault of each link, or nil if it is out of date.
	summary map[flow.Link]flow.Trouble
}

// floodCursor is how much of the database one neighbour has been sent.
type floodCursor struct {
	// told is the stamp up to which all was sent once, and repeated how far the present repetition has come.
	told, repeated uint64
	// knows is the stamp up to which it has all that is urgent, as the rest came from it.
	knows uint64
}

func (db *database) put(now time.Time, r record, own, passOn bool) {
	old := db.byEnd[r.end]
	if old != nil {
		db.remove(old)
	}
	db.stamp++
	e := &entry{record: r, since: now, own: own, stamp: db.stamp}
	db.byEnd[r.end] = e
	db.log = append(db.log, e)
	// A mere renewal can wait for the next probe.
	if old == nil || old.fault != r.fault {
		db.summary = nil
		if passOn {
			db.urgent = db.stamp
		}
	}
}

// after returns the index of the first entry with a later stamp.
func (db *database) after(stamp uint64) int {
	i, _ := slices.BinarySearchFunc(db.log, stamp+1, func(e *entry, stamp uint64) int { return cmp.Compare(e.stamp, stamp) })
	return i
}

func (db *database) remove(e *entry) {
	i := db.after(e.stamp - 1)
	db.log = slices.Delete(db.log, i, i+1)
	delete(db.byEnd, e.end)
}

// learn takes a neighbour's record.
func (db *database) learn(now time.Time, r record, relays bool) {
	old := db.byEnd[r.end]
	if old != nil && !r.supersedes(old.record) {
		return
	}
	if old == nil && len(db.log) >= maxRecords {
		spare := slices.IndexFunc(db.log, func(e *entry) bool { return e.fault == 0 && !e.own })
		if spare < 0 || r.fault == 0 {
			return
		}
		db.remove(db.log[spare])
	}
	r.life = min(r.life, withdrawalLifetime)
	// Both ends tell of a cut, and the second adds nothing that cannot wait for the next probe.
	known := db.faults()[r.end.link]
	db.put(now, r, false, relays && (r.fault == 0 || r.fault != known))
}

// originate records the present state of one of the node's own ends, and renews a record that is due.
func (db *database) originate(now time.Time, at end, fault flow.Trouble) {
	r := record{end: at, fault: fault, sequence: uint64(now.UnixMicro()), life: lifetime}
	old := db.byEnd[at]
	switch {
	case fault == 0 && (old == nil || old.fault == 0):
		return
	case fault == 0:
		r.life = withdrawalLifetime
	case old != nil && old.own && old.fault == fault && now.Sub(old.since) < renewal:
		return
	}
	if old != nil && int64(r.sequence-old.sequence) <= 0 {
		r.sequence = old.sequence + 1
	}
	db.put(now, r, true, true)
}

// withdrawStale withdraws what the node has said of ends that are no longer its own.
func (db *database) withdrawStale(now time.Time, own map[end]bool) {
	var gone []end
	for _, e := range db.log {
		if e.own && e.fault != 0 && !own[e.end] {
			gone = append(gone, e.end)
		}
	}
	for _, at := range gone {
		db.originate(now, at, 0)
	}
}

func (db *database) expire(now time.Time) {
	db.log = slices.DeleteFunc(db.log, func(e *entry) bool {
		if now.Sub(e.since) < e.life {
			return false
		}
		delete(db.byEnd, e.end)
		db.summary = nil
		return true
	})
}

func (db *database) faults() map[flow.Link]flow.Trouble {
	if db.summary == nil {
		db.summary = map[flow.Link]flow.Trouble{}
		for _, e := range db.log {
			if e.fault > db.summary[e.end.link] {
				db.summary[e.end.link] = e.fault
			}
		}
	}
	return db.summary
}

// nextRecords returns a frame's worth of records: those that the neighbour has not been sent, and then, if it is to repeat,
// the others in turn.
func (db *database) nextRecords(now time.Time, to *floodCursor, relays, repeat bool) (records []record) {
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
	fresh := db.after(to.told)
	take(db.log[fresh:], &to.told)
	if db.after(to.told) == len(db.log) {
		to.told = db.stamp
	}
	if !repeat {
		return records
	}
	turn := min(db.after(to.repeated), fresh)
	take(db.log[turn:fresh], &to.repeated)
	take(db.log[:turn], &to.repeated)
	return records
}
