package agent

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdiag"
)

const (
	// liveTraceTimeout is shorter than the planner's, so that the planner hears why there is no result.
	liveTraceTimeout = 3 * time.Second
	// liveTraceQueue is longer than the number that a planner has under way, as their callers may have hung up.
	liveTraceQueue = 16
)

// liveTrace is a request that waits for its turn.
type liveTrace struct {
	request  *api.LiveTraceRequest
	deadline time.Time
}

// serveLiveTraces asks Open vSwitch about one request at a time, beside the node's loop. It calls describe in that loop.
func (i inspection) serveLiveTraces(ctx context.Context, describe func() (ovsdiag.Node, error)) {
	for {
		select {
		case <-ctx.Done():
			return
		case next := <-i.liveTraces:
			hops, err := i.traceLive(ctx, next, describe)
			if err != nil {
				for range next.request.GetHops() {
					hops = append(hops, &api.LiveHop{Error: strings.ToValidUTF8(err.Error(), "?")})
				}
			}
			result := &api.LiveTraceResult{Id: next.request.GetId(), Hops: hops}
			i.answer(ctx, &api.AgentMessage{Kind: &api.AgentMessage_LiveTrace{LiveTrace: result}})
		}
	}
}

func (i inspection) traceLive(ctx context.Context, trace liveTrace, describe func() (ovsdiag.Node, error)) ([]*api.LiveHop, error) {
	ctx, cancel := context.WithDeadline(ctx, trace.deadline)
	defer cancel()
	var node ovsdiag.Node
	err := i.inLoop(ctx, func() (err error) {
		node, err = describe()
		return err
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, errors.New("the agent has not got to it in time: it is installing rules, or waits for a frozen Open vSwitch")
	}
	if err != nil {
		return nil, err
	}
	return node.Trace(ctx, trace.request)
}

// describeForTrace returns the bridge as it was last wired.
func (n *node) describeForTrace() (ovsdiag.Node, error) {
	if n.pipeline == nil {
		return ovsdiag.Node{}, errors.New("the agent has not installed any rules yet: `tinyfib status` says why")
	}
	return ovsdiag.Node{
		Switch: ovsdiag.Switch{Database: n.Bridge.Database()}, Bridge: n.Bridge.Name,
		Ports: n.pipeline.Ports, Numbers: maps.Clone(n.wiring.numbers),
		Userspace: n.wiring.userspace, FastPath: n.active != OVS,
	}, nil
}
