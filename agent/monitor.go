package agent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/guard"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/ovs"
)

const (
	// Drops are sent in batches, and a watch's rate is shared out evenly among those.
	batchesPerSecond = 10
	largestBatch     = 100
)

// monitor sends the planner this node's drops while someone is watching. It runs beside the reconciler,
// and neither ever waits for the other.
type monitor struct {
	planner *plannerClient
	bridge  ovs.Bridge
	fast    fastPath // nil under the OVS datapath
	guard   guard.Guard
	dropped *dropLog
	ports   atomic.Pointer[portNames]
	stop    func()
}

// portNames is what it takes to tell the pipeline's number of a port. Nothing in it changes.
type portNames struct {
	pipeline *flow.Pipeline
	devices  map[fabric.Port]device
	onBridge map[fabric.Port]fabric.Port
}

func startMonitor(ctx context.Context, planner *plannerClient, n *node, dropped *dropLog) *monitor {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	m := &monitor{planner: planner, bridge: n.Bridge, fast: n.fast, guard: guardOf(n.Config), dropped: dropped, stop: func() {
		cancel()
		running.Wait()
	}}
	m.ports.Store(&portNames{pipeline: &flow.Pipeline{}})
	running.Go(func() {
		for watch := (*api.Watch)(nil); ctx.Err() == nil; {
			if watch.GetReasons() != 0 {
				watch = m.watch(ctx, watch)
				continue
			}
			select {
			case <-ctx.Done():
			case watch = <-planner.watches:
			}
		}
	})
	return m
}

// follow is called after each attempt to install a pipeline.
func (m *monitor) follow(pipeline *flow.Pipeline, devices map[fabric.Port]device, w wiring) {
	m.ports.Store(&portNames{pipeline, devices, w.numbers})
}

// dropSource is one of a node's droppers, while it is watched.
type dropSource struct {
	by inspect.Dropper
	// take returns copies of some drops, running counts of all, and why either may be missing.
	take func() ([]inspect.Drop, map[flow.Reason]uint64, error)
	// port gives the pipeline's number for one of its own, or 0.
	port func(names *portNames) map[int]fabric.Port
	// counted is nil before the first take.
	counted map[flow.Reason]uint64
}

