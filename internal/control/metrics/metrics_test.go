package metrics

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// serve returns the address at which the frames can be scraped.
func serve(t *testing.T, frames *Frames) string {
	at := testenv.FreeAddress(t)
	stop, err := Addresses{Local: []string{at}}.Serve(t.Context(), Scrape(frames), slog.New(slog.DiscardHandler))
	testenv.Check(t, err)
	t.Cleanup(stop)
	return at
}

func TestFrameCountersNeverFall(t *testing.T) {
	var reading *api.Counters
	reads := 0
	frames := NewFrames(func(context.Context) map[string]*api.Counters {
		reads++
		if reading == nil {
			return nil
		}
		return map[string]*api.Counters{"h1": reading}
	})
	at := serve(t, frames)
	denied := func(frames uint64) map[string]uint64 { return map[string]uint64{"denied": frames} }
	for i, step := range []struct {
		reading       *api.Counters
		dropped, read float64
	}{
		{&api.Counters{Dropped: denied(100)}, 100, 1},
		{&api.Counters{Dropped: denied(40)}, 100, 1}, // a flow was replaced
		{&api.Counters{Partial: true}, 100, 0},
		{nil, 100, 0},
		{&api.Counters{Dropped: denied(45)}, 105, 1},
		{&api.Counters{}, 105, 1},
		{&api.Counters{Dropped: denied(2)}, 107, 1},
	} {
		frames.mu.Lock()
		reading, frames.asked = step.reading, frames.asked.Add(-freshFor)
		frames.mu.Unlock()
		want := testenv.Samples{`drops_total{node="h1",reason="denied"}`: step.dropped, `counters_read{node="h1"}`: step.read}
		if err := testenv.Scrape(t, at, Path).Match(want); err != nil || reads != i+1 {
			t.Fatalf("step %d, after %d reads: %v", i, reads, err)
		}
	}
}

func TestTheKernelDatapathIsShownOnlyWhereThereIsOne(t *testing.T) {
	stats := &api.KernelDatapath{Hits: 40, Misses: 30, Lost: 20, Flows: 10}
	frames := NewFrames(func(context.Context) map[string]*api.Counters {
		// Upcalls are lost while ovs-vswitchd is away, which is when a reading is partial.
		return map[string]*api.Counters{"kernel": {KernelDatapath: stats, Partial: true}, "userspace": {}}
	})
	samples := testenv.Scrape(t, serve(t, frames), Path)
	testenv.Check(t, samples.Match(testenv.Samples{
		`kernel_datapath_hits_total{node="kernel"}`:   40,
		`kernel_datapath_misses_total{node="kernel"}`: 30,
		`kernel_datapath_lost_total{node="kernel"}`:   20,
		`kernel_datapath_flows{node="kernel"}`:        10,
		`counters_read{node="userspace"}`:             1,
	}))
	for series := range samples {
		if strings.HasPrefix(series, "kernel_") && strings.Contains(series, "userspace") {
			t.Errorf("there is %s", series)
		}
	}
}

func TestAnAgentCausesFewSeries(t *testing.T) {
	counters := &api.Counters{Dropped: map[string]uint64{"\xff": 1, "a\"b": 1}}
	for i := range 1000 {
		counters.Dropped[fmt.Sprint("reason_", i)] = 1
	}
	var n nodeFrames
	n.take(counters, n.read)
	for reason := range n.dropped {
		if !strings.HasPrefix(reason, "reason_") || len(n.dropped) != mostReasons {
			t.Fatalf("%q is among %d reasons", reason, len(n.dropped))
		}
	}
}

func TestOnlyTheInsecureFlagOpensMetricsToOthers(t *testing.T) {
	for address, local := range map[string]bool{"127.0.0.1:1": true, "[::1]:1": true, "unix:/s": true, ":1": false, "192.0.2.1:1": false} {
		if err := (Addresses{Local: []string{address}}).Validate(); (err == nil) != local {
			t.Errorf("%s: %v", address, err)
		}
		testenv.Check(t, Addresses{Insecure: []string{address}}.Validate())
	}
	if (Addresses{Insecure: []string{"9100"}}).Validate() == nil {
		t.Error("a bare port passes")
	}
}
