package compress

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// paperTable is Table 1(a) of the MINNIE paper.
var paperTable = []Entry{{0, 4, 4}, {0, 5, 5}, {0, 6, 5}, {1, 4, 6}, {1, 5, 4}, {1, 6, 6}, {2, 4, 4}, {2, 5, 5}, {2, 6, 6}}

func tables(side int) *rapid.Generator[[]Entry] {
	return rapid.Custom(func(t *rapid.T) (entries []Entry) {
		sources, destinations := rapid.IntRange(1, side).Draw(t, "sources"), rapid.IntRange(1, side).Draw(t, "destinations")
		ports := rapid.Int32Range(-1, rapid.Int32Range(0, 4).Draw(t, "last port"))
		for i := range sources * destinations {
			if port := ports.Draw(t, "port"); port >= 0 || i == 0 {
				entries = append(entries, Entry{int32(i / destinations), int32(i % destinations), max(port, 0)})
			}
		}
		return rapid.Permutation(entries).Draw(t, "entries")
	})
}

func matches(r Rule, e Entry) bool {
	return (r.Src == Any || r.Src == e.Src) && (r.Dst == Any || r.Dst == e.Dst)
}

// checkRoutes reads the rules both as a list and as a switch does, by priority alone.
func checkRoutes(t rapid.TB, entries []Entry, rules []Rule) {
	t.Helper()
	priorities := Priorities(rules)
	for _, e := range entries {
		first := slices.IndexFunc(rules, func(r Rule) bool { return matches(r, e) })
		if first < 0 || rules[first].Port != e.Port {
			t.Fatalf("%v is misrouted by %v", e, rules)
		}
		for i := first + 1; i < len(rules); i++ {
			if matches(rules[i], e) && priorities[i] >= priorities[first] {
				t.Fatalf("%v ties with %v for %v", rules[i], rules[first], e)
			}
		}
	}
}

func compressed(t rapid.TB, entries []Entry, opt Options) Result {
	t.Helper()
	result, err := Compress(context.Background(), entries, opt)
	if err != nil {
		t.Fatal(err)
	}
	checkRoutes(t, entries, result.Rules)
	return result
}

func indexed(t rapid.TB, entries []Entry) *table {
	t.Helper()
	table, err := newTable(entries)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestPaperTable(t *testing.T) {
	for method, want := range map[Method]int{Default: 7, Direction: 6, Best: 5, Exact: 5} {
		t.Run(string(method), func(t *testing.T) {
			if method == Exact {
				testenv.Need(t, milp.Installed())
			}
			if got := compressed(t, paperTable, Options{Method: method}); len(got.Rules) != want || method == Exact && got.Bound != want {
				t.Errorf("got %+v, want %d rules", got, want)
			}
		})
	}
}

func TestEveryPairKeepsItsPortAndBestIsSmallest(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		entries := tables(14).Draw(t, "table")
		opt := Options{Seed: rapid.Uint64().Draw(t, "seed"), Effort: rapid.Float64Range(1e-6, 0.02).Draw(t, "effort")}
		best := compressed(t, entries, opt)
		if again := compressed(t, entries, opt); !slices.Equal(best.Rules, again.Rules) {
			t.Fatalf("one seed gave %v and %v", best, again)
		}
		for _, method := range []Method{Default, Direction, Greedy} {
			if n := len(compressed(t, entries, Options{Method: method}).Rules); n < len(best.Rules) || n > len(entries) {
				t.Fatalf("%s has %d rules, best %d, and the table %d", method, n, len(best.Rules), len(entries))
			}
		}
	})
}

func TestAnnealerCountsItsRules(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		table := indexed(t, tables(14).Draw(t, "table"))
		l, size, err := newAnnealer(table, 1).cool(context.Background(), table.commonPorts[0], 20)
		if err != nil || size != table.size(l) {
			t.Fatalf("it counted %d rules of %d: %v", size, table.size(l), err)
		}
	})
}

// naiveGreedy counts every line afresh for each wildcard.
func naiveGreedy(t *table) layout {
	l := t.emptyLayout(0)
	for rank := t.lines; ; rank-- {
		var chosen, chosenPort int32
		top := share{0, 1}
		for line := range t.lines {
			open := slices.DeleteFunc(slices.Clone(t.line(line)), func(c cell) bool { return l.wildcards[c.crossing].rank > 0 })
			counts := make(tally, len(t.uses))
			_, most := counts.add(open)
			if s := (share{most, int32(len(open))}); most > 1 && l.wildcards[line].rank == 0 && s.beats(top) {
				top, chosen = s, line
				for _, c := range t.line(line) {
					if counts[c.port] == most {
						chosenPort = c.port
					}
				}
			}
		}
		if top.most == 0 {
			t.addDefault(&l)
			return l
		}
		l.wildcards[chosen] = wildcard{rank, chosenPort}
	}
}

func TestGreedyAgreesWithRecounting(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		table := indexed(t, tables(20).Draw(t, "table"))
		if got, want := table.rules(table.greedy()), table.rules(naiveGreedy(table)); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

// fewestRules tries every order of every set of wildcards.
func fewestRules(t *table) int {
	known := map[int]int{}
	var rest func(taken int) int
	rest = func(taken int) int {
		if n, ok := known[taken]; ok {
			return n
		}
		open, fewest := make(tally, len(t.uses)), len(t.entries)
		var left int32
		for line := range t.lines {
			if taken>>line&1 == 1 {
				continue
			}
			cells := slices.DeleteFunc(slices.Clone(t.line(line)), func(c cell) bool { return taken>>c.crossing&1 == 1 })
			_, most := make(tally, len(t.uses)).add(cells)
			fewest = min(fewest, 1+len(cells)-int(most)+rest(taken|1<<line))
			if line < t.sources {
				open.add(cells)
				left += int32(len(cells))
			}
		}
		known[taken] = min(fewest, int(1+left-slices.Max(open)))
		return known[taken]
	}
	return rest(0)
}

func TestProgramAndSearchFindTheOptimum(t *testing.T) {
	testenv.Need(t, milp.Installed())
	for seed := range 20 {
		entries := tables(6).Filter(func(entries []Entry) bool { return len(entries) > 8 }).Example(seed)
		table := indexed(t, entries)
		p, err := newProgram(table)
		if err != nil {
			t.Fatal(err)
		}
		// Starting from the weakest method leaves the work to the solver.
		l, bound, err := p.improve(t.Context(), table.byDefault(), time.Minute)
		if err != nil {
			t.Fatal(err)
		}
		checkRoutes(t, entries, table.rules(l))
		searched := len(compressed(t, entries, Options{}).Rules)
		if want := fewestRules(table); table.size(l) != want || bound != want || searched != want {
			t.Errorf("%v: solved %d, bound %d, searched %d; want %d", entries, table.size(l), bound, searched, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for name, entries := range map[string][]Entry{"repeated pair": {{0, 1, 0}, {0, 1, 1}}, "wildcard": {{Any, 0, 0}}} {
		if _, err := Compress(t.Context(), entries, Options{}); err == nil {
			t.Errorf("a %s was accepted", name)
		}
	}
	var large []Entry
	for i := range int32(26 * 26) {
		large = append(large, Entry{i / 26, i % 26, i % 3})
	}
	if _, err := Compress(t.Context(), large, Options{Method: Exact}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a large table gave %v", err)
	}
	ended, end := context.WithCancel(t.Context())
	end()
	if _, err := Compress(ended, large, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("an ended context gave %v", err)
	}
}
