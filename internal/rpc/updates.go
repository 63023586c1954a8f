package rpc

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Sender turns a node's successive states into the updates of one stream. The rules for flows are
// kept apart from the others, which are many more and change far less often. The zero value is ready.
type Sender struct {
	fixed, flows map[string]uint64 // ids by the rule's wire form
	lastID       uint64
	ports        []*api.Port
	tableSize    uint32
}

// Update returns what takes the receiver to a pipeline and some rules for flows. A nil pipeline stands
// for the previous one.
func (s *Sender) Update(pipeline *flow.Pipeline, flows []flow.Rule) (*api.Update, error) {
	update := &api.Update{}
	if pipeline != nil {
		s.ports, s.tableSize = nil, uint32(pipeline.TableSize)
		for _, port := range pipeline.Ports {
			s.ports = append(s.ports, &api.Port{Number: uint32(port.Number), Interface: port.Interface, Endpoint: port.Endpoint, Asleep: port.Asleep,
				IfaceId: port.IfaceID, Link: uint32(port.Link), FarNode: port.FarNode, FarInterface: port.FarInterface})
		}
		if err := s.compare(&s.fixed, pipeline.Rules, update); err != nil {
			return nil, err
		}
	}
	update.Ports, update.TableSize = s.ports, s.tableSize
	return update, s.compare(&s.flows, flows, update)
}

// compare adds to update the difference between what was sent and rules, and notes rules as sent.
func (s *Sender) compare(sent *map[string]uint64, rules []flow.Rule, update *api.Update) error {
	ids := make(map[string]uint64, len(rules))
	for _, rule := range rules {
		wire := encodeRule(rule)
		key, err := proto.MarshalOptions{Deterministic: true}.Marshal(wire)
		if err != nil {
			return err
		}
		if ids[string(key)] != 0 {
			continue
		}
		if wire.Id = (*sent)[string(key)]; wire.Id == 0 {
			s.lastID++
			wire.Id, update.Added = s.lastID, append(update.Added, wire)
		}
		ids[string(key)] = wire.Id
	}
	for key, id := range *sent {
		if ids[key] == 0 {
			update.Removed = append(update.Removed, id)
		}
	}
	*sent = ids
	return nil
}

func encodeRule(rule flow.Rule) *api.Rule {
	wire := &api.Rule{Table: uint32(rule.Table), Priority: uint32(rule.Priority), Counter: rule.Counter}
	for _, cond := range rule.Match {
		wire.Match = append(wire.Match, &api.Condition{
			Field: uint32(cond.Field), ValueHigh: cond.Value.Hi, ValueLow: cond.Value.Lo, MaskHigh: cond.Mask.Hi, MaskLow: cond.Mask.Lo,
			FirstPort: uint32(cond.Range.First), LastPort: uint32(cond.Range.Last),
		})
	}
	for _, action := range rule.Actions {
		wire.Actions = append(wire.Actions, &api.Action{Op: uint32(action.Op), Arg: action.Arg})
	}
	return wire
}

// Receiver follows the updates of one stream. The zero value is ready.
type Receiver struct {
	rules    map[uint64]*api.Rule
	ports    []*api.Port
	pipeline *flow.Pipeline
}

// Apply returns the pipeline after an update; it is the same pointer as before if nothing changed.
// An error means that this version cannot install the pipeline, though it may a later one.
func (r *Receiver) Apply(update *api.Update) (*flow.Pipeline, error) {
	samePorts := slices.EqualFunc(r.ports, update.GetPorts(), func(a, b *api.Port) bool { return proto.Equal(a, b) })
	if r.pipeline != nil && samePorts && r.pipeline.TableSize == int(update.GetTableSize()) && len(update.GetAdded())+len(update.GetRemoved()) == 0 {
		return r.pipeline, nil
	}
	if r.rules == nil {
		r.rules = map[uint64]*api.Rule{}
	}
	for _, id := range update.GetRemoved() {
		delete(r.rules, id)
	}
	for _, rule := range update.GetAdded() {
		r.rules[rule.GetId()] = rule
	}
	r.ports, r.pipeline = update.GetPorts(), nil

	pipeline := &flow.Pipeline{TableSize: int(update.GetTableSize())}
	for _, port := range r.ports {
		if port.GetNumber() == 0 || port.GetNumber() >= 0xff00 || !fabric.ValidInterface(port.GetInterface()) {
			return nil, fmt.Errorf("port %d on interface %q is not valid", port.GetNumber(), port.GetInterface())
		}
		pipeline.Ports = append(pipeline.Ports, flow.Port{Number: fabric.Port(port.GetNumber()), Interface: port.GetInterface(), Endpoint: port.GetEndpoint(), Asleep: port.GetAsleep(),
			IfaceID: port.GetIfaceId(), Link: flow.Link(port.GetLink()), FarNode: port.GetFarNode(), FarInterface: port.GetFarInterface()})
	}
	for _, id := range slices.Sorted(maps.Keys(r.rules)) {
		rule := decodeRule(r.rules[id])
		if err := rule.Validate(); err != nil {
			return nil, fmt.Errorf("a rule of table %d is not valid, so upgrade this agent: %w", rule.Table, err)
		}
		pipeline.Rules = append(pipeline.Rules, rule)
	}
	r.pipeline = pipeline
	return pipeline, nil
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
