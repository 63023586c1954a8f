package planner

import (
	"context"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// A rollout leaves a node behind once no node has caught up for so long: if the agents of those that are
// left are away, and if one is connected.
const awayPatience, slowPatience = 3 * time.Second, 15 * time.Second

// cause is why labels change. Its numbers are stored.
type cause uint8

const (
	byApply cause = iota
	byFailure
	// byEnergy loses nothing by waiting, so it waits for every node.
	byEnergy
)

// rollout is a change from one plan of labels to another, in the other epoch, that makes the new paths before
// it breaks the old. Each step is a generation, and the next begins once the nodes have acknowledged it:
//
//  1. Preparing. Nodes go on as before, and also carry and deliver the frames of the new plan.
//  2. Moving. Nodes change to the new plan, and still carry and deliver those of the old.
//  3. When the last of those have drained, the old rules go.
type rollout struct {
	from      *applied
	preparing bool
	cause     cause
}

// pace is how a generation that a change waits for is getting on.
type pace struct {
	generation uint64
	laggards   int
	// progressed is when there last were fewer laggards than before.
	progressed time.Time
}

// crowded returns a switch whose table cannot hold the labels of both fabrics.
func (a *applied) crowded(other *applied) (plan.Overfull, bool) {
	for id, node := range a.Fabric.Nodes {
		if same, kept := other.node(node.Name); kept && node.Role == fabric.Switch {
			// Either may have a rule that floods.
			rules := max(a.hosts.Reserved(fabric.NodeID(id)), other.hosts.Reserved(same)) + len(a.turns(fabric.NodeID(id))) + len(other.turns(same))
			for _, size := range []int{node.TableSize, other.Fabric.Nodes[same].TableSize} {
				if size > 0 && rules > size {
					return plan.Overfull{Switch: node.Name, Rules: rules, TableSize: size}, true
				}
			}
		}
	}
	return plan.Overfull{}, false
}

// rollOutFrom has a take the place of a fabric at rest step by step, unless that returns a crowded switch.
func (a *applied) rollOutFrom(from *applied, why cause) (plan.Overfull, bool) {
	table, crowded := a.crowded(from)
	if !crowded {
		a.rollout = &rollout{from: from, preparing: true, cause: why}
	}
	return table, crowded
}

// laggards returns the nodes that a change waits for: those that have not installed the current generation,
// and still have a cable that works. A node whose agent is dead goes on forwarding by its old rules.
func (s *server) laggards(a *applied) (names []string) {
	for id, node := range a.Fabric.Nodes {
		if !s.hasStepped(node.Name) && slices.ContainsFunc(a.plugs[id], func(plug cabling.Plug) bool {
			return !slices.Contains(s.reports[a.name(plug.Far.Node)].GetPortsDown(), uint32(plug.Far.Port)) && !slices.Contains(a.asleep, plug.Arc/2)
		}) {
			names = append(names, node.Name)
		}
	}
	if a.rollout != nil {
		for _, node := range a.rollout.from.Fabric.Nodes {
			if _, kept := a.node(node.Name); !kept && s.sessions[node.Name] != nil && !s.hasStepped(node.Name) {
				names = append(names, node.Name)
			}
		}
	}
	return names
}

// progress reports whether all nodes have caught up, whether the others have been waited for long enough, and
// for how long nothing has happened.
func (s *server) progress(a *applied) (acknowledged, overdue bool, still time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	laggards := s.laggards(a)
	if s.pace.generation != s.steppedAt || len(laggards) < s.pace.laggards {
		s.pace = pace{s.steppedAt, len(laggards), time.Now()}
	}
	still = time.Since(s.pace.progressed)
	connected := slices.ContainsFunc(laggards, func(node string) bool { return s.sessions[node] != nil })
	return len(laggards) == 0, still > slowPatience || still > awayPatience && !connected, still
}

// stepRollout takes the next step if it is due. In a hurry, it does without a change of power that has not begun to
// move, and waits no longer for one that has than for any other.
func (s *server) stepRollout(hurry bool) error {
	a := s.generation().applied
	if a == nil || a.rollout == nil {
		return nil
	}
	r, next := *a.rollout, *a
	acknowledged, overdue, still := s.progress(a)
	if r.cause == byEnergy {
		s.mu.Lock()
		w := s.wish(a)
		s.mu.Unlock()
		if r.preparing && (hurry || !w.SameRoutes(a.Power)) {
			next = *r.from
			next.keptAwake = a.keptAwake
			return s.commit(&next)
		}
		overdue = overdue && (hurry || w.isRepair())
	}
	switch {
	case !acknowledged && !overdue:
		return nil
	case r.preparing:
		r.preparing, next.rollout = false, &r
		next.growFrom(r.from.branches)
	case still < drainTime:
		return nil
	default:
		next.rollout = nil
	}
	return s.commit(&next)
}

// finishRollout returns once no rollout is under way. There are only two epochs, so one must end before the next begins.
func (s *server) finishRollout(ctx context.Context) error {
	for {
		if err := s.stepRollout(true); err != nil {
			return err
		}
		if a := s.generation().applied; a == nil || a.rollout == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(stepInterval):
		}
	}
}

// stepScheme gives the switches a new scheme's rules once no connected node has the old one's. No bit tells
// two schemes' frames apart, so together they could loop.
func (s *server) stepScheme() error {
	s.mu.Lock()
	a := s.current.applied
	ready := a != nil && a.clearing && len(s.sessions) > 0 &&
		!slices.ContainsFunc(s.laggards(a), func(node string) bool { return s.sessions[node] != nil })
	s.mu.Unlock()
	if !ready {
		return nil
	}
	next := *a
	next.clearing = false
	return s.commit(&next)
}
