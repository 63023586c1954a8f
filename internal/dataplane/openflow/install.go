package openflow

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// holdings is what a switch has in table 0.
type holdings struct {
	own entries
	// inherited are own flows with a local agent's cookie, which would no longer fit them if they were modified.
	inherited map[slot]bool
	// strays delete the flows that have tinyfib's mark, and a match that no remote agent gives.
	strays []ofp.Message
	// others counts other owners' flows, and taken has those of their slots that a rule could want.
	others int
	taken  map[slot]bool
	frames map[slot]uint64
}

// uncounted is a switch's way of saying that it does not count a flow's frames.
const uncounted = math.MaxUint64

func (s *Switch) readTable() (*holdings, error) {
	flows, err := s.session.Flows(flow.TableForward, 0)
	if err != nil {
		return nil, err
	}
	return newHoldings(flows), nil
}

func newHoldings(flows []ofp.Flow) *holdings {
	h := &holdings{own: entries{}, inherited: map[slot]bool{}, taken: map[slot]bool{}, frames: map[slot]uint64{}}
	for _, f := range flows {
		m, whole := decodeMatch(f.Match)
		switch at := (slot{priority: f.Priority, match: m}); {
		case !ofp.Own(f.Cookie):
			h.others, h.taken[at] = h.others+1, h.taken[at] || whole
		case !whole:
			h.strays = append(h.strays, flowMod(ofp.DeleteStrict, at.priority, f.Match, ""))
		default:
			h.own[at] = decodeInstructions(f.Instructions)
			h.inherited[at] = f.Cookie != ofp.Mark
			if f.Packets != uncounted {
				h.frames[at] = f.Packets
			}
		}
	}
	return h
}

// Outcome describes a table that is installed.
type Outcome struct {
	// Listening is set if there was room for the rule that hands LLDP to [Options.Receive].
	Listening bool
	// Early is how many rules had to be deleted before their frames had another way, for want of room.
	Early int
}

// Install makes tinyfib's flows equal to a table, and returns once a barrier has confirmed that. Size is the most
// flows that the switch's table holds, other owners' included, or 0. If the switch refuses a flow, it is given
// back those that it had. Install trusts that no one else has changed them since the last [Switch.Refresh].
func (s *Switch) Install(table Table, size int) (outcome Outcome, err error) {
	if s.held == nil {
		s.held, err = s.readTable()
		if err != nil {
			return Outcome{}, err
		}
	}
	if size == 0 {
		size = math.MaxInt32
	}
	before := maps.Clone(s.held.own)
	outcome, err = s.install(table, size)
	// The table is smaller than the fabric says, and now it is known by how much.
	if errors.Is(err, ofp.ErrTableFull) && s.held != nil {
		size = s.held.others + len(s.held.own)
		if s.bundles {
			size = s.held.others + len(table.entries)
		}
		if len(table.entries) <= size-s.held.others {
			outcome, err = s.install(table, size)
		}
	}
	if err != nil && s.held != nil && !maps.Equal(before, s.held.own) {
		if _, failure := s.change(before, max(len(before), size-s.held.others)); failure != nil {
			err = fmt.Errorf("%w; nor could its earlier flows be put back: %w", err, failure)
		}
	}
	return outcome, err
}

func (s *Switch) install(table Table, size int) (outcome Outcome, err error) {
	room := size - s.held.others
	if len(table.entries) > room {
		return Outcome{}, fmt.Errorf("the plan has %d rules, and other owners have %d flows in a table of %d: remove those, or give the switch a size that leaves them out and still holds the plan",
			len(table.entries), s.held.others, size)
	}
	for at := range table.entries {
		if s.held.taken[at] {
			return Outcome{}, fmt.Errorf("another owner has a flow with priority %d and the match of one of the plan's rules: remove it, or change its priority", at.priority)
		}
	}
	want := maps.Clone(table.entries)
	outcome.Listening = len(want) < room && !s.held.taken[probeSlot]
	if outcome.Listening {
		// While slots are scarce, the rule for probes must not take one from a rule for traffic.
		if _, has := s.held.own[probeSlot]; !has && !s.bundles && len(s.held.own)+len(want) >= room {
			outcome.Early, err = s.change(want, room)
			if err != nil {
				return Outcome{}, err
			}
			want = maps.Clone(want)
		}
		want[probeSlot] = toAgent
	}
	early, err := s.change(want, room)
	outcome.Early += early
	return outcome, err
}

// change keeps want. After an error s.held is what the switch then has, or nil if that cannot be read.
func (s *Switch) change(want entries, room int) (early int, err error) {
	if len(s.held.strays) == 0 && maps.Equal(s.held.own, want) {
		return 0, nil
	}
	if s.bundles {
		room = math.MaxInt32
	}
	steps := order(s.held.own, want, room)
	if s.bundles {
		// No frame sees the order within a bundle, and deletions make room.
		var deletions, others []step
		for _, next := range steps {
			if next.command == ofp.DeleteStrict {
				deletions = append(deletions, next)
			} else {
				others = append(others, next)
			}
		}
		err = s.session.Bundle(slices.Concat(s.held.strays, s.flowMods(deletions), s.flowMods(others)))
		if errors.Is(err, ofp.ErrUnconfirmed) {
			err = fmt.Errorf("%w: try --openflow-no-bundles", err)
		}
	} else {
		early, err = s.inOrder(steps)
	}
	if err != nil {
		s.held, _ = s.readTable() // the first error tells more
		return early, err
	}
	s.held.own, s.held.strays = want, nil
	return early, nil
}

// inOrder waits for each barrier, as the steps after one that is refused are not safe.
func (s *Switch) inOrder(steps []step) (early int, err error) {
	if len(s.held.strays) > 0 {
		if _, err := s.session.Exchange(s.held.strays...); err != nil {
			return 0, err
		}
	}
	for _, batch := range batches(steps) {
		if _, err := s.session.Exchange(s.flowMods(batch)...); err != nil {
			return early, err
		}
		for _, done := range batch {
			if done.early {
				early++
			}
		}
	}
	return early, nil
}

func (s *Switch) flowMods(steps []step) (mods []ofp.Message) {
	for _, next := range steps {
		if next.command == ofp.ModifyStrict && s.held.inherited[next.slot] {
			next.command = ofp.Add
		}
		mods = append(mods, flowMod(next.command, next.priority, next.encode(), next.actions))
	}
	return mods
}

// Counters are frames since each rule was added or changed.
type Counters struct {
	Forwarded uint64
	Dropped   map[flow.Reason]uint64
}

// Counters returns what the rules of a table that is installed have matched.
func (s *Switch) Counters(table Table) (Counters, error) {
	held, err := s.readTable()
	if err != nil {
		return Counters{}, err
	}
	counters := Counters{Dropped: map[flow.Reason]uint64{}}
	for at := range table.entries {
		if why, drops := table.drops[at]; !drops {
			counters.Forwarded += held.frames[at]
		} else if held.frames[at] > 0 {
			counters.Dropped[why] += held.frames[at]
		}
	}
	return counters, nil
}
