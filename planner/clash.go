package planner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// An agent that is refused tries again every two seconds. clashShown is how long status tells of its last try,
	// and clashRemembered how long the node's agent is watched for being the wrong one.
	clashShown, clashRemembered = 6 * time.Second, time.Minute
	// evictionTimeout is how long an agent waits for the stream of one that it replaces to end.
	evictionTimeout = 2 * time.Second
)

// clash is a second agent that has asked for a node's session, as on a clone of the host.
type clash struct {
	at time.Time
	// rival is where it connected from. It is empty once that may be the one that has the session.
	rival string
}

// admit gives an agent its node's session. If another has it, the one that the node's cables lead to wins.
func (s *server) admit(ctx context.Context, node string, own *session) error {
	incumbent := s.join(node, own)
	if incumbent != nil && s.challenge(node, own) {
		s.log.Warn("the node's cables do not lead to its agent, so another takes its place", "node", node, "from", incumbent.address, "to", own.address)
		incumbent.end(errSessionTaken(node))
		ctx, cancel := context.WithTimeout(ctx, evictionTimeout)
		defer cancel()
		if s.changes.Until(ctx, func() bool { return s.IsAway(node) }) == nil {
			incumbent = s.join(node, own)
		}
	}
	if incumbent != nil {
		return errSessionTaken(node)
	}
	return nil
}

func errSessionTaken(node string) error {
	return connect.NewError(connect.CodeAlreadyExists, fmt.Errorf("another agent is connected as %s: stop it, or give this one another --node", node))
}

// challenge notes a clash, and reports whether the challenger should have the session.
func (s *server) challenge(node string, own *session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.current.applied.has(node) {
		return false
	}
	s.clashes[node] = clash{at: time.Now(), rival: own.address}
	return s.isImpostorLocked(node)
}

// isImpostorLocked reports whether there has been a clash of late, and the node's agent has no sound cable, though
// some neighbour says otherwise.
func (s *server) isImpostorLocked(name string) bool {
	if time.Since(s.clashes[name].at) > clashRemembered {
		return false
	}
	a, contradicted := s.current.applied.leading(), false
	node, known := a.node(name)
	if !known {
		return false
	}
	for _, plug := range a.plugs[node] {
		if slices.Contains(a.asleep, plug.Arc/2) {
			continue
		}
		far := a.name(plug.Far.Node)
		down, silent := s.portFaultsLocked(name, plug.Near.Port)
		if !down && !silent {
			return false
		}
		farDown, farSilent := s.portFaultsLocked(far, plug.Far.Port)
		farSpeaks := s.sessions[far] != nil && s.reports[far] != nil
		// No one on a segment knows whether a cable has its carrier, so there the other agent gets a try.
		contradicted = contradicted || down && a.isAgentless(far)
		contradicted = contradicted || farSpeaks && !farDown && (down || !farSilent)
	}
	return contradicted
}

func (s *server) portFaultsLocked(node string, port fabric.Port) (down, silent bool) {
	report := s.reports[node]
	return slices.Contains(report.GetPortsDown(), uint32(port)), slices.Contains(report.GetPortsSilent(), uint32(port))
}

// rivalLocked returns where a second agent that goes on asking for a node's session connects from, or nothing.
func (s *server) rivalLocked(node string) string {
	if c := s.clashes[node]; time.Since(c.at) < clashShown {
		return c.rival
	}
	return ""
}
