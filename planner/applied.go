package planner

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/cabling"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/plan"
)

// applied is a fabric as the planner holds it. It does not change once it is committed.
type applied struct {
	*plan.Plan
	history *level0.History
	stored  storedApplied
	nodes   map[string]fabric.NodeID
	plugs   cabling.Index
	options *api.PlanOptions
	// traffic is nil unless the scheme routes by flow.
	traffic *traffic

	// overlay, if set, is a plan whose frames are carried too, while hosts change to it or from it.
	overlay *plan.Plan
	// asleep lists the links that are set down. The plan uses none of them.
	asleep    []int
	keptAwake bool
	// clearing keeps the scheme's rules from the switches, while nodes may hold another scheme's.
	clearing bool

	// branches are the links that broadcast may be crossing, and stale those of them that the plan has given
	// up, with their indexes. withheld lists, in order, the plan's links that are not among them yet.
	branches []branch
	stale    map[branch]int
	withheld []int
}

// node finds a node of the fabric, which may be nil.
func (a *applied) node(name string) (id fabric.NodeID, known bool) {
	if a != nil {
		id, known = a.nodes[name]
	}
	return id, known
}

// pipeline returns what a node should hold, and whether the fabric has the node.
func (a *applied) pipeline(node string, isUp func(endpoint string) bool) (pipeline flow.Pipeline, known bool) {
	id, known := a.node(node)
	switch {
	case !known:
		return pipeline, false
	case a.overlay != nil:
		pipeline = a.Overlay(a.overlay, id, isUp)
	case a.Summary.Scheme == plan.Labels && a.Fabric.Nodes[id].Role == fabric.Switch:
		pipeline = a.OwnEpoch(id, isUp)
	default:
		pipeline = a.Pipeline(id, isUp)
	}
	for i, port := range pipeline.Ports {
		if plug := a.plugs.At(id, port.Number); plug != nil {
			_, pipeline.Ports[i].Asleep = slices.BinarySearch(a.asleep, plug.Arc/2)
		}
	}
	if a.clears(id) {
		pipeline.Rules = slices.DeleteFunc(pipeline.Rules, level0.IsSchemeRule)
	}
	if len(a.stale) > 0 {
		a.withhold(id, &pipeline)
	}
	return pipeline, true
}

// flowRules returns a node's rules for flows, and their revision.
func (a *applied) flowRules(node string) ([]flow.Rule, uint64) {
	if id, known := a.node(node); known && a.traffic != nil {
		rules, revision := a.traffic.board.rules(id)
		if a.clears(id) {
			rules = slices.DeleteFunc(rules, level0.IsSchemeRule)
		}
		return rules, revision
	}
	return nil, 0
}

func (a *applied) setPlan(p *plan.Plan) (err error) {
	a.Plan, a.history = p, p.History()
	a.stored.History, err = json.Marshal(a.history)
	return err
}

// withPower returns the same fabric, doing without other links. Failed links may have split it.
func (a *applied) withPower(ctx context.Context, power plan.Power) (*applied, error) {
	p, err := a.WithPower(ctx, power, plan.Options{Past: a.history, MaxPeerings: maxPeerings})
	if err != nil {
		return nil, err
	}
	if len(p.Summary.Overfull) > 0 {
		return nil, p.Summary.Shortfall()
	}
	next := *a
	next.overlay = nil
	return &next, next.setPlan(p)
}

// checkSleep refuses an energy plan that could not be switched to and from without loss.
func (a *applied) checkSleep(ctx context.Context) error {
	if a.Day == nil || a.traffic != nil {
		return nil
	}
	powers := []plan.Power{{Period: plan.NoPeriod}}
	for period := range a.Day.Periods {
		powers = append(powers, a.Day.Power(period))
	}
	var plans []*plan.Plan
	for _, power := range powers {
		p, err := a.WithPower(ctx, power, plan.Options{})
		if err != nil {
			return err
		}
		for _, other := range plans {
			if table, crowded := p.Crowded(other); crowded {
				return fmt.Errorf("the fabric %w for sleep: switch %s needs %d rules while it holds the labels of before and after a change, and its table holds %d",
					plan.ErrImpossible, table.Switch, table.Rules, table.TableSize)
			}
		}
		plans = append(plans, p)
	}
	return nil
}

// linkName is the same in any fabric that has the cable.
func (a *applied) linkName(index int) string { return linkName(a.Fabric, index) }

func linkName(f *fabric.Fabric, index int) string {
	link := f.Links[index]
	return fmt.Sprintf("%s:%s-%s:%s", f.Nodes[link.A.Node].Name, link.A.Interface, f.Nodes[link.B.Node].Name, link.B.Interface)
}

// storedPower is what is stored of which links sleep or flood, and what one apply hands to the next.
type storedPower struct {
	Period    int      `json:"period"`
	Unused    []string `json:"unused,omitempty"`
	Asleep    []string `json:"asleep,omitempty"`
	Epoch     bool     `json:"epoch"`
	KeptAwake bool     `json:"kept_awake"`
	Branches  []branch `json:"branches,omitempty"`
	Clearing  bool     `json:"clearing,omitempty"`
}

func (a *applied) power() storedPower {
	if a == nil {
		return storedPower{Period: plan.NoPeriod}
	}
	stored := storedPower{Period: a.Power.Period, Epoch: a.Power.Epoch, KeptAwake: a.keptAwake, Branches: a.branches, Clearing: a.clearing}
	for _, link := range a.Power.Unused {
		stored.Unused = append(stored.Unused, a.linkName(link))
	}
	for _, link := range a.asleep {
		stored.Asleep = append(stored.Asleep, a.linkName(link))
	}
	return stored
}

func (a *applied) toStore() (_ *storedApplied, err error) {
	stored := a.stored
	stored.Power, err = json.Marshal(a.power())
	return &stored, err
}

// linksNamed returns, in order, those of some links that a fabric has.
func linksNamed(f *fabric.Fabric, names []string) (links []int) {
	sorted := slices.Sorted(slices.Values(names))
	for i := 0; i < len(f.Links) && len(names) > 0; i++ {
		if _, named := slices.BinarySearch(sorted, linkName(f, i)); named && f.JoinsSwitches(f.Links[i]) {
			links = append(links, i)
		}
	}
	return links
}

// in returns the power with which a fabric begins: the same links stay unused, so that an apply uses
// none that is not awake yet.
func (s storedPower) in(f *fabric.Fabric, day *plan.Day) plan.Power {
	power := plan.Power{Period: plan.NoPeriod, Unused: linksNamed(f, s.Unused), Epoch: s.Epoch}
	if day != nil && s.Period >= 0 && s.Period < len(day.Periods) && slices.Equal(day.Periods[s.Period].Sleeping, power.Unused) {
		power.Period = s.Period
	}
	return power
}
