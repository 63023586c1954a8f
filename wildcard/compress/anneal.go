package compress

import (
	"cmp"
	"context"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
)

const (
	// ranks is few enough for a set of them to be one word. Sources take the odd ones, and
	// destinations the even ones.
	ranks = 64

	// A step is one look at a cell. The rest of a line's move costs about as much as lineSteps.
	lineSteps = 24
	// At the usual effort the search makes usualSweeps over the lines, unless usualSteps end first.
	usualSweeps, usualSteps = 8000, 24e6
	// roundSweeps is the shortest cooling that is worth a fresh start.
	roundSweeps = 250
	// triedDefaults is how many of the commonest ports are tried as the default.
	triedDefaults = 8

	// Temperatures are in rules. The start grows with the root of a line's length, as gains do.
	startHeat, endHeat = 0.16, 0.12
)

// best takes the smallest of the heuristics and the search, which starts from [Default]. On a large
// sparse table the greedy one takes as long as all the rest, so it runs beside them.
func (t *table) best(ctx context.Context, opt Options) (layout, error) {
	greedy := make(chan layout, 1)
	go func() { greedy <- t.greedy() }()
	searched, err := t.search(ctx, opt)
	if err != nil {
		<-greedy
		return layout{}, err
	}
	found, _ := t.smallest(t.byLines(0, t.sources), t.byLines(t.sources, t.lines), searched, <-greedy)
	return found, nil
}

// search anneals in rounds. Wildcards settle around the default port, so that no single move can
// change it: the first half of the rounds try several, and the rest stay with the winner.
func (t *table) search(ctx context.Context, opt Options) (layout, error) {
	found, a := t.byDefault(), newAnnealer(t, opt.Seed)
	fewest, steps := t.sizeByDefault(found.fallback), float64(a.cells+lineSteps*len(a.movable))
	sweeps := int(cmp.Or(opt.Effort, 1) * min(usualSweeps, usualSteps/steps))
	rounds := max(1, sweeps/roundSweeps)
	for round := 0; round < rounds && steps > 0 && fewest > len(t.commonPorts); round++ {
		fallback := found.fallback
		if round < rounds/2 {
			fallback = t.commonPorts[round%min(triedDefaults, len(t.commonPorts))]
		}
		l, size, err := a.cool(ctx, fallback, sweeps/rounds)
		if err != nil {
			return layout{}, err
		}
		if size < fewest {
			found, fewest = l, size
		}
	}
	return found, ctx.Err()
}

// annealer takes one line's wildcard out at a time, and draws it a new rank and port, or none, with
// odds that favour the smaller table.
type annealer struct {
	*table
	layout
	movable []int32
	cells   int // in the movable lines
	random  *rand.PCG
	// odds[n] is the weight of a choice that costs n rules more than the best one.
	odds [32]float64

	counts tally
	// The moving line's cells are chained by the rank of the crossing line.
	head    [ranks]int32
	next    []int32
	choices []choice
}

// choice is a port, at any of several ranks that lie between the same crossing wildcards.
type choice struct {
	lowest, width, port int32
	gain                int32 // in rules, over having no wildcard
}

func newAnnealer(t *table, seed uint64) *annealer {
	a := &annealer{table: t, movable: t.repeating(), random: rand.NewPCG(seed, 0), counts: make(tally, len(t.uses))}
	longest := 0
	for _, line := range a.movable {
		a.cells += len(t.line(line))
		longest = max(longest, len(t.line(line)))
	}
	a.next = make([]int32, longest)
	return a
}

// cool runs one round from a table without wildcards, and returns the smallest layout that it met.
func (a *annealer) cool(ctx context.Context, fallback int32, sweeps int) (found layout, fewest int, err error) {
	a.layout, found = a.emptyLayout(fallback), a.emptyLayout(fallback)
	size := a.sizeByDefault(fallback)
	fewest = size
	start := max(endHeat, startHeat*math.Sqrt(float64(a.cells)/float64(len(a.movable))))
	for sweep := range sweeps {
		if err := ctx.Err(); err != nil {
			return layout{}, 0, err
		}
		// The last sweep only descends.
		a.odds = [len(a.odds)]float64{1}
		if sweep < sweeps-1 {
			step := math.Exp(-1 / (start + (endHeat-start)*float64(sweep+1)/float64(sweeps-1)))
			for n := 1; n < len(a.odds); n++ {
				a.odds[n] = a.odds[n-1] * step
			}
		}
		for _, line := range a.movable {
			size -= a.move(line)
		}
		if size < fewest {
			fewest = size
			copy(found.wildcards, a.wildcards)
		}
	}
	return found, fewest, nil
}

// move returns the rules that it saved.
func (a *annealer) move(line int32) int {
	before := a.listChoices(line)
	top := slices.MaxFunc(a.choices, func(x, y choice) int { return cmp.Compare(x.gain, y.gain) }).gain
	weight := func(c choice) float64 {
		if loss := int(top - c.gain); loss < len(a.odds) {
			return a.odds[loss] * float64(c.width)
		}
		return 0
	}
	total := 0.0
	for _, c := range a.choices {
		total += weight(c)
	}
	luck := a.random.Uint64()
	left, taken := total*float64(luck>>32)/(1<<32), a.choices[0]
	for _, taken = range a.choices {
		left -= weight(taken)
		if left < 0 {
			break
		}
	}
	a.wildcards[line] = wildcard{}
	if taken.lowest > 0 {
		a.wildcards[line] = wildcard{rank: taken.lowest + 2*int32(uint32(luck)%uint32(taken.width)), port: taken.port}
	}
	return int(taken.gain - before)
}

// listChoices finds the best port for a line at every rank, in one pass from the lowest rank up: a
// wildcard takes over the cells of all the lines below it. It returns the gain of the present one.
func (a *annealer) listChoices(line int32) (present int32) {
	cells, own := a.line(line), a.wildcards[line]
	// served counts, by rank, the cells that are right without this line's wildcard.
	var served [ranks]int32
	var used uint64
	for i, c := range cells {
		w := a.wildcards[c.crossing]
		rank := uint32(w.rank) % ranks
		if rank == 0 {
			w.port = a.fallback
		}
		right := one(w.port == c.port)
		served[rank] += right
		present += one(w.rank < own.rank) * (one(own.port == c.port) - right)
		a.next[i] = a.head[rank]
		a.head[rank] = int32(i + 1)
		used |= 1 << rank
	}

	// Having no wildcard is as likely as all the ranks together.
	a.choices = append(a.choices[:0], choice{width: ranks / 2})
	parity, coins := one(line < a.sources), a.random.Uint64()
	var port, most, lost int32
	for used != 0 {
		rank := int32(bits.TrailingZeros64(used))
		used &= used - 1
		for i := a.head[rank]; i > 0; i = a.next[i-1] {
			p := cells[i-1].port
			a.counts[p]++
			if n := a.counts[p]; n+int32(coins>>(i&63)&1) > most {
				port, most = p, n
			}
		}
		a.head[rank] = 0
		lost += served[rank]
		lowest := rank + 1 + (rank+1+parity)&1
		if width := (int32(bits.TrailingZeros64(used)) - lowest + 1) / 2; width > 0 && most > 1 {
			a.choices = append(a.choices, choice{lowest: lowest, width: width, port: port, gain: most - lost - 1})
		}
	}
	if len(a.counts) < len(cells) {
		clear(a.counts)
	} else {
		a.counts.forget(cells)
	}
	return present - one(own.rank > 0)
}

func one(condition bool) int32 {
	if condition {
		return 1
	}
	return 0
}
