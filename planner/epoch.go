package planner

import (
	"context"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// leaveEpoch moves a fabric of labels to the other epoch, and has it rolled out, if a label would go another way
// than before. Frames have no hop limit, and a mix of old and new tables could pass one round for ever. As a
// switch keeps the epochs apart, it cannot. It warns where old and new paths do not fit side by side.
func (a *applied) leaveEpoch(ctx context.Context, before *applied, past *level0.History) (warnings []string, err error) {
	if before.byFlow() || a.byFlow() || a.extends(before) {
		return nil, nil
	}
	a.newPaths = true
	if a.canReplace(before) {
		return nil, a.replace(before)
	}
	power := a.Power
	power.Epoch = !before.Power.Epoch
	moved, err := a.WithPower(ctx, power, plan.Options{Past: past, MaxPeerings: maxPeerings})
	if err == nil {
		err = a.setPlan(moved)
	}
	if err != nil || before.scheme == rollout.Clearing {
		return nil, err
	}
	if table, crowded := a.rollOutFrom(before, rollout.ByApply); crowded {
		return []string{fmt.Sprintf("frames are lost until every node has the new paths: switch %s would need %d rules to hold them beside the old, and holds %d",
			table.Switch, table.Rules, table.TableSize)}, nil
	}
	return nil, nil
}

// rollOutFrom has a take the place of a fabric at rest step by step, unless that returns a crowded switch.
func (a *applied) rollOutFrom(from *applied, why rollout.Cause) (plan.Overfull, bool) {
	table, crowded := a.crowded(from, nil)
	a.fences = a.fences.Raise()
	if crowded {
		a.retiring = true
	} else {
		a.change = &pathChange{Paths: rollout.Paths{Phase: rollout.Preparing, Cause: why}, from: from}
	}
	return table, crowded
}

// canReplace reports whether an earlier fabric's rollout keeps old labels, or is about to, which also fit beside a's.
func (a *applied) canReplace(before *applied) bool {
	if before.change == nil || len(before.change.late) == 0 && before.leading() == before {
		return false
	}
	_, crowded := a.crowded(before.change.from, before.fences.Filter().Filtered)
	return !crowded
}

// replace has a, which is in the same epoch, take the place of a fabric in its rollout.
func (a *applied) replace(before *applied) error {
	return a.setChange(pathChange{Paths: rollout.Paths{Phase: rollout.Replacing, Cause: rollout.ByApply}, from: before.change.from, late: before.change.late})
}

func (a *applied) isReplacing() bool { return a.change != nil && a.change.Phase == rollout.Replacing }

// joinRollout has a fabric that has just been compiled go on with the rollout that the one before it is in, if any.
// Its error says what to wait for.
func (a *applied) joinRollout(before *applied) error {
	switch {
	case !before.isChangingPaths():
		return nil
	case before.leading() != before:
		return errPreparing
	case a.isReplacing() && before.hasRetreated():
		return nil
	case a.isReplacing():
		return errLabelsInUse
	case a.byFlow() || a.newPaths:
		return errRolloutUnderWay
	case before.change == nil:
		return nil
	}
	return a.setChange(*before.change)
}

// crowded returns a switch whose table cannot hold the labels of both fabrics, and a filter for each of some nodes that
// is its neighbour.
func (a *applied) crowded(other *applied, filtered []string) (plan.Overfull, bool) {
	for i, node := range a.Fabric.Nodes {
		id := fabric.NodeID(i)
		same, kept := other.node(node.Name)
		if !kept || node.Role != fabric.Switch || !node.HasAgent() || other.isAgentless(node.Name) {
			continue
		}
		// Either may have a rule that floods.
		rules := max(a.hosts.Reserved(id), other.hosts.Reserved(same)) + len(a.entries(id)) + len(other.entries(same))
		for _, plug := range other.plugs[same] {
			if slices.Contains(filtered, other.name(plug.Far.Node)) {
				rules++
			}
		}
		for _, size := range []int{node.TableSize, other.Fabric.Nodes[same].TableSize} {
			if size > 0 && rules > size {
				return plan.Overfull{Switch: node.Name, Rules: rules, TableSize: size}, true
			}
		}
	}
	return plan.Overfull{}, false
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
		old := before.entries(fabric.NodeID(id))
		rest := slices.DeleteFunc(a.entries(same), func(e forwardingEntry) bool { return !e.onward && !slices.Contains(old, e) })
		if !slices.Equal(old, rest) {
			return false
		}
	}
	return true
}

// forwardingEntry is a rule of a switch that forwards by label, in terms that hold in any fabric.
type forwardingEntry struct {
	match string
	// port is the interface that it sends to, and next the node behind that.
	port, next string
	onward     bool
}

func (a *applied) entries(node fabric.NodeID) (entries []forwardingEntry) {
	for _, rule := range level0.Entries(a.Level0(), node) {
		entry := forwardingEntry{match: rule.Match}
		if plug := a.plugs.At(node, rule.Port); plug != nil {
			entry.port, entry.next, entry.onward = plug.Near.Interface, a.name(plug.Far.Node), a.hosts.IsSwitch(plug.Far.Node)
		}
		entries = append(entries, entry)
	}
	return entries
}

// linksCutBy returns the links on which a next plan would cut flows: those that it lacks, and those of each switch
// whose codes in a port stack it changes.
func (a *applied) linksCutBy(next *applied) (links []int) {
	if !a.byFlow() || next.flows == a.flows {
		return nil
	}
	recoded := make([]bool, len(a.Fabric.Nodes))
	for i, node := range a.Fabric.Nodes {
		id, stays := next.node(node.Name)
		if !stays || node.Role != fabric.Switch || a.Summary.Scheme != plan.PortStack {
			continue
		}
		samePorts := slices.EqualFunc(a.plugs[i], next.plugs[id], func(x, y cabling.Plug) bool {
			return x.Near.Port == y.Near.Port && a.hosts.IsSwitch(x.Far.Node) == next.hosts.IsSwitch(y.Far.Node)
		})
		hadEndpoints, hasEndpoints := len(a.hosts.Local(fabric.NodeID(i))) > 0, len(next.hosts.Local(id)) > 0
		recoded[i] = !samePorts || hadEndpoints != hasEndpoints
	}
	for i, link := range a.Fabric.Links {
		if _, stays := next.linkIndex()[linkName(a.Fabric, i)]; !stays || recoded[link.A.Node] || recoded[link.B.Node] {
			links = append(links, i)
		}
	}
	return links
}