// watch returns the request that has ended it.
func (m *monitor) watch(ctx context.Context, watch *api.Watch) *api.Watch {
	inOVS := m.bridge.Tap()
	defer inOVS.Close()
	m.dropped.watch(true)
	defer m.dropped.watch(false)
	limited := m.guard.Tap()
	defer limited.Close()
	sources := []*dropSource{
		{by: inspect.ByOVS, take: inOVS.Take, port: (*portNames).byBridgeNumber},
		{by: inspect.ByAgent, take: m.dropped.take, port: (*portNames).byLabel},
		{by: inspect.ByNftables, take: func() ([]inspect.Drop, map[flow.Reason]uint64, error) { return takeLimited(limited) }, port: (*portNames).byIndex},
	}
	if m.fast != nil {
		source := &dropSource{by: inspect.ByFastPath, port: (*portNames).byIndex}
		if tap, err := m.fast.Tap(); err != nil {
			source.take = func() ([]inspect.Drop, map[flow.Reason]uint64, error) { return nil, nil, err }
		} else {
			defer tap.Close()
			source.take = func() ([]inspect.Drop, map[flow.Reason]uint64, error) {
				// Twice a batch, as one port's flood should leave the others a chance.
				defer tap.Allow(inspect.Reasons(watch.GetReasons())&inspect.AllReasons, 2*batchSize(watch))
				return tap.Take()
			}
		}
		sources = append(sources, source)
	}
	var told *api.Captures
	for book, ticks := newDropBook(), time.Tick(time.Second/batchesPerSecond); watch.GetReasons() != 0; {
		batch, opening := m.gather(sources, watch, book)
		if changed := batch.GetWatch() != told.GetWatch() || batch.GetProblem() != told.GetProblem(); changed && !opening || len(batch.GetCaptures())+len(batch.GetLeftOut()) > 0 {
			select {
			case m.planner.answers <- &api.AgentMessage{Kind: &api.AgentMessage_Captures{Captures: batch}}:
				told = batch
			default:
				book.unsend(batch)
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case watch = <-m.planner.watches:
		case <-ticks:
		}
	}
	return watch
}

func takeLimited(tap *guard.Tap) (drops []inspect.Drop, counts map[flow.Reason]uint64, err error) {
	copies, count, err := tap.Take()
	for _, c := range copies {
		drops = append(drops, inspect.Drop{
			Time: time.Now(), Port: c.Index, Reason: flow.BroadcastLimit, Frame: c.Frame[:min(len(c.Frame), inspect.SnapLength)], Length: len(c.Frame),
		})
	}
	return drops, map[flow.Reason]uint64{flow.BroadcastLimit: count}, err
}

// gather makes the next batch. That does not answer the watch yet if Open vSwitch has not said whether it can be watched.
func (m *monitor) gather(sources []*dropSource, watch *api.Watch, book *dropBook) (batch *api.Captures, opening bool) {
	reasons, counted := inspect.Reasons(watch.GetReasons())&inspect.AllReasons, map[flow.Reason]uint64{}
	var captures []*api.Capture
	var problems []string
	for _, source := range sources {
		drops, counts, err := source.take()
		opening = opening || errors.Is(err, ovs.ErrOpening)
		if err != nil {
			problems = append(problems, fmt.Sprintf("drops by %s are not seen: %v", source.by, err))
		}
		for why, frames := range counts {
			if source.counted != nil {
				counted[why] += frames - min(frames, source.counted[why])
			}
		}
		if counts != nil {
			source.counted = counts
		}
		var ports map[int]fabric.Port
		for _, drop := range drops {
			if !reasons.Has(drop.Reason) {
				continue
			}
			if ports == nil {
				ports = source.port(m.ports.Load())
			}
			captures = append(captures, &api.Capture{
				UnixNanos: drop.Time.UnixNano(), Port: uint32(ports[drop.Port]), Reason: uint32(drop.Reason), DroppedBy: string(source.by),
				Counter: drop.Counter, Frame: drop.Frame, Length: uint32(drop.Length),
			})
		}
	}
	batch = &api.Captures{Watch: watch.GetId(), Problem: strings.Join(problems, "; "), Captures: fairShare(captures, batchSize(watch))}
	batch.LeftOut = book.settle(reasons, batch.GetCaptures(), counted)
	if opening {
		batch.Watch = 0
	}
	return batch, opening
}

func (p *portNames) byBridgeNumber() map[int]fabric.Port {
	ports := map[int]fabric.Port{}
	for port, number := range p.onBridge {
		ports[int(number)] = port
	}
	return ports
}

func (p *portNames) byIndex() map[int]fabric.Port {
	ports := map[int]fabric.Port{}
	for port, d := range p.devices {
		ports[d.Index] = port
	}
	return ports
}

// byLabel is for held frames, which all come in on the agent's own port, from their endpoint's label or its source of claims.
func (p *portNames) byLabel() map[int]fabric.Port {
	ports := map[int]fabric.Port{}
	for _, endpoint := range p.pipeline.Endpoints {
		ports[int(endpoint.Source)] = endpoint.Port
		ports[int(flow.ClaimSource(endpoint.Port))] = endpoint.Port
	}
	return ports
}

// refuseWatches answers for a node whose drops cannot be seen.
func refuseWatches(ctx context.Context, planner *plannerClient, why string) {
	for {
		select {
		case <-ctx.Done():
			return
		case watch := <-planner.watches:
			if watch.GetReasons() != 0 {
				planner.answer(ctx, &api.AgentMessage{Kind: &api.AgentMessage_Captures{Captures: &api.Captures{Watch: watch.GetId(), Problem: why}}})
			}
		}
	}
}
