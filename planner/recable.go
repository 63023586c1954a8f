package planner

import (
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/plan"
)

// leaveEpoch moves a fabric of labels to the other epoch, if a label would go another way than before.
// Frames have no hop limit, and a mix of old and new tables could pass one round for ever. As a switch
// forwards only the labels of its own epoch, it drops them instead.
func (a *applied) leaveEpoch(ctx context.Context, before *applied) error {
	if before == nil || before.Summary.Scheme != plan.Labels || a.Summary.Scheme != plan.Labels || a.extends(before) {
		return nil
	}
	power := a.Power
	power.Epoch = !before.Power.Epoch
	moved, err := a.WithPower(ctx, power, plan.Options{Past: before.history, MaxPeerings: maxPeerings})
	if err != nil {
		return err
	}
	return a.setPlan(moved)
}

// turn is a rule of a switch that forwards by label, in terms that hold in any fabric.
type turn struct {
	match string
	// next is the switch that it sends to, or empty if the frame leaves the switches.
	next string
}

func (a *applied) turns(node fabric.NodeID) (turns []turn) {
	for _, rule := range a.Table(node) {
		if !level0.IsSchemeRule(rule) {
			continue
		}
		t := turn{match: flow.Rule{Match: rule.Match}.String()}
		if _, onward := a.outputLink(node, rule.Actions[0]); onward {
			t.next = a.Fabric.Nodes[a.plugs.At(node, fabric.Port(rule.Actions[0].Arg)).Far.Node].Name
		}
		turns = append(turns, t)
	}
	return turns
}

// extends reports whether the switches forward as they did, but for new ways out.
func (a *applied) extends(before *applied) bool {
	for id, node := range before.Fabric.Nodes {
		same, kept := a.node(node.Name)
		if node.Role != fabric.Switch || !kept {
			continue
		}
		old := before.turns(fabric.NodeID(id))
		rest := slices.DeleteFunc(a.turns(same), func(t turn) bool { return t.next == "" && !slices.Contains(old, t) })
		if !slices.Equal(old, rest) {
			return false
		}
	}
	return true
}

func (a *applied) clears(node fabric.NodeID) bool {
	return a.clearing && a.Fabric.Nodes[node].Role == fabric.Switch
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
	return s.amend(a, &next)
}
