package agent

import (
	"context"
	"time"

	"github.com/tinyfib/tinyfib/flow"
)

// sweepsPerTimeout is how often in one idle timeout the flows are looked at.
const sweepsPerTimeout = 4

// flowUse is what is known of one rule of the flow table.
type flowUse struct {
	lastUsed time.Time
	inOVS    uint64
}

func onDemandTables() (tables []flow.Table) {
	for _, spec := range flow.Tables() {
		if spec.OnDemand {
			tables = append(tables, spec.Table)
		}
	}
	return tables
}

// idleFlows returns the flows that neither back end has seen a frame of for a timeout,
// and brings uses up to date.
func (n *node) idleFlows(ctx context.Context, uses map[flow.Key]flowUse, timeout time.Duration) (idle []flow.Key, err error) {
	now, present := time.Now(), map[flow.Key]bool{}
	for _, rule := range n.pipeline.Rules {
		if key, ok := rule.Flow(); ok {
			present[key] = true
			if uses[key].lastUsed.IsZero() {
				uses[key] = flowUse{lastUsed: now}
			}
		}
	}
	for key := range uses {
		if !present[key] {
			delete(uses, key)
		}
	}
	if len(uses) == 0 {
		return nil, nil
	}
	matched, err := n.matched(ctx, onDemandTables()...)
	if err != nil {
		return nil, err
	}
	for rule, frames := range matched {
		if key, ok := rule.Flow(); ok && frames != uses[key].inOVS {
			uses[key] = flowUse{lastUsed: now, inOVS: frames}
		}
	}
	if n.active != OVS {
		for _, label := range n.fast.UsedFlows() {
			key := flow.Key{Label: label}
			uses[key] = flowUse{lastUsed: now, inOVS: uses[key].inOVS}
		}
	}
	for key, use := range uses {
		if now.Sub(use.lastUsed) >= timeout {
			idle = append(idle, key)
		}
	}
	return idle, nil
}
