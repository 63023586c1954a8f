package wildcard

import (
	"cmp"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// When says when tables are compressed. A table's limit holds at all times, whichever it is.
type When uint8

const (
	// AtThreshold compresses a table whenever it reaches [Options.Threshold], and at the end.
	AtThreshold When = iota
	// AtEnd compresses only at the end of [Router.AddAll].
	AtEnd
	// Never leaves every flow an exact rule on each switch of its path.
	Never
)

// Off switches off the weight that is set to it, since 0 stands for the default.
const Off = -1

// Options say how to route. The zero value suits most uses.
type Options struct {
	// Alpha is what link load counts for in the choice of a path, and Beta what table use does: an arc
	// weighs 1, plus Alpha times its link weight, plus Beta times its table weight. 0 means 0.5.
	Alpha, Beta float64
	When        When
	// Threshold is a number of rules. 0 means a full table, or 1,000 rules where there is no limit.
	Threshold int
	// Method may be one of the papers' heuristics, which is then used alone. Any other means
	// [compress.Best], together with the router's own aggregation.
	Method compress.Method
	// NoPrefixes keeps to the paper's rules, which match a whole address or none of it.
	NoPrefixes bool
	// SoftCapacity lets links be overloaded. Capacities then only count in the weights.
	SoftCapacity bool
	// Addresses and Width, if set, stand for the result of [Addresses], and must cover the same nodes.
	Addresses []Address
	Width     int
	// Reserved returns how many rules of a switch's TableSize are used by others. It may be nil.
	Reserved func(fabric.NodeID) int
	Seed     uint64
}

// roomyTable is the size by which a table without a limit, or with a very high one, is kept in check.
const roomyTable = 1000

func (opt Options) withDefaults() Options {
	const paperWeight = 0.5
	opt.Alpha, opt.Beta = max(0, cmp.Or(opt.Alpha, paperWeight)), max(0, cmp.Or(opt.Beta, paperWeight))
	if opt.Method != compress.Default && opt.Method != compress.Direction && opt.Method != compress.Greedy {
		opt.Method = compress.Best
	}
	if opt.Reserved == nil {
		opt.Reserved = func(fabric.NodeID) int { return 0 }
	}
	return opt
}
