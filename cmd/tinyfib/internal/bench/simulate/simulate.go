// Package simulate offers random flows or multicast groups to the real placement code, slot by slot,
// as the JumpFlow paper's evaluation does. See docs/portstack-placement.md.
package simulate

import (
	"context"
	"errors"
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/portstack"
)

// maxEntries bounds the memory of a run, which long routes could exhaust at an allowed rate.
const maxEntries = 100_000_000

// ErrTooManyEntries ends a run whose tables are too large to keep track of.
var ErrTooManyEntries = fmt.Errorf("the tables hold more than %d entries at once, which is the limit: lower the rate or --table-size", maxEntries)

// Result is what came of one run. For multicast, a flow is a group.
type Result struct {
	Scheme Scheme  `json:"scheme"`
	Rate   float64 `json:"rate"`
	// Flows counts every arrival.
	Flows    int `json:"flows"`
	Rejected int `json:"rejected"`
	// Unreachable counts the rejected flows that no cables could have carried.
	Unreachable int `json:"unreachable"`
	// ControlMessages is one for each entry installed on a switch. The request that a new flow makes is
	// the same under every scheme, and is left out.
	ControlMessages int `json:"control_messages"`
	// FirstRejectionSlot counts from 1, and is nil if nothing was rejected.
	FirstRejectionSlot *int `json:"first_rejection_slot"`
}

// Accepted is the number of flows that were placed.
func (r Result) Accepted() int { return r.Flows - r.Rejected }

// RejectedPercent is 0 if nothing arrived.
func (r Result) RejectedPercent() float64 {
	return 100 * float64(r.Rejected) / float64(max(1, r.Flows))
}

// MessagesPerFlow is the mean over accepted flows, or 0 if there are none.
func (r Result) MessagesPerFlow() float64 {
	return float64(r.ControlMessages) / float64(max(1, r.Accepted()))
}

func (r *Result) reject(slot int, why error) {
	r.Rejected++
	if r.Rejected == 1 {
		r.FirstRejectionSlot = new(slot)
	}
	if errors.Is(why, portstack.ErrUnreachable) {
		r.Unreachable++
	}
}

// Run simulates a configuration that [Config.Check] accepts. It fails only if ctx ends, or with
// [ErrTooManyEntries]. progress may be nil, and is told the share of the slots that is done.
func Run(ctx context.Context, f *fabric.Fabric, c Config, progress func(done float64)) (Result, error) {
	const checkEvery = 1 << 10
	result := Result{Scheme: c.Scheme, Rate: c.Rate}
	tables, traffic := c.admission(f), newArrivals(Terminals(f), c)
	// expiring has the entries to free at the start of each slot. The last element takes those that
	// outlast the run.
	expiring := make([][]fabric.NodeID, c.Slots+2)
	released := 0
	for slot := 1; slot <= c.Slots; slot++ {
		tables.Release(expiring[slot])
		released, expiring[slot] = released+len(expiring[slot]), nil
		for a := range traffic.until(slot) {
			result.Flows++
			if result.Flows%checkEvery == 0 && ctx.Err() != nil {
				return result, ctx.Err()
			}
			expiring[c.Slots+1] = expiring[c.Slots+1][:0]
			held := &expiring[min(slot+a.duration, c.Slots+1)]
			before := len(*held)
			var err error
			if c.Members == 0 {
				*held, err = tables.Flow(a.src, a.receivers[0], *held)
			} else {
				*held, err = tables.Tree(a.src, a.receivers, *held)
			}
			result.ControlMessages += len(*held) - before
			if err != nil {
				result.reject(slot, err)
			} else if result.ControlMessages-released > maxEntries {
				return result, ErrTooManyEntries
			}
		}
		if progress != nil {
			progress(float64(slot) / float64(c.Slots))
		}
	}
	return result, ctx.Err()
}
