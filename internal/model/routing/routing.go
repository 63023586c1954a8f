// Package routing is what the routers of packages wildcard and portstack have in common: why a demand
// is refused, the load on a link, and the measures of a routing. So the two can be told apart only by
// their tables, and compared on equal terms.
package routing

import (
	"errors"
	"math"

	"github.com/tinyfib/tinyfib/fabric"
)

// Why a demand is refused.
var (
	ErrBadDemand   = errors.New("a demand needs a finite load of 0 or more, and runs between two hosts or switches with bare-metal endpoints")
	ErrUnreachable = errors.New("no working cables lead to the destination, or to a waypoint that it has")
	ErrNoCapacity  = errors.New("every path has a link without enough capacity left")
	ErrTableFull   = errors.New("every path with enough capacity has a switch whose table is full")
)

// Refusal is a demand that fits nowhere, with the error that adding it alone would give.
type Refusal struct {
	fabric.Demand
	Err error
}

// IsLoad reports whether a demand may have this load.
func IsLoad(load float64) bool { return load >= 0 && !math.IsInf(load, 1) }

// Tolerance absorbs rounding, so that loads which add up to a capacity fit in it.
const Tolerance = 1e-9

// Traffic is what one direction of a link carries.
type Traffic struct {
	Load float64
	// Capacity is 0 where there is no limit.
	Capacity float64
	Flows    int32
}

// Fits reports whether there is capacity for a further load.
func (t *Traffic) Fits(load float64) bool {
	return t.Capacity == 0 || t.Load+load <= t.Capacity*(1+Tolerance)
}

// Add counts a flow.
func (t *Traffic) Add(load float64) { t.Load, t.Flows = t.Load+load, t.Flows+1 }

// Remove forgets a flow. The last one takes any rounding error with it.
func (t *Traffic) Remove(load float64) {
	t.Load = max(0, t.Load-load)
	t.Flows--
	if t.Flows == 0 {
		t.Load = 0
	}
}
