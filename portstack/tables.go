package portstack

import (
	"math"

	"github.com/tinyfib/tinyfib/fabric"
)

// noRoom is the price of an entry in a full table.
var noRoom = math.Inf(1)

// tableCost is the paper's cost of a table with this many rules (its equation 4).
func tableCost(used, size int) float64 {
	slope := 500.0
	switch rules, room := float64(used), float64(size); {
	case 3*rules < room:
		slope = 1
	case 3*rules < 2*room:
		slope = 3
	case 10*rules < 9*room:
		slope = 10
	case used < size:
		slope = 70
	}
	return slope * float64(used) / float64(size)
}

// table is how full a switch is.
type table struct {
	used, size int
	// price is what one more entry adds to the cost. The cost of a placement is a constant plus the
	// prices of its contact switches.
	price float64
}

// newTable takes a table without a limit for a vast one, where an entry is cheap but never free.
func newTable(size, reserved int) table {
	if size == 0 {
		size = math.MaxInt32
	}
	t := table{size: size}
	t.add(reserved)
	return t
}

func (t *table) add(entries int) {
	// The cost is linear in pieces, so most prices tie. This is just enough to favour the emptier table.
	const tieBreak = 1e-9
	t.used += entries
	t.price = noRoom
	if t.used < t.size {
		t.price = (tableCost(t.used+1, t.size) - tableCost(t.used, t.size)) * (1 + tieBreak*float64(t.used))
	}
}

func (t *table) full() bool { return t.used >= t.size }

// tables is indexed by node.
type tables []table

func (t tables) take(sw fabric.NodeID) { t[sw].add(1) }
func (t tables) free(sw fabric.NodeID) { t[sw].add(-1) }
