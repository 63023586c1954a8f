package agent

import (
	"context"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// sweepsPerTimeout is how often in one idle timeout the flows are looked at.
const sweepsPerTimeout = 4

// flowUse is what is known of one rule of the flow table.
type flowUse struct {
	lastUsed time.Time
	inOVS    uint64
}

// idleFlows returns the labels of the flows that neither back end has seen a frame of for a timeout,
// and brings uses up to date.
func (n *node) idleFlows(ctx context.Context, uses map[fabric.MAC]flowUse, timeout time.Duration) (idle []fabric.MAC, err error) {
	now, present := time.Now(), map[fabric.MAC]bool{}
	for _, rule := range n.pipeline.Rules {
		if label, ok := gateLabel(rule); ok {
			if present[label] = true; uses[label].lastUsed.IsZero() {
				uses[label] = flowUse{lastUsed: now}
			}
		}
	}
	for label := range uses {
		if !present[label] {
			delete(uses, label)
		}
	}
	if len(uses) == 0 {
		return nil, nil
	}
	matched, err := n.Bridge.Matched(ctx, n.flows)
	if err != nil {
		return nil, err
	}
	for rule, frames := range matched {
		if label, ok := gateLabel(rule); ok && frames != uses[label].inOVS {
			uses[label] = flowUse{now, frames}
		}
	}
	if n.active != OVS {
		used, err := n.fast.UsedFlows()
		if err != nil {
			return nil, err
		}
		for _, label := range used {
			uses[label] = flowUse{now, uses[label].inOVS}
		}
	}
	for label, use := range uses {
		if now.Sub(use.lastUsed) >= timeout {
			idle = append(idle, label)
		}
	}
	return idle, nil
}

func gateLabel(rule flow.Rule) (fabric.MAC, bool) {
	dst, ok := rule.Match.Find(flow.EthDst)
	return fabric.MAC(dst.Value.Lo), ok && rule.Table == flow.TableFlow
}
