package planner

import (
	"context"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// leaveEpoch moves a fabric of labels to the other epoch, and has it rolled out, if a label would go another way
// than before. Frames have no hop limit, and a mix of old and new tables could pass one round for ever. As a
// switch keeps the epochs apart, it cannot. It warns where old and new paths do not fit side by side.
func (a *applied) leaveEpoch(ctx context.Context, before *applied, past *level0.History) (warnings []string, err error) {
	if before == nil || before.traffic != nil || a.traffic != nil || a.extends(before) {
		return nil, nil
	}
	power := a.Power
	power.Epoch = !before.Power.Epoch
	moved, err := a.WithPower(ctx, power, plan.Options{Past: past, MaxPeerings: maxPeerings})
	if err == nil {
		err = a.setPlan(moved)
	}
	if err != nil || before.clearing {
		return nil, err
	}
	if table, crowded := a.rollOutFrom(before, byApply); crowded {
		return []string{fmt.Sprintf("frames are lost until every node has the new paths: switch %s would need %d rules to hold them beside the old, and holds %d",
			table.Switch, table.Rules, table.TableSize)}, nil
	}
	return nil, nil
}

func (a *applied) cableNames(node fabric.NodeID) (names []string) {
	for _, plug := range a.plugs[node] {
		names = append(names, linkName(a.Fabric, plug.Arc/2))
	}
	return names
}

// extends reports whether the switches forward as they did, but for ways out to new nodes.
func (a *applied) extends(before *applied) bool {
	for id, node := range before.Fabric.Nodes {
		same, kept := a.node(node.Name)
		// A host would take a new cable before its switch has a rule for it.
		if kept && node.Role == fabric.Host && !slices.Equal(before.cableNames(fabric.NodeID(id)), a.cableNames(same)) {
			return false
		}
		if node.Role != fabric.Switch || !kept {
			continue
		}
		old := before.turns(fabric.NodeID(id))
		rest := slices.DeleteFunc(a.turns(same), func(t turn) bool { return !t.onward && !slices.Contains(old, t) })
		if !slices.Equal(old, rest) {
			return false
		}
	}
	return true
}
