package code

import (
	"cmp"
	"context"
	"errors"
)

// maxRivalSwitches is the most switches for which [Best] tries the search on a Clos network that
// needs detours but keeps to its bound. A small irregular graph can pass for one.
const maxRivalSwitches = 64

// maxRivalPaths is the most paths for which [Best] tries [Greedy] as well. Only on small graphs
// does a label per path beat a label per destination.
const maxRivalPaths = 20_000

// best tries the constructions that suit g, and returns the book with the smallest largest table.
func best(ctx context.Context, g Graph, opt Options) (*Book, error) {
	book := bestLayered(ctx, g, opt)
	switch {
	case book != nil && excess(g, book) == 0 && len(book.Warnings) == 0:
	case book != nil && excess(g, book) <= 1 && len(g.Arcs) > maxRivalSwitches:
	default:
		searched, err := general(ctx, g, opt, maxSteps)
		if err != nil && book == nil {
			return nil, err
		}
		book = better(g, book, searched)
	}
	opt.Progress = func(float64) {}
	rival, err := greedy(ctx, g, opt, maxRivalPaths)
	if err != nil && !errors.Is(err, errBeyondMethod) {
		return nil, err
	}
	if rival != nil && largest(rival) < largest(book) {
		return rival, nil
	}
	return book, nil
}

// bestLayered tries each choice of leaves. It returns nil if g is not a Clos network.
func bestLayered(ctx context.Context, g Graph, opt Options) *Book {
	var book *Book
	busy := g.withoutIdle()
	for _, leaves := range leafChoices(busy) {
		if t, ok := findTiers(busy, leaves); ok {
			book = better(g, book, layered(ctx, g, t, opt))
		}
		if book != nil && excess(g, book) == 0 && len(book.Warnings) == 0 {
			break
		}
	}
	return book
}

// better returns the better of two books, either of which may be nil, and a if they are as good.
// Keeping to the bound of one rule per port and one over matters most. Within it, offering all the
// paths comes before the largest table, and beyond it, after.
func better(g Graph, a, b *Book) *Book {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	aWithin, bWithin := excess(g, a) <= 1, excess(g, b) <= 1
	size, paths := cmp.Compare(largest(b), largest(a)), cmp.Compare(len(b.Warnings), len(a.Warnings))
	order := cmp.Or(size, paths)
	switch {
	case aWithin && bWithin:
		order = cmp.Or(paths, size, cmp.Compare(excess(g, b), excess(g, a)))
	case aWithin:
		return a
	case bWithin:
		return b
	}
	if order < 0 {
		return b
	}
	return a
}

func largest(b *Book) int {
	most := 0
	for _, table := range b.Tables {
		most = max(most, len(table))
	}
	return most
}

// excess returns the most rules that any switch has beyond one per port.
func excess(g Graph, b *Book) int {
	most := 0
	for s, table := range b.Tables {
		most = max(most, len(table)-g.ports(int32(s)))
	}
	return most
}
