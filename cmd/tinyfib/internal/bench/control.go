package bench

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

// ControlOptions steer [Control].
type ControlOptions struct {
	// Fabric gets other networks and endpoints.
	Fabric    *fabric.Fabric
	Endpoints int
	// Networks has the sizes of those that endpoints are added to, in hosts. The first is also that of all others.
	Networks []int
	Adds     int
	// Program is the tinyfib binary.
	Program  string
	Progress func(what string, done float64)
}

// Check says why the options cannot be run.
func (o ControlOptions) Check() error {
	if hosts := len(hostsOf(o.Fabric)); len(o.Networks) == 0 || slices.Min(o.Networks) < 3 || slices.Max(o.Networks) > hosts {
		return fmt.Errorf("--networks takes sizes from 3 to the number of hosts, which is %d", hosts)
	}
	if o.Adds < 1 || o.Endpoints > 1_000_000 {
		return errors.New("give --adds of 1 or more, and up to a million --endpoints")
	}
	return nil
}

// Spreading is how long a new endpoint took to reach all agents of its network.
type Spreading struct {
	Agents    int `json:"agents"`
	Endpoints int `json:"endpoints"`
	// Affected counts the agents that had to get it.
	Affected     int     `json:"affected"`
	MedianMillis float64 `json:"median_ms"`
	MaxMillis    float64 `json:"max_ms"`
	// These are the same in all rows. The start lasts from the apply until all endpoints are up everywhere.
	StartSeconds float64 `json:"start_seconds"`
	Rules        int64   `json:"rules_sent"`
	PeakMiB      float64 `json:"planner_peak_mib"`
}

type control struct {
	ControlOptions
	// hosts has those of each network.
	hosts  [][]fabric.NodeID
	crowd  crowd
	client api.PlannerClient
}

// Control runs a planner as a child, with its state on disk, and an agent for each node on the real API. It times
// an endpoint from the request until the last agent of its network can answer for it. That includes the report of its
// host that its port is up. One agent of each network has stopped reading by then, and is not waited for.
func Control(ctx context.Context, opt ControlOptions) (rows []Spreading, err error) {
	c := &control{ControlOptions: opt}
	c.populate()
	dir, err := os.MkdirTemp("", "tinyfib-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // it is the temporary folder
	c.crowd.planner = rpc.Address("unix:" + filepath.Join(dir, "socket"))
	c.client, err = rpc.Dial(c.crowd.planner)
	if err != nil {
		return nil, err
	}
	var log bytes.Buffer
	planner := exec.CommandContext(ctx, opt.Program, "planner", "--state="+filepath.Join(dir, "state"), "--listen="+string(c.crowd.planner))
	planner.Stderr = &log
	if err := planner.Start(); err != nil {
		return nil, err
	}
	running, stop := context.WithCancelCause(ctx)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		stop(fmt.Errorf("the planner has ended: %w: %s", planner.Wait(), log.Bytes()[max(0, log.Len()-500):]))
	}()
	rows, err = c.run(running)
	err = cmp.Or(context.Cause(running), err)
	_ = planner.Process.Kill() // it may have ended
	<-ended
	for i := range rows {
		rows[i].PeakMiB = peakMiB(planner.ProcessState)
	}
	return rows, err
}

