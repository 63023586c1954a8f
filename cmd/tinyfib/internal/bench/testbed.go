package bench

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

// TestbedOptions steer [Testbed].
type TestbedOptions struct {
	Source    string
	TableSize int
	Datapath  agent.Datapath
	// Interval spaces the datagrams of all flows together. The newest flow gets one of its own as often.
	Interval time.Duration
	// Program is the tinyfib binary.
	Program  string
	Progress func(done float64)
}

// TestbedRun is what happened in one lab.
type TestbedRun struct {
	Datapath  agent.Datapath `json:"datapath"`
	TableSize int            `json:"table_size"`
	Flows     int            `json:"flows"`
	// MaxRules is the most that any switch held after any pair had started.
	MaxRules     int    `json:"max_rules"`
	Compressions uint64 `json:"compressions"`
	Refused      uint64 `json:"refused"`
	Sent         int    `json:"sent"`
	Lost         int    `json:"lost"`
	Duplicated   int    `json:"duplicated"`
	// The first packet's delay is a round trip, in which each direction is a new flow.
	FirstMedianMillis float64 `json:"first_packet_median_ms"`
	First95Millis     float64 `json:"first_packet_p95_ms"`
}

// Testbed repeats MINNIE's experiment in a lab. All pairs of endpoints start to talk, one pair after
// another in a seeded order, and none stops, so every compression happens under traffic. Every datagram
// is numbered and accounted for. Pairs use IPv4 and IPv6 in turn.
func Testbed(ctx context.Context, opt TestbedOptions) (run TestbedRun, err error) {
	f, _, err := topology.Load(opt.Source)
	if err != nil {
		return run, err
	}
	setTableSizes(f, opt.TableSize)
	l, err := lab.Up(ctx, f, labOptions("testbed", opt.Program, opt.Datapath, plan.Wildcard))
	if err != nil {
		return run, err
	}
	defer func() { err = errors.Join(err, lab.Down(l.Name)) }()
	client, err := rpc.Dial(l.Planner)
	if err != nil {
		return run, err
	}
	talk := startTalk(ctx, opt.Interval)
	defer talk.close()

	var pairs [][2]int
	for a := range l.Endpoints {
		for b := range a {
			pairs = append(pairs, [2]int{a, b})
		}
	}
	rand.New(rand.NewPCG(1, 0)).Shuffle(len(pairs), func(i, j int) { pairs[i], pairs[j] = pairs[j], pairs[i] })
	run = TestbedRun{Datapath: opt.Datapath, TableSize: opt.TableSize}
	var delays []float64
	for i, pair := range pairs {
		opt.Progress(float64(i) / float64(len(pairs)))
		streams, err := openPair(ctx, l.Endpoints[pair[0]], l.Endpoints[pair[1]], i%2 == 1)
		if err != nil {
			return run, cmp.Or(ctx.Err(), err)
		}
		delay, answered := talk.begin(ctx, streams)
		status, err := client.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		if err != nil {
			return run, cmp.Or(ctx.Err(), err)
		}
		if answered {
			delays = append(delays, delay.Seconds()*1e3)
		}
		for _, node := range status.Msg.GetNodes() {
			run.MaxRules = max(run.MaxRules, int(node.GetTableRules()))
		}
		flows := status.Msg.GetFlows()
		run.Flows, run.Compressions, run.Refused = int(flows.GetRouted()), flows.GetCompressions(), flows.GetRefused()
		time.Sleep(betweenPairs)
	}
	if len(delays) == 0 {
		return run, errors.New("no pair of endpoints could talk")
	}
	slices.Sort(delays)
	run.FirstMedianMillis, run.First95Millis = median(delays), delays[len(delays)*95/100]
	tally, err := talk.finish(ctx)
	run.Sent, run.Lost, run.Duplicated = tally.Sent, tally.Lost, tally.Doubled
	return run, err
}

// betweenPairs lets one pair's hosts finish before the next is timed.
const betweenPairs = 20 * time.Millisecond
