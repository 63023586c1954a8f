package energy

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/topology"
)

const square = `switches: [a, b, c, d]
links: [[a, b, 10], [b, c, 10], [c, d, 10], [d, a, 10]]
`

// parse has the file's own demands, or else all pairs.
func parse(t *testing.T, file string) checker {
	t.Helper()
	f := testfabric.Parse(t, file)
	if len(f.Demands) == 0 {
		return checker{Fabric: f, demands: testfabric.AllPairs(f)}
	}
	return checker{Fabric: f, demands: f.Demands}
}

func load(t *testing.T, source string, capacity float64, tableSize int) checker {
	t.Helper()
	if strings.HasPrefix(source, "zoo/") {
		source = testenv.Data(t, source)
	}
	f := testfabric.Load(t, source, tableSize)
	for i, link := range f.Links {
		if f.JoinsSwitches(link) {
			f.Links[i].Capacity = capacity
		}
	}
	return checker{Fabric: f, demands: testfabric.AllPairs(f)}
}

// hurry is [Plan] with a share of its effort. A test of quality that passes so has room to spare.
func (c checker) hurry(ctx context.Context, effort float64) (Result, error) {
	opt, err := c.opt.checked()
	if err != nil {
		return Result{}, err
	}
	n, err := newNetwork(c.Fabric, opt)
	if err != nil {
		return Result{}, err
	}
	p, err := newProblem(ctx, n, c.demands, opt)
	if err != nil {
		return Result{}, err
	}
	p.effort = effort
	return p.plan()
}

func (c checker) planInAHurry(t *testing.T) Result {
	t.Helper()
	result, err := c.hurry(t.Context(), 0.02)
	testenv.Check(t, err)
	testenv.Check(t, c.check(result))
	return result
}

func (c checker) plan(t *testing.T) Result {
	t.Helper()
	result, err := Plan(t.Context(), c.Fabric, c.demands, c.opt)
	testenv.Check(t, err)
	testenv.Check(t, c.check(result))
	return result
}

func TestKnownOptima(t *testing.T) {
	testenv.Slow(t)
	const abilene = "zoo/Abilene.graphml"
	for name, want := range map[string]struct {
		source    string
		capacity  float64
		tableSize int
		opt       Options
		arcs      int
	}{
		"a spanning tree":              {abilene, 0, 0, Options{}, 20},
		"a directed ring":              {abilene, 0, 0, Options{Arcs: true}, 11},
		"a ring that survives":         {abilene, 0, 0, Options{Survive: true}, 22},
		"no stretch":                   {abilene, 0, 0, Options{MaxStretch: 1}, 28},
		"one core switch":              {"fattree:k=4", 0, 0, Options{}, 24},
		"one core switch, tiny tables": {"fattree:k=4", 0, 5, Options{}, 24},
		"two spines for the load":      {"leafspine:spines=4,leaves=3,hosts=2", 4, 0, Options{ShortestOnly: true}, 12},
		"three under a ceiling":        {"leafspine:spines=4,leaves=3,hosts=2", 4, 0, Options{Ceiling: 0.75}, 18},
	} {
		t.Run(name, func(t *testing.T) {
			c := load(t, want.source, want.capacity, want.tableSize)
			c.opt = want.opt
			if got := c.plan(t).Routed.AwakeArcs; got != want.arcs {
				t.Errorf("%d arcs are awake, and %d would do", got, want.arcs)
			}
		})
	}
}

func TestSmallTablesStillLetMostOfAFatTreeSleep(t *testing.T) {
	testenv.Slow(t)
	c := load(t, "fattree:k=6", 160, 14)
	if r := c.planInAHurry(t); 2*r.Routed.AwakeArcs > r.AllOn.AwakeArcs {
		t.Errorf("%d of %d arcs are awake", r.Routed.AwakeArcs, r.AllOn.AwakeArcs)
	}
}

func TestSearchBeatsThePaper(t *testing.T) {
	testenv.Slow(t)
	c := load(t, "zoo/Geant2012.graphml", 500, 100)
	c.opt = Options{Arcs: true, Method: Paper}
	paper := c.plan(t)
	c.opt.Method = Best
	if ours := c.planInAHurry(t); ours.Routed.AwakeArcs >= paper.Routed.AwakeArcs {
		t.Errorf("%d arcs are awake, and %d by the paper's method", ours.Routed.AwakeArcs, paper.Routed.AwakeArcs)
	}
}

