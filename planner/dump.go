package planner

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

const (
	mostDumps = 4
	// largestDump bounds what an agent may send for one. A host of 30,000 rules takes about a tenth.
	largestDump = 128 << 20
	// dumpPatience is how long an agent may be silent. Its loop may be waiting a minute for Open vSwitch.
	dumpPatience = 90 * time.Second
)

// reading is a dump that is under way. Its parts wait here, so that a slow caller does not hold up the agent's stream.
type reading struct {
	request *api.ReadRequest
	stirred wait.Signal

	// These are guarded by the server's mutex.
	asked bool
	parts []*api.Reading
	size  int
}

// add takes nil for no reading.
func (r *reading) add(part *api.Reading) {
	if r == nil || part.GetId() != r.request.GetId() || r.size > largestDump {
		return
	}
	// An entry takes memory even if it is empty.
	const overhead = 128
	r.size += proto.Size(part) + overhead*(1+len(part.GetEntries()))
	if r.size > largestDump {
		part = &api.Reading{Last: true, Error: fmt.Sprintf("it has more than %d MiB: ask for the differences only", largestDump>>20)}
	}
	r.parts = append(r.parts, part)
	r.stirred.Raise()
}

// Dump implements [api.PlannerHandler].
func (s *server) Dump(ctx context.Context, request *connect.Request[api.DumpRequest], stream *connect.ServerStream[api.DumpResponse]) error {
	node, a := request.Msg.GetNode(), s.generation().applied
	if a == nil {
		return connect.NewError(connect.CodeFailedPrecondition, errNoFabric)
	}
	if err := a.checkNode(node); err != nil {
		return connect.NewError(connect.CodeInvalidArgument, err)
	}
	if id, _ := a.node(node); a.isAgentless(node) {
		return connect.NewError(connect.CodeInvalidArgument, fmt.Errorf("%s is a %s switch, which has no agent and no rules: dump a node next to it", node, a.Fabric.Nodes[id].Kind))
	}
	r := &reading{request: &api.ReadRequest{Id: rand.Uint64(), DifferencesOnly: request.Msg.GetDifferencesOnly()}, stirred: wait.NewSignal()}
	own, err := s.beginDump(node, r)
	if err != nil {
		return err
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		own.reading, s.dumps = nil, s.dumps-1
	}()
	// A node that is current at either end of the dump is only following the changes of a busy fabric.
	_, behind := s.standing(node)
	for heard, ticks := time.Now(), time.Tick(coverageTick); ; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-r.stirred:
		case <-ticks:
		}
		s.mu.Lock()
		parts, connected := r.parts, s.sessions[node] == own
		r.parts = nil
		s.mu.Unlock()
		for _, part := range parts {
			if part.GetError() != "" {
				return connect.NewError(connect.CodeFailedPrecondition, fmt.Errorf("cannot dump %s: %s", node, part.GetError()))
			}
			response := &api.DumpResponse{}
			if part.GetLast() {
				var still *api.DumpEntry
				response, still = s.standing(node)
				if behind != nil && still != nil {
					response.Entries = append(response.Entries, still)
				}
			}
			response.Entries = append(response.Entries, a.nameRules(node, part.GetEntries())...)
			if err := stream.Send(response); err != nil || part.GetLast() {
				return err
			}
			heard = time.Now()
		}
		if !connected {
			return connect.NewError(connect.CodeAborted, fmt.Errorf("the agent of %s has disconnected: try again once `tinyfib status` shows it", node))
		}
		if time.Since(heard) > dumpPatience {
			return connect.NewError(connect.CodeDeadlineExceeded, fmt.Errorf("the agent of %s has not answered for %s: see its log", node, dumpPatience))
		}
	}
}

func (s *server) beginDump(node string, r *reading) (*session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.sessions[node]
	switch {
	case own == nil:
		return nil, connect.NewError(connect.CodeFailedPrecondition, fmt.Errorf("%s has no agent connected, and only that can read the node: start `tinyfib agent --node %[1]s`, which also repairs it", node))
	case !own.able:
		return nil, connect.NewError(connect.CodeFailedPrecondition, fmt.Errorf("the agent of %s is too old to be asked for a dump: upgrade it", node))
	case own.reading != nil:
		return nil, connect.NewError(connect.CodeResourceExhausted, fmt.Errorf("%s is being dumped already: try again in a moment", node))
	case s.dumps == mostDumps:
		return nil, connect.NewError(connect.CodeResourceExhausted, fmt.Errorf("%d dumps are under way, which is the limit: try again in a moment", mostDumps))
	}
	own.reading, s.dumps = r, s.dumps+1
	own.asking.Raise()
	return own, nil
}

// standing returns how far a node has got and, if that is not far enough, the difference.
func (s *server) standing(node string) (_ *api.DumpResponse, behind *api.DumpEntry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	report := s.reports[node]
	response := &api.DumpResponse{Generation: s.current.number, NodeGeneration: report.GetGeneration(), Datapath: report.GetDatapath()}
	if s.isCurrentLocked(node) {
		response.NodeGeneration = s.current.number // a node hears only of the generations that change it
		return response, nil
	}
	return response, &api.DumpEntry{
		Part: string(inspect.Agent), State: string(inspect.Altered), Note: report.GetError(),
		Found: fmt.Sprintf("generation %d", response.GetNodeGeneration()), Planned: fmt.Sprintf("generation %d, wholly installed", s.current.number),
	}
}

// nameRules puts into words, in place, which rule of a policy each entry is for.
func (a *applied) nameRules(node string, entries []*api.DumpEntry) []*api.DumpEntry {
	id, _ := a.node(node)
	networks := map[fabric.NetworkID]bool{}
	for _, i := range a.hosts.Local(id) {
		networks[a.Fabric.Endpoints[i].Network] = true
	}
	names := map[uint64]string{0: ""}
	for _, entry := range entries {
		name, known := names[entry.GetCounter()]
		for network := range networks {
			if !known && name == "" {
				name = a.RuleName(network, entry.GetCounter())
			}
		}
		names[entry.GetCounter()] = name
		entry.Counter = 0
		if name != "" {
			entry.Note = strings.TrimPrefix(entry.GetNote()+", "+name, ", ")
		}
	}
	return entries
}
