package planner

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

const (
	mostWatchers = 8
	// A node sends up to nodeDropRate drops a second. Where many are watched they share fabricDropRate, down to leastDropRate each.
	nodeDropRate, fabricDropRate, leastDropRate = 1000, 50_000, 10
	// longestDropQueue is the most drops that wait for one watcher, and dropsPerResponse the most in one message.
	longestDropQueue, dropsPerResponse = 10_000, 1000
	// watchPatience is how long the first word of coverage waits for agents that have not answered.
	watchPatience = 3 * time.Second
	coverageTick  = 100 * time.Millisecond
)

// watcher is one call of Monitor. Agents' streams only ever add to its queue, so however slow it is, it holds up no one.
type watcher struct {
	// nodes is empty for all.
	nodes   map[string]bool
	reasons inspect.Reasons
	stirred wait.Signal

	// These are guarded by the server's mutex.
	queue   []nodeCapture
	leftOut map[string]uint64
}

type nodeCapture struct {
	node string
	*api.Capture
}

func (w *watcher) wants(node string) bool { return len(w.nodes) == 0 || w.nodes[node] }

// add queues up to so many of a batch's captures, and counts the others.
func (w *watcher) add(node string, batch *api.Captures, allowed int) {
	wanted := func(reason uint32) bool { return reason <= math.MaxUint8 && w.reasons.Has(flow.Reason(reason)) }
	for i, c := range batch.GetCaptures() {
		switch {
		case !wanted(c.GetReason()):
		case i < allowed && len(w.queue) < longestDropQueue:
			w.queue = append(w.queue, nodeCapture{node, c})
		default:
			w.leftOut[node]++
		}
	}
	for reason, frames := range batch.GetLeftOut() {
		if wanted(reason) {
			w.leftOut[node] += frames
		}
	}
	w.stirred.Raise()
}

// Monitor implements [api.PlannerHandler].
func (s *server) Monitor(ctx context.Context, request *connect.Request[api.MonitorRequest], stream *connect.ServerStream[api.MonitorResponse]) error {
	a := s.generation().applied
	if a == nil {
		return connect.NewError(connect.CodeFailedPrecondition, errNoFabric)
	}
	w, err := newWatcher(a, request.Msg)
	if err != nil {
		return connect.NewError(connect.CodeInvalidArgument, err)
	}
	if !s.setWatching(w, true) {
		return connect.NewError(connect.CodeResourceExhausted, fmt.Errorf("%d monitors are running, which is the limit: end one", mostWatchers))
	}
	defer s.setWatching(w, false)
	var told *api.Coverage
	var names *directory
	var stirred <-chan struct{} // nil until the caller knows which nodes it hears
	for began, ticks := time.Now(), time.Tick(coverageTick); ; {
		response := &api.MonitorResponse{}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-ticks:
			coverage, pending := s.coverage(w)
			if (!pending || time.Since(began) > watchPatience) && (told == nil || !proto.Equal(coverage, told)) {
				response.Coverage, told, stirred = coverage, coverage, w.stirred
			} else if !pending {
				began = time.Now() // an agent that connects later gets its time too
			}
		case <-stirred:
			var captures []nodeCapture
			captures, response.LeftOut = s.takeDrops(w)
			if a := s.generation().applied; len(captures) > 0 && (names == nil || names.applied != a) {
				names = newDirectory(a)
			}
			for _, c := range captures {
				if drop, concerned := names.describe(c, request.Msg.GetEndpoints()); concerned {
					response.Drops = append(response.Drops, drop)
				}
			}
		}
		if response.GetCoverage() != nil || len(response.GetDrops())+len(response.GetLeftOut()) > 0 {
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
}

func newWatcher(a *applied, request *api.MonitorRequest) (*watcher, error) {
	w := &watcher{nodes: map[string]bool{}, stirred: wait.NewSignal(), leftOut: map[string]uint64{}}
	for _, node := range request.GetNodes() {
		if err := a.checkNode(node); err != nil {
			return nil, err
		}
		w.nodes[node] = true
	}
	for _, name := range request.GetEndpoints() {
		if a.endpoint(name) < 0 {
			var names []string
			for i := range a.Fabric.Endpoints {
				names = append(names, a.Fabric.Endpoints[i].Name)
			}
			return nil, fmt.Errorf("the fabric has no endpoint %.128q: %s", name, wording.Suggest(name, slices.Values(names), "`tinyfib endpoint list` lists them"))
		}
	}
	reasons := map[string]flow.Reason{}
	for _, why := range inspect.AllReasons.Known() {
		reasons[why.String()] = why
	}
	for _, name := range request.GetReasons() {
		why, known := reasons[name]
		if !known {
			return nil, fmt.Errorf("there is no reason %.128q: %s", name, wording.Suggest(name, maps.Keys(reasons), "use "+strings.Join(slices.Sorted(maps.Keys(reasons)), ", ")))
		}
		w.reasons |= 1 << why
	}
	// Every broadcast ends so on most hosts, also one that they have passed on.
	w.reasons = cmp.Or(w.reasons, inspect.AllReasons&^(1<<flow.NoListener))
	return w, nil
}

func (a *applied) checkNode(name string) error {
	if _, known := a.node(name); known {
		return nil
	}
	if index := a.endpoint(name); index >= 0 {
		return fmt.Errorf("%s is an endpoint, and its node is %s", name, a.name(a.Fabric.Endpoints[index].Node))
	}
	var names []string
	for _, node := range a.Fabric.Nodes {
		names = append(names, node.Name)
	}
	return fmt.Errorf("the fabric has no node %.128q: %s", name, wording.Suggest(name, slices.Values(names), "`tinyfib status` lists them"))
}

// setWatching fails if there are too many watchers.
func (s *server) setWatching(w *watcher, watching bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case !watching:
		s.watchers = slices.DeleteFunc(s.watchers, func(other *watcher) bool { return other == w })
	case len(s.watchers) == mostWatchers:
		return false
	default:
		s.watchers = append(s.watchers, w)
	}
	for _, own := range s.sessions {
		own.asking.Raise()
	}
	return true
}

func (s *server) takeDrops(w *watcher) (captures []nodeCapture, leftOut map[string]uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := min(len(w.queue), dropsPerResponse)
	captures, w.queue = w.queue[:n:n], w.queue[n:]
	if len(w.queue) > 0 {
		w.stirred.Raise()
	}
	leftOut, w.leftOut = w.leftOut, map[string]uint64{}
	return captures, leftOut
}

// coverage is pending while an agent has yet to answer.
func (s *server) coverage(w *watcher) (coverage *api.Coverage, pending bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	coverage = &api.Coverage{Unwatched: map[string]string{}}
	for _, node := range s.current.applied.Fabric.Nodes {
		switch own := s.sessions[node.Name]; {
		case !w.wants(node.Name) || !node.HasAgent():
		case own == nil:
			coverage.Unwatched[node.Name] = "no agent is connected"
		case !own.able:
			coverage.Unwatched[node.Name] = "the agent is too old, so upgrade it"
		case w.reasons&^own.watching != 0:
			coverage.Unwatched[node.Name], pending = "the agent has not answered", true
		case own.problem != "":
			coverage.Unwatched[node.Name] = own.problem
		default:
			coverage.Watched++
		}
	}
	return coverage, pending
}
