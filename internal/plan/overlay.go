package plan

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
)

// Overlay returns a node's pipeline under p, with what it takes to also carry and deliver the frames
// of other: a plan of labels for the same fabric, in the other epoch. While all nodes hold that, hosts
// can change from one plan's labels to the other's at their own pace, and no frame is lost.
func (p *Plan) Overlay(other *Plan, node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	pipeline, theirs := p.OwnEpoch(node, isUp), other.Pipeline(node, isUp)
	// An endpoint may have another slot there, and so another port number.
	numbers := map[fabric.Port]fabric.Port{}
	for i, port := range theirs.Ports {
		numbers[port.Number] = pipeline.Ports[i].Number
	}
	for _, rule := range theirs.Renumber(numbers).Rules {
		if rule, byLabel := inEpoch(rule, other.Power.Epoch); byLabel {
			pipeline.Rules = append(pipeline.Rules, rule)
		}
	}
	return pipeline
}

// OwnEpoch returns a node's pipeline under a plan of labels, taking no label of the other epoch.
func (p *Plan) OwnEpoch(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	pipeline := p.Pipeline(node, isUp)
	for i, rule := range pipeline.Rules {
		pipeline.Rules[i], _ = inEpoch(rule, p.Power.Epoch)
	}
	return pipeline
}

// inEpoch narrows a rule that forwards or delivers by label to the labels of one epoch.
func inEpoch(rule flow.Rule, epoch bool) (narrowed flow.Rule, byLabel bool) {
	dst, _ := rule.Match.Find(flow.EthDst)
	delivers := rule.Table == flow.TableDeliver && rule.Actions[0].Op == flow.OpSetEthDst
	if !level0.IsSchemeRule(rule) && !delivers {
		return rule, false
	}
	bit := level0.Place(level0.EpochBit)
	rule.Match = rule.Match.With(flow.Masked(flow.EthDst, fabric.MAC(dst.Value.Lo)|level0.Label(level0.Epoch(epoch), 0)&bit, fabric.MAC(dst.Mask.Lo)|bit))
	return rule, true
}

// Crowded returns a switch whose table cannot hold the rules of both plans, with their number.
func (p *Plan) Crowded(other *Plan) (Overfull, bool) {
	for id, node := range p.Fabric.Nodes {
		rules := p.Summary.Rules[id]
		for _, rule := range other.Table(fabric.NodeID(id)) {
			if level0.IsSchemeRule(rule) {
				rules++
			}
		}
		if node.TableSize > 0 && rules > node.TableSize {
			return Overfull{node.Name, rules, node.TableSize}, true
		}
	}
	return Overfull{}, false
}
