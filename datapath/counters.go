package datapath

import (
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/tinyfib/tinyfib/flow"
)

// Counters are the frames that the fast path has seen, by what it did with them.
type Counters struct {
	Forwarded, Answered uint64
	// Missed frames went to Open vSwitch.
	Missed  uint64
	Dropped map[flow.Reason]uint64
	// Matched has the frames by [flow.Rule.Counter], where there are any. Missed ones are not among them.
	Matched map[uint64]uint64
}

func reasonCounter(why flow.Reason) uint32 {
	return uint32(fastpathCounterCOUNTER_REASONS) + uint32(why)
}

func counterReason(counter uint32) flow.Reason {
	return flow.Reason(counter - uint32(fastpathCounterCOUNTER_REASONS))
}

// Counters adds up the counts of all CPUs.
func (f *FastPath) Counters() (Counters, error) {
	counters, err := readCounters(f.counters)
	if f.policy != nil {
		counters.Matched = f.policy.tallies.read()
	}
	return counters, err
}

func readCounters(m *ebpf.Map) (Counters, error) {
	var totals [fastpathCounterCOUNTER_COUNT]uint64
	for i := range totals {
		var perCPU []uint64
		if err := m.Lookup(uint32(i), &perCPU); err != nil {
			return Counters{}, fmt.Errorf("read the fast path's counters: %w", err)
		}
		for _, frames := range perCPU {
			totals[i] += frames
		}
	}
	counters := Counters{
		Forwarded: totals[fastpathCounterCOUNTER_FORWARDED],
		Answered:  totals[fastpathCounterCOUNTER_ANSWERED],
		Missed:    totals[fastpathCounterCOUNTER_MISSED],
		Dropped:   map[flow.Reason]uint64{},
	}
	for why, frames := range totals[fastpathCounterCOUNTER_REASONS:] {
		if frames > 0 {
			counters.Dropped[flow.Reason(why)] = frames
		}
	}
	return counters, nil
}
