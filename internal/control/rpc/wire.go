package rpc

import (
	"fmt"
	"math"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// EncodePorts returns a pipeline's ports as an update has them.
func EncodePorts(ports []flow.Port) (wire []*api.Port) {
	for _, port := range ports {
		wire = append(wire, &api.Port{
			Number: uint32(port.Number), Interface: port.Interface, Endpoint: port.Endpoint, Asleep: port.Asleep,
			IfaceId: port.IfaceID, Link: uint32(port.Link), FarNode: port.FarNode, FarInterface: port.FarInterface,
		})
	}
	return wire
}

func decodePorts(wire []*api.Port) (ports []flow.Port, err error) {
	for _, port := range wire {
		if port.GetNumber() == 0 || port.GetNumber() >= 0xff00 || !fabric.ValidInterface(port.GetInterface()) {
			return nil, fmt.Errorf("port %d on interface %q is not valid", port.GetNumber(), port.GetInterface())
		}
		ports = append(ports, flow.Port{
			Number: fabric.Port(port.GetNumber()), Interface: port.GetInterface(), Endpoint: port.GetEndpoint(), Asleep: port.GetAsleep(),
			IfaceID: port.GetIfaceId(), Link: flow.Link(port.GetLink()), FarNode: port.GetFarNode(), FarInterface: port.GetFarInterface(),
		})
	}
	return ports, nil
}

func encodeRule(id uint64, rule *flow.Rule) *api.Rule {
	wire := &api.Rule{
		Id: id, Table: uint32(rule.Table), Priority: uint32(rule.Priority), Counter: rule.Counter,
		Match: make([]*api.Condition, len(rule.Match)), Actions: make([]*api.Action, len(rule.Actions)),
	}
	conditions, actions := make([]api.Condition, len(rule.Match)), make([]api.Action, len(rule.Actions))
	for i, cond := range rule.Match {
		c := &conditions[i]
		c.Field, c.ValueHigh, c.ValueLow, c.MaskHigh, c.MaskLow = uint32(cond.Field), cond.Value.Hi, cond.Value.Lo, cond.Mask.Hi, cond.Mask.Lo
		wire.Match[i], c.FirstPort, c.LastPort = c, uint32(cond.Range.First), uint32(cond.Range.Last)
	}
	for i, action := range rule.Actions {
		wire.Actions[i], actions[i].Op, actions[i].Arg = &actions[i], uint32(action.Op), action.Arg
	}
	return wire
}

// decodeRule caps numbers that are too large at values that do not validate.
func decodeRule(wire *api.Rule) flow.Rule {
	rule := flow.Rule{Table: flow.Table(min(wire.GetTable(), math.MaxUint8)), Priority: uint16(min(wire.GetPriority(), math.MaxUint16)), Counter: wire.GetCounter()}
	for _, cond := range wire.GetMatch() {
		rule.Match = append(rule.Match, flow.Cond{
			Field: flow.Field(min(cond.GetField(), math.MaxUint8)),
			Value: flow.Value{Hi: cond.GetValueHigh(), Lo: cond.GetValueLow()},
			Mask:  flow.Value{Hi: cond.GetMaskHigh(), Lo: cond.GetMaskLow()},
			Range: fabric.PortRange{First: uint16(cond.GetFirstPort()), Last: uint16(cond.GetLastPort())},
		})
	}
	for _, action := range wire.GetActions() {
		rule.Actions = append(rule.Actions, flow.Action{Op: flow.Op(min(action.GetOp(), math.MaxUint8)), Arg: action.GetArg()})
	}
	return rule
}

func encodePaths(id uint64, paths []flow.Path) *api.Paths {
	wire := &api.Paths{Id: id}
	for _, path := range paths {
		links := make([]uint32, len(path.Links))
		for i, link := range path.Links {
			links[i] = uint32(link)
		}
		wire.Paths = append(wire.Paths, &api.Path{Label: uint64(path.Label), Port: uint32(path.Port), Links: links})
	}
	return wire
}

func decodePaths(wire *api.Paths) (paths []flow.Path) {
	for _, path := range wire.GetPaths() {
		links := make([]flow.Link, len(path.GetLinks()))
		for i, link := range path.GetLinks() {
			links[i] = flow.Link(link)
		}
		paths = append(paths, flow.Path{Label: fabric.MAC(path.GetLabel() & (1<<48 - 1)), Port: fabric.Port(path.GetPort()), Links: links})
	}
	return paths
}

// RemoteDatapath is what a remote switch's reports say forwards.
const RemoteDatapath = "openflow"
