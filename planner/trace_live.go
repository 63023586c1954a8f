package planner

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const (
	// mostLiveTraces is how many may ask one node at once. As the limit is by node, a frozen one holds up only the traces that cross it.
	mostLiveTraces = 4
	// liveTraceTimeout is how long a trace waits for all of its agents together.
	liveTraceTimeout = 5 * time.Second
	// largestLiveResult bounds what one agent may add to a trace.
	largestLiveResult = 256 << 10
)

// liveQuery is the share of a live trace that goes to one node.
type liveQuery struct {
	node    string
	request *api.LiveTraceRequest
	// hops are those of the trace that the request is about, in its order.
	hops []*api.Hop
	// result has room for one.
	result chan *api.LiveTraceResult

	// These are guarded by the server's mutex. session is nil if the node cannot be asked.
	session *session
	sent    bool
}

func (q *liveQuery) fail(why string) {
	for _, hop := range q.hops {
		hop.Live = &api.LiveHop{Error: why}
	}
}

func (q *liveQuery) take(result *api.LiveTraceResult) {
	if len(result.GetHops()) != len(q.hops) || proto.Size(result) > largestLiveResult {
		q.fail("the agent's answer is too long, or is not for these frames")
		return
	}
	for i, hop := range q.hops {
		hop.Live = result.GetHops()[i]
	}
}

// newLiveQueries groups a trace's visits by node.
func newLiveQueries(visits []plan.Visit, reports map[string]*api.Report) []*liveQuery {
	var queries []*liveQuery
	byNode := map[string]*liveQuery{}
	for _, visit := range visits {
		node := visit.Shown.GetNode()
		q := byNode[node]
		if q == nil {
			request := &api.LiveTraceRequest{Id: rand.Uint64(), PortsDown: reports[node].GetPortsDown()}
			q = &liveQuery{node: node, request: request, result: make(chan *api.LiveTraceResult, 1)}
			byNode[node] = q
			queries = append(queries, q)
		}
		hop := &api.InterpretedHop{Received: &api.PortFrame{Port: uint32(visit.Port), Frame: visit.Frame}, Dropped: uint32(visit.Dropped)}
		for _, sent := range visit.Sent {
			hop.Sent = append(hop.Sent, &api.PortFrame{Port: uint32(sent.Port), Frame: sent.Frame})
		}
		q.request.Hops = append(q.request.Hops, hop)
		q.hops = append(q.hops, visit.Shown)
	}
	return queries
}

// askLive asks all nodes at once, and gives every hop its Live: what its node says, or why that says nothing.
func (s *server) askLive(ctx context.Context, queries []*liveQuery) error {
	if err := s.beginLive(queries); err != nil {
		return err
	}
	defer s.endLive(queries)
	waiting, cancel := context.WithTimeout(ctx, liveTraceTimeout)
	defer cancel()
	for _, q := range queries {
		if q.session == nil {
			continue
		}
		select {
		case result := <-q.result:
			q.take(result)
		case <-waiting.Done():
			if len(q.result) > 0 {
				q.take(<-q.result)
			} else {
				q.fail(fmt.Sprintf("the agent has not answered within %s", liveTraceTimeout))
			}
		}
	}
	return context.Cause(ctx)
}

// beginLive hands the queries to their sessions, or none if one of those is at its limit.
func (s *server) beginLive(queries []*liveQuery) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, q := range queries {
		if own := s.sessions[q.node]; own != nil && len(own.liveQueries) >= mostLiveTraces {
			err := fmt.Errorf("%d live traces are asking %s, which is the limit: try again in a moment", mostLiveTraces, q.node)
			return connect.NewError(connect.CodeResourceExhausted, err)
		}
	}
	for _, q := range queries {
		switch own := s.sessions[q.node]; {
		case own == nil:
			q.fail("no agent is connected")
		case s.reports[q.node].GetDatapath() == rpc.RemoteDatapath:
			q.fail("it is a remote switch, and OpenFlow has no trace: `tinyfib dump` reads its flows")
		case !own.tracesLive:
			q.fail("the agent is too old, so upgrade it")
		default:
			q.session = own
			own.liveQueries = append(own.liveQueries, q)
			own.asking.Raise()
		}
	}
	return nil
}

func (s *server) endLive(queries []*liveQuery) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, q := range queries {
		if own := q.session; own != nil {
			own.liveQueries = slices.DeleteFunc(own.liveQueries, func(other *liveQuery) bool { return other == q })
		}
	}
}

// takeLiveResultLocked ignores a result that no one waits for, and a second one.
func (i *inspection) takeLiveResultLocked(result *api.LiveTraceResult) {
	for _, q := range i.liveQueries {
		if q.request.GetId() == result.GetId() && len(q.result) == 0 {
			q.result <- result
		}
	}
}
