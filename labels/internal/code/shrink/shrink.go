// Package shrink chooses a word of bits for each destination and a prioritised table of masked
// rules for each switch, so that the largest table is as small as it can find, and then the sum.
//
// It starts from prefix tables, which are cheap and always exist. It then lowers a limit on the
// table size one rule at a time, and repairs what that breaks by a local search that edits rules
// and flips bits of the words.
package shrink

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

// Action is something that a switch can do with a frame, as an index into [Switch.Cost].
type Action int32

// Need is what a destination asks of a switch, as an index into [Switch.Serves].
type Need uint16

// NoNeed marks a destination whose frames never reach the switch.
const NoNeed Need = 0

// Switch says what one table must do.
type Switch struct {
	// Needs has an entry for each destination.
	Needs []Need
	// Serves lists, in rising order, the actions that meet each need. Without lanes, any will do.
	Serves [][]Action
	// LaneBits is the number of further label bits that this switch may test, which the sender
	// sets as it likes; each value of them is a lane. Rules have them just above the word.
	LaneBits int
	// Lanes has, if there are lane bits, a pattern over them for each entry of Serves. The patterns
	// of a need divide the lanes among its actions.
	Lanes [][]Pattern
	// Cost is the number of table entries that a rule with each action takes.
	Cost []int
}

// Problem is the input of [Solve].
type Problem struct {
	// Dests is the number of destinations. Tables come out smaller if each half of their range,
	// and each half of a half, is routed alike; see [Middle].
	Dests    int
	Switches []Switch
	// Width is the number of bits in a word: enough to number the destinations, and with any
	// switch's lane bits at most 40.
	Width int
	// Steps is the effort to spend on the search, and a guide to that on the tables that it starts
	// from. A step is about one operation on 64 destinations.
	Steps int64
	Seed  uint64
	// Progress is told now and then what share of the work is done.
	Progress func(done float64)
}

// maxWidth is the most bits that a rule can test.
const maxWidth = 40

// Middle returns where the range of destinations from lo up to hi is halved.
func Middle(lo, hi int) int { return (lo + hi) / 2 }

// Pattern matches the words with word&Mask == Value.
type Pattern struct {
	Value, Mask uint64
}

// Rule is one entry of a table, in which the first match wins.
type Rule struct {
	Pattern
	Action Action
}

// Solution holds a different word for each destination, and a table for each switch.
type Solution struct {
	Words  []uint64
	Tables [][]Rule
}

// solver is the state of the search.
type solver struct {
	Problem
	ctx    context.Context
	random *rand.Rand
	spent  int64
	// nextReport is the number of steps at which to report progress and look at ctx again.
	nextReport int64

	words []uint64
	taken map[uint64]bool
	// A set of labels has a run of laneWords words for each lane, with a bit for each destination.
	// columns[w][b] holds bit b of the labels that word w of such a set stands for.
	laneWords, lanes int
	columns          [][maxWidth]uint64
	tables           []*table

	// suspects is a queue of the tables that may misroute.
	suspects []*table
	scratch
}

// Solve returns the best solution that it finds. The result depends only on p.
func Solve(ctx context.Context, p Problem) (Solution, error) {
	s := &solver{Problem: p, ctx: ctx, random: rand.New(rand.NewPCG(p.Seed, 0)), laneWords: bitset.Words(p.Dests)}
	for _, sw := range p.Switches {
		if err := ctx.Err(); err != nil {
			return Solution{}, err
		}
		s.tables = append(s.tables, newTable(sw, p.Width))
		s.lanes = max(s.lanes, 1<<sw.LaneBits)
	}
	s.setWords(s.firstWords())
	s.rebuildAll()
	s.spent = 0
	s.lowerMaximum(p.Steps / 5 * 4)
	s.lowerTotal(p.Steps)
	solution := Solution{Words: s.words}
	for _, t := range s.tables {
		solution.Tables = append(solution.Tables, t.rules)
	}
	return solution, ctx.Err()
}

func (s *solver) largestFirst() []*table {
	sizes := make(map[*table]int, len(s.tables))
	for _, t := range s.tables {
		sizes[t] = t.size()
	}
	return slices.SortedStableFunc(slices.Values(s.tables), func(a, b *table) int { return cmp.Compare(sizes[b], sizes[a]) })
}

// scratch is memory that the steps of the search reuse.
type scratch struct {
	// testable is the number of bits that the table in focus may test.
	testable                 int
	gain, loss, reach, wrong bitset.Set
	// rightBelow[i] is the destinations that the rules from i on route well.
	rightBelow []bitset.Set
	// worth is the number of destinations that each rule saves from being misrouted.
	worth []int
	// upset holds, for each table, the flips that change whether it routes a destination well.
	upset []uint64
}

// focus readies the scratch memory for work on t.
func (s *solver) focus(t *table) {
	if t.needy == nil {
		t.needy, t.served = t.index()
		s.spent += int64(4 * s.Dests << t.LaneBits)
	}
	s.testable = s.Width + t.LaneBits
	for _, set := range []*bitset.Set{&s.gain, &s.loss, &s.reach, &s.wrong} {
		*set = resized(*set, len(t.needy))
	}
}

func resized(set bitset.Set, words int) bitset.Set { return slices.Grow(set[:0], words)[:words] }
