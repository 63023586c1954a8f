package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/planner/internal/discovery"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
	"github.com/tinyfib/tinyfib/topology"
)

const (
	defaultSurvey = 2 * time.Second
	// surveyGrace is how long after the end of its listening an agent may answer.
	surveyGrace = 15 * time.Second
)

// survey is one agent's part in a discovery. The server's mutex guards sent and result.
type survey struct {
	request *api.SurveyRequest
	sent    bool
	result  *api.SurveyResult
}

// discoverer implements [api.DiscoveryHandler].
type discoverer struct {
	*server
	// turn is held during a discovery, as an agent does one survey at a time.
	turn wait.Mutex
}

func (d discoverer) Discover(ctx context.Context, request *connect.Request[api.DiscoverRequest]) (*connect.Response[api.DiscoverResponse], error) {
	listen := cmp.Or(time.Duration(request.Msg.GetListenMs())*time.Millisecond, defaultSurvey)
	if listen < time.Second || listen > rpc.LongestSurvey {
		return nil, refusal(ctx, fmt.Errorf("agents can listen for 1s to %s, not for %s", rpc.LongestSurvey, listen))
	}
	choices := discovery.Choices{Interfaces: request.Msg.GetInterfaces(), Hosts: request.Msg.GetHosts(), Switches: request.Msg.GetSwitches()}
	if err := choices.Validate(); err != nil {
		return nil, refusal(ctx, err)
	}
	if len(choices.Interfaces) == 0 && d.generation().applied == nil {
		return nil, refusal(ctx, errors.New("no fabric says yet which interfaces are cables: name them, as in --interface 'eth*'"))
	}
	if err := d.turn.Acquire(ctx); err != nil {
		return nil, err
	}
	defer d.turn.Unlock()
	results, warnings := d.surveyAll(ctx, choices, listen)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	// Endpoints may have come while the agents listened.
	g := d.generation()
	var running *fabric.Fabric
	if g.applied != nil {
		running = g.applied.Fabric
	}
	found, err := discovery.Merge(running, results, choices)
	if err != nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, err)
	}
	response := &api.DiscoverResponse{Generation: g.number, Guesses: found.Guesses, Unsettled: found.Unsettled}
	switch {
	case g.applied != nil:
		file, listsAll := g.applied.fileOf(found.Fabric)
		response.Fabric, response.Differences = file, abridged(factsOf(running).until(factsOf(found.Fabric)))
		warnings = append(warnings, listsAll...)
	case found.Fabric != nil:
		response.Fabric = string(topology.Format(found.Fabric))
	}
	response.Warnings = abridged(append(warnings, found.Warnings...))
	return connect.NewResponse(response), nil
}

// surveyAll returns the agents' results by node, and says which nodes have none.
func (s *server) surveyAll(ctx context.Context, choices discovery.Choices, listen time.Duration) (map[string]*api.SurveyResult, []string) {
	asked, excused := s.beginSurveys(choices, listen)
	waiting, cancel := context.WithTimeout(ctx, listen+surveyGrace)
	defer cancel()
	_ = s.changes.Until(waiting, func() bool { // those that are late are named below
		s.mu.Lock()
		defer s.mu.Unlock()
		for node, own := range asked {
			if own.survey.result == nil && s.sessions[node] == own {
				return false
			}
		}
		return true
	})
	results := map[string]*api.SurveyResult{}
	s.mu.Lock()
	for node, own := range asked {
		result := own.survey.result
		own.survey = nil
		switch {
		case result == nil:
			excused.add(node, "the agent has not answered")
		case result.GetError() != "":
			excused.add(node, wording.Printable(fmt.Sprintf("%.300s", result.GetError())))
		default:
			results[node] = result
		}
	}
	s.mu.Unlock()
	return results, append(excused.warnings(), takeAddressed(results)...)
}

// takeAddressed warns of the interfaces that have addresses, and removes those that were left out for that.
func takeAddressed(results map[string]*api.SurveyResult) (warnings []string) {
	var leftOut, surveyed []string
	for node, result := range results {
		result.Interfaces = slices.DeleteFunc(result.Interfaces, func(i *api.SurveyedInterface) bool {
			name := wording.Printable(fmt.Sprintf("%s:%.15s", node, i.GetName()))
			switch {
			case i.GetAddress() == "":
			case i.GetState() == api.SurveyedInterface_STATE_UNSPECIFIED:
				leftOut = append(leftOut, name)
				return true
			default:
				surveyed = append(surveyed, name)
			}
			return false
		})
	}
	slices.Sort(leftOut)
	slices.Sort(surveyed)
	if len(leftOut) > 0 {
		warnings = append(warnings, "these lead to the planner or have a default route, and are left out unless they are named in full: "+wording.SomeOf(leftOut))
	}
	if len(surveyed) > 0 {
		warnings = append(warnings, "these have addresses, which stop working if they become cables; a switch of `kind: vxlan` leaves them be: "+wording.SomeOf(surveyed))
	}
	return warnings
}

// beginSurveys returns the sessions that it has asked, by node.
func (s *server) beginSurveys(choices discovery.Choices, listen time.Duration) (map[string]*session, excuses) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a, id := s.current.applied, rand.Uint64()
	asked, excused := map[string]*session{}, excuses{}
	for node, own := range s.sessions {
		patterns := choices.InterfacesOf(node)
		place, inFabric := a.node(node)
		if len(choices.Interfaces) == 0 && inFabric {
			for _, plug := range a.plugs[place] {
				if a.Fabric.Nodes[plug.Far.Node].Kind != fabric.VXLAN {
					patterns = append(patterns, plug.Near.Interface)
				}
			}
		}
		switch {
		case len(patterns) == 0 && inFabric:
		case len(patterns) == 0:
			excused.add(node, "the node is new, and no --interface names its cables")
		case s.reports[node].GetDatapath() == rpc.RemoteDatapath:
			excused.add(node, "a remote switch does not listen")
		case !own.surveys:
			excused.add(node, "the agent is too old, so upgrade it")
		default:
			own.survey = &survey{request: &api.SurveyRequest{Id: id, ListenMs: uint32(listen.Milliseconds()), Interfaces: patterns}}
			own.asking.Raise()
			asked[node] = own
		}
	}
	for i := 0; a != nil && i < len(a.Fabric.Nodes); i++ {
		if node := a.Fabric.Nodes[i]; node.HasAgent() && s.sessions[node.Name] == nil {
			excused.add(node.Name, "no agent is connected")
		}
	}
	return asked, excused
}

// noteSurveyLocked ignores a result that no one waits for.
func (s *server) noteSurveyLocked(own *session, result *api.SurveyResult) {
	if own.survey != nil && own.survey.request.GetId() == result.GetId() {
		own.survey.result = result
		s.changes.Notify()
	}
}

// excuses has the nodes that have no part in a discovery, by the reason.
type excuses map[string][]string

func (e excuses) add(node, reason string) { e[reason] = append(e[reason], node) }

func (e excuses) warnings() (lines []string) {
	for _, reason := range slices.Sorted(maps.Keys(e)) {
		slices.Sort(e[reason])
		lines = append(lines, fmt.Sprintf("nothing is known of what %s can hear: %s", wording.SomeOf(e[reason]), reason))
	}
	return lines
}
