package simulate

import (
	"context"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

func run(t *testing.T, f *fabric.Fabric, c Config) Result {
	t.Helper()
	if err := c.Check(f); err != nil {
		t.Fatal(err)
	}
	result, err := Run(t.Context(), f, c, nil)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// One table without a queue is a loss system, whose rejections Erlang's B formula gives.
func TestOneSwitchObeysErlangB(t *testing.T) {
	const size = 10
	f := testfabric.Load(t, "leafspine:spines=1,leaves=1,hosts=4", size)
	c := Defaults()
	c.Rate, c.Slots, c.MaxDuration = 0.05, 1_000_000, 400
	offered, want := c.Rate*float64(c.MaxDuration)/2, 1.0
	for n := 1.0; n <= size; n++ {
		want = offered * want / (n + offered*want)
	}
	if got := run(t, f, c); math.Abs(got.RejectedPercent()-100*want) > 1 || got.ControlMessages != got.Accepted() {
		t.Errorf("got %+v, want %.1f%% rejected and a message for each of the rest", got, 100*want)
	}
}

func TestMessagesAreEntries(t *testing.T) {
	f := testfabric.Load(t, "leafspine:spines=2,leaves=5,hosts=1", 0)
	for _, tc := range []struct {
		scheme        Scheme
		first         FirstContact
		members, each int
	}{
		{PerHop, Ingress, 0, 3}, {PerHop, Host, 0, 3}, {MaxHop, Ingress, 0, 1}, {JumpFlow, Ingress, 0, 1},
		{PortStack, Ingress, 0, 1}, {PortStack, Host, 0, 0}, {PortStack, Ingress, 4, 2}, {PortStack, Host, 4, 1}, {PerHop, Ingress, 1, 3},
	} {
		c := Defaults()
		c.Scheme, c.FirstContact, c.Members, c.Rate = tc.scheme, tc.first, tc.members, 2
		if got := run(t, f, c); got.Flows == 0 || got.ControlMessages != tc.each*got.Flows || got.FirstRejectionSlot != nil {
			t.Errorf("%+v: got %+v", tc, got)
		}
	}
}

func TestSchemesRankOnTheSameArrivals(t *testing.T) {
	f := testfabric.Load(t, "random:switches=128,links=260", 60)
	for members, rate := range map[int]float64{0: 70, 12: 8} {
		c := Defaults()
		c.Rate, c.Members = rate, members
		var results []Result
		for _, c.Scheme = range Schemes() {
			results = append(results, run(t, f, c))
		}
		for i, r := range results[1:] {
			if r.Flows != results[0].Flows || r.Rejected > results[i].Rejected {
				t.Errorf("%+v follows %+v", r, results[i])
			}
		}
		if diff := cmp.Diff(results[len(results)-1], run(t, f, c)); diff != "" {
			t.Errorf("a second run differs: %s", diff)
		}
	}
}

func TestArrivals(t *testing.T) {
	nodes := []fabric.NodeID{10, 11, 12, 13}
	for pattern, busiest := range map[Pattern]float64{Uniform: 0.25, Skewed: 0.48} {
		c := Config{Traffic: pattern, Rate: 20_000, MinDuration: 2, MaxDuration: 4, Members: 3}
		sent, durations, count := make([]float64, len(nodes)), 0.0, 0.0
		for a := range newArrivals(nodes, c).until(1) {
			if all := slices.Sorted(slices.Values(append([]fabric.NodeID{a.src}, a.receivers...))); !slices.Equal(all, nodes) {
				t.Fatalf("%d sends to %v", a.src, a.receivers)
			}
			sent[a.src-10]++
			durations, count = durations+float64(a.duration), count+1
		}
		if math.Abs(count/c.Rate-1) > 0.03 || math.Abs(durations/count-3) > 0.03 || math.Abs(slices.Max(sent)/count-busiest) > 0.02 {
			t.Errorf("%s: %g arrivals of mean duration %g, from %v", pattern, count, durations/count, sent)
		}
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	c := Defaults()
	c.Rate = 10_000
	if got, err := Run(ctx, testfabric.Load(t, "fattree:k=4", 0), c, func(float64) { cancel() }); !errors.Is(err, context.Canceled) || got.Flows > 20_000 {
		t.Errorf("got %v after %d flows", err, got.Flows)
	}
}
