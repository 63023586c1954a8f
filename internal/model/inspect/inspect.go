// Package inspect has the words in which every back end tells what it drops and what it holds, for
// `tinyfib monitor` and `tinyfib dump`.
package inspect

import (
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/flow"
)

// SnapLength is how much of a dropped frame is kept.
const SnapLength = 256

// Drop is one frame that was dropped.
type Drop struct {
	Time time.Time
	// Port is where it came in, as its back end numbers ports.
	Port   int
	Reason flow.Reason
	// Counter is the [flow.Rule.Counter] of the policy's rule that denied it, or 0.
	Counter uint64
	// Frame is the start of one of that Length.
	Frame  []byte
	Length int
}

// Reasons is a set of them.
type Reasons uint64

// AllReasons also has those that only a later version knows. A probe is no drop, as it has reached the agent.
const AllReasons = ^Reasons(1<<flow.NotDropped | 1<<flow.Probe)

// Has reports whether a reason is in the set.
func (r Reasons) Has(why flow.Reason) bool { return r>>why&1 != 0 }

// Known lists the reasons of the set that this version has.
func (r Reasons) Known() (known []flow.Reason) {
	for why := range flow.LastReason() + 1 {
		if r.Has(why) {
			known = append(known, why)
		}
	}
	return known
}

// Dropper is the part of a node that has dropped a frame.
type Dropper string

// The droppers.
const (
	ByFastPath Dropper = "fastpath"
	ByOVS      Dropper = "ovs"
	ByAgent    Dropper = "agent"
	ByNftables Dropper = "nftables"
)

// Part is where on a node an [Entry] is.
type Part string

// The parts.
const (
	Agent    Part = "agent"
	Flows    Part = "flows"
	Programs Part = "programs"
	Maps     Part = "maps"
)

// State is how an [Entry] compares with the plan.
type State string

// The states. Foreign is another owner's, and Intruding is that too, but can take frames from tinyfib's rules.
const (
	OK        State = "ok"
	Foreign   State = "foreign"
	Missing   State = "missing"
	Extra     State = "extra"
	Altered   State = "altered"
	Intruding State = "intruding"
)

// Differs reports whether the state is a difference from the plan.
func (s State) Differs() bool { return s != OK && s != Foreign }

// Entry is something that a node holds, or should.
type Entry struct {
	Part  Part
	State State
	// Found is what is there, and Planned what should be if that differs. Either may be empty.
	Found, Planned string
	// Packets is nil for what does not count them.
	Packets *uint64
	// Note says what the entry is for, where its text does not. Counter is the [flow.Rule.Counter] of its rule.
	Note    string
	Counter uint64
	// Repaired is when the agent put this difference right, or zero for an entry that is current.
	Repaired time.Time
}

// Damage keeps, in place, the differences that an agent can repair.
func Damage(entries []Entry) []Entry {
	return slices.DeleteFunc(entries, func(e Entry) bool { return !e.State.Differs() || e.State == Intruding })
}
