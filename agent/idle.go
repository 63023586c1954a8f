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

// idleFlows returns the flows that neither back end has seen a frame of for a timeout,
// and brings uses up to date.
func (n *node) idleFlows(ctx context.Context, uses map[gate]flowUse, timeout time.Duration) (idle []gate, err error) {
	now, present := time.Now(), map[gate]bool{}
	for _, rule := range n.pipeline.Rules {
		if key, ok := gateOf(rule); ok {
			if present[key] = true; uses[key].lastUsed.IsZero() {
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
	matched, err := n.flows.Matched(ctx, flow.TableFlow, flow.TableGroup)
	if err != nil {
		return nil, err
	}
	for rule, frames := range matched {
		if key, ok := gateOf(rule); ok && frames != uses[key].inOVS {
			uses[key] = flowUse{now, frames}
		}
	}
	if n.active != OVS {
		for _, label := range n.fast.UsedFlows() {
			uses[gate{label: label}] = flowUse{now, uses[gate{label: label}].inOVS}
		}
	}
	for key, use := range uses {
		if now.Sub(use.lastUsed) >= timeout {
			idle = append(idle, key)
		}
	}
	return idle, nil
}
