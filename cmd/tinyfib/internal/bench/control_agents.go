package bench

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// arrival waits for the rule that answers for an address.
type arrival struct {
	target flow.Value
	// missing counts the agents that lack it. The last one closes done.
	missing atomic.Int64
	done    chan struct{}
}

func newArrival(addr netip.Addr, agents int) *arrival {
	a := &arrival{target: flow.IsAddr(flow.Target, addr).Value, done: make(chan struct{})}
	a.missing.Store(int64(agents))
	return a
}

func (a *arrival) isIn(update *api.Update) bool {
	return a != nil && slices.ContainsFunc(update.GetAdded(), func(rule *api.Rule) bool {
		return flow.Table(rule.GetTable()) == flow.TableResolve && slices.ContainsFunc(rule.GetMatch(), func(c *api.Condition) bool {
			return flow.Field(c.GetField()) == flow.Target && c.GetValueLow() == a.target.Lo && c.GetValueHigh() == a.target.Hi
		})
	})
}

// crowd is simulated agents. Each has a connection of its own, decodes every update, and acknowledges it with all
// its endpoints up, but installs nothing.
type crowd struct {
	planner rpc.Address
	awaited atomic.Pointer[arrival]
	rules   atomic.Int64
	// stalled, once set, names the agent that stops reading.
	stalled atomic.Pointer[string]
}

func (c *crowd) simulate(ctx context.Context, node string) error {
	client, err := rpc.Dial(c.planner)
	if err != nil {
		return err
	}
	stream := client.Sync(ctx)
	defer context.AfterFunc(ctx, func() { _ = stream.CloseRequest() })() // which ends Receive
	var reporter rpc.Reporter
	var up []string
	for message := reporter.Hello(node); ; {
		if err := stream.Send(message); err != nil {
			return err
		}
		var update *api.Update
		arrived := false
		for update == nil || update.GetMore() {
			received, err := stream.Receive()
			if err != nil {
				return err
			}
			update = received.GetUpdate()
			c.rules.Add(int64(len(update.GetAdded())))
			arrived = arrived || c.awaited.Load().isIn(update)
		}
		if stalled := c.stalled.Load(); stalled != nil && *stalled == node {
			<-ctx.Done()
			return ctx.Err()
		}
		if a := c.awaited.Load(); arrived && a.missing.Add(-1) == 0 {
			close(a.done)
		}
		reporter.Hear(update)
		if !update.GetSamePorts() {
			up = nil
		}
		for _, port := range update.GetPorts() {
			if port.GetEndpoint() != "" {
				up = append(up, port.GetEndpoint())
			}
		}
		message = reporter.Message(&api.Report{Generation: update.GetGeneration(), Revision: update.GetRevision(), Datapath: "simulated", EndpointsUp: up})
	}
}