func TestMeasuredTrafficFitsWithAllLinksOn(t *testing.T) {
	testenv.Slow(t)
	f := testfabric.Load(t, testenv.Data(t, "repetita/rf3967_real_hard.graph"), 0)
	demands, _, err := topology.LoadDemands(testenv.Data(t, "repetita/rf3967_real_hard.0000.demands"), f)
	testenv.Check(t, err)
	// These demands come close to filling the network, so plain shortest paths will not do.
	if allOn, err := AllOn(t.Context(), f, demands, Options{}); err != nil || allOn.Utilisation.Max > 1 || allOn.Utilisation.Max < 0.85 {
		t.Errorf("got %+v, %v", allOn, err)
	}
	if _, err := AllOn(t.Context(), f, demands, Options{Ceiling: 0.8}); !isUnfit(err) {
		t.Errorf("under a ceiling of 0.8: %v", err)
	}
}

func isUnfit(err error) bool {
	_, ok := errors.AsType[*UnfitError](err)
	return ok
}

func TestANightOnlyTakesLinksAway(t *testing.T) {
	c := load(t, "fattree:k=4", 24, 0)
	night := slices.Clone(c.demands)
	for i := range night {
		night[i].Load /= 4
	}
	periods := [][]fabric.Demand{night, c.demands}
	results, err := PlanDay(t.Context(), c.Fabric, periods, c.opt)
	testenv.Check(t, err)
	testenv.Check(t, c.checkDay(periods, results))
	for arc, asleep := range results[1].Asleep {
		if asleep && !results[0].Asleep[arc] {
			t.Errorf("arc %d is awake only at night", arc)
		}
	}
	if night, day := results[0].Routed.AwakeArcs, results[1].Routed.AwakeArcs; night >= day {
		t.Errorf("%d arcs are awake at night, and %d by day", night, day)
	}
}

func TestDelayFollowsTheGreatCircle(t *testing.T) {
	c := parse(t, `switches: [{name: a, position: {latitude: 0, longitude: 0}}, {name: b, position: {latitude: 90, longitude: 0}}]
links: [[a, b]]`)
	// From the equator to the pole is about 10,000 km.
	if delay := c.plan(t).Routed.DelayMillis.Max; math.Abs(delay-50) > 0.1 {
		t.Errorf("the delay is %v ms", delay)
	}
	if _, err := Plan(t.Context(), c.Fabric, c.demands, Options{MaxDelay: 49 * time.Millisecond}); !isUnfit(err) {
		t.Errorf("got %v", err)
	}
}

func TestUnfitNamesTheBottleneck(t *testing.T) {
	c := parse(t, "switches: [a, b, c, d]\nlinks: [[a, b, 20], [b, c, 5]]\ndemands: [[a, c, 6], [b, c, 1], [a, d]]")
	const want = "2 demands do not fit even with every link on: h-a to h-c (load 6): the link from b to c may carry 5, and has too little left; " +
		"h-a to h-d (load 1): no cables lead there"
	if _, err := Plan(t.Context(), c.Fabric, c.demands, Options{}); err == nil || err.Error() != want {
		t.Errorf("got %v", err)
	}
}

func TestRefusals(t *testing.T) {
	c := parse(t, square)
	for _, opt := range []Options{
		{Method: "fast"}, {Compressor: "zip"}, {Ceiling: 80}, {Ceiling: math.NaN()}, {MaxStretch: 0.5}, {MaxDelay: -1}, {MaxDelay: time.Second}, {LP: &strings.Builder{}},
	} {
		if _, err := Plan(t.Context(), c.Fabric, c.demands, opt); !errors.Is(err, ErrBadOptions) {
			t.Errorf("%+v: %v", opt, err)
		}
	}
	for _, demands := range [][]fabric.Demand{{{Src: 0, Dst: 4}}, {{Src: 4, Dst: 99}}, {{Src: 4, Dst: 5, Load: -1}}, {{Src: 4, Dst: 5}, {Src: 4, Dst: 5}}} {
		if _, err := Plan(t.Context(), c.Fabric, demands, Options{}); err == nil || isUnfit(err) {
			t.Errorf("%v: %v", demands, err)
		}
	}
	large := load(t, "fattree:k=8", 0, 0)
	for _, method := range []Method{Paper, ILPMulti} {
		if _, err := Plan(t.Context(), large.Fabric, large.demands, Options{Method: method}); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s: %v", method, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Plan(ctx, large.Fabric, large.demands, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
