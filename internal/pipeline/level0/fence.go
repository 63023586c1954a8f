package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

const (
	priorityFence      = PriorityPort + 3
	priorityFloodFence = PriorityPort + 2
)

// Fence cuts a node off from its neighbours on some ports, which stay up. A host that has another cable keeps the
// rules that its agent can move there.
func Fence(pipeline *flow.Pipeline, ports []fabric.Port) {
	open, hasOtherCable := map[fabric.Port]fabric.Port{}, false
	for _, port := range pipeline.Ports {
		if !slices.Contains(ports, port.Number) {
			open[port.Number] = port.Number
			hasOtherCable = hasOtherCable || port.Link != 0
		}
	}
	var movable, fixed []flow.Rule
	for _, r := range pipeline.Rules {
		if r.NextHops != 0 && hasOtherCable {
			movable = append(movable, r)
		} else {
			fixed = append(fixed, r)
		}
	}
	pipeline.Rules = slices.Concat(flow.Pipeline{Rules: fixed}.Renumber(open).Rules, movable)
	for _, port := range ports {
		addIfRoom(pipeline, rule(flow.TableForward, priorityFence, flow.All(flow.Is(flow.InPort, port)), flow.Drop(flow.PortDown)))
	}
}

// FenceFloods has a switch drop the broadcasts that arrive on a port.
func FenceFloods(pipeline *flow.Pipeline, port fabric.Port) {
	addIfRoom(pipeline, rule(flow.TableForward, priorityFloodFence, flow.All(flow.Is(flow.InPort, port), isMulticast), flow.Drop(flow.PortDown)))
}

// FenceEpoch has a node drop the frames that arrive on a port under a label of one epoch.
func FenceEpoch(pipeline *flow.Pipeline, port fabric.Port, epoch bool) {
	mask := Place(EpochBit) | groupMask
	inEpoch := flow.Masked(flow.EthDst, Label(Epoch(epoch), 0)&mask, mask)
	addIfRoom(pipeline, rule(flow.TableForward, priorityFence, flow.All(flow.Is(flow.InPort, port), inEpoch), flow.Drop(flow.PortDown)))
}

// addIfRoom is for a rule of [flow.TableForward].
func addIfRoom(pipeline *flow.Pipeline, r flow.Rule) {
	held := 0
	for _, other := range pipeline.Rules {
		if other.Table == flow.TableForward {
			held++
		}
	}
	if pipeline.TableSize == 0 || held < pipeline.TableSize {
		pipeline.Rules = append(pipeline.Rules, r)
	}
}