// populate deals the endpoints out evenly, so that each network is on as many hosts as it has endpoints. The first
// host is in all that are measured.
func (c *control) populate() {
	f, hosts := c.Fabric, hostsOf(c.Fabric)
	f.Networks, f.Endpoints = nil, nil
	random, deck := rand.New(rand.NewPCG(1, 0)), []fabric.NodeID(nil)
	for n := 0; n < len(c.Networks) || len(f.Endpoints) < c.Endpoints; n++ {
		size := min(c.Networks[0], c.Endpoints-len(f.Endpoints))
		if n < len(c.Networks) {
			size, deck = c.Networks[n], nil
		}
		if len(deck) < size {
			deck = slices.Clone(hosts)
			random.Shuffle(len(deck)-1, func(i, j int) { deck[i+1], deck[j+1] = deck[j+1], deck[i+1] })
		}
		f.Networks, c.hosts = append(f.Networks, fabric.Network{Name: fmt.Sprint("net", n)}), append(c.hosts, deck[:size])
		for i, host := range deck[:size] {
			name := fmt.Sprint("e", len(f.Endpoints))
			f.Endpoints = append(f.Endpoints, fabric.Endpoint{
				Name: name, Node: host, Network: fabric.NetworkID(n), Interface: name,
				MAC: 0x5254<<32 | fabric.MAC(len(f.Endpoints)), Addresses: []netip.Prefix{controlAddress(i)},
			})
		}
		deck = deck[size:]
	}
}

func controlAddress(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte((i + 1) >> 16), byte((i + 1) >> 8), byte(i + 1)}), 8)
}

func (c *control) run(ctx context.Context) (rows []Spreading, err error) {
	if err := c.await(ctx, func(*api.StatusResponse) bool { return true }); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(ctx)
	agents, ctx := errgroup.WithContext(ctx)
	defer func() {
		stop()
		if errors.Is(err, context.Canceled) {
			err = agents.Wait()
		}
	}()
	for _, node := range c.Fabric.Nodes {
		agents.Go(func() error { return c.crowd.simulate(ctx, node.Name) })
	}
	c.Progress("starting", 0)
	began := time.Now()
	if _, err := c.client.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: string(topology.Format(c.Fabric))})); err != nil {
		return nil, err
	}
	if err := c.await(ctx, (*api.StatusResponse).GetSettled); err != nil {
		return nil, err
	}
	row := Spreading{Agents: len(c.Fabric.Nodes), Endpoints: len(c.Fabric.Endpoints), StartSeconds: time.Since(began).Seconds(), Rules: c.crowd.rules.Load()}
	c.crowd.stalled.Store(&c.Fabric.Nodes[c.hosts[0][0]].Name)
	for network, size := range c.Networks {
		var times []float64
		for i := range c.Adds {
			c.Progress(fmt.Sprint("adding to ", size, " hosts"), float64(i)/float64(c.Adds))
			took, err := c.add(ctx, network, i)
			if err != nil {
				return nil, err
			}
			times = append(times, took.Seconds()*1e3)
		}
		row.Affected, row.MedianMillis, row.MaxMillis = size-1, median(times), slices.Max(times)
		rows = append(rows, row)
	}
	return rows, nil
}

func (c *control) await(ctx context.Context, enough func(*api.StatusResponse) bool) error {
	for ; ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
		if status, err := c.client.Status(ctx, connect.NewRequest(&api.StatusRequest{})); err == nil && enough(status.Msg) {
			return nil
		}
	}
	return ctx.Err()
}

func (c *control) add(ctx context.Context, network, i int) (time.Duration, error) {
	// The acknowledgements of the last one are no part of this one.
	time.Sleep(200 * time.Millisecond)
	hosts, name := c.hosts[network][1:], fmt.Sprintf("new%d-%d", network, i)
	prefix := controlAddress(c.Networks[network] + i)
	awaited := newArrival(prefix.Addr(), len(hosts))
	c.crowd.awaited.Store(awaited)
	began := time.Now()
	_, err := c.client.PutEndpoint(ctx, connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{
		Name: name, Node: c.Fabric.Nodes[hosts[i%len(hosts)]].Name, Network: c.Fabric.Networks[network].Name, Interface: name, Addresses: []string{prefix.String()},
	}}))
	if err != nil {
		return 0, err
	}
	select {
	case <-awaited.done:
		return time.Since(began), nil
	case <-ctx.Done():
		return 0, ctx.Err()
	case <-time.After(time.Minute):
		return 0, fmt.Errorf("after a minute, %d of %d agents lack endpoint %s", awaited.missing.Load(), len(hosts), name)
	}
}
