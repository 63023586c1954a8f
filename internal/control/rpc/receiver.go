package rpc

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// Receiver follows the updates of one stream. The zero value is ready.
type Receiver struct {
	// items are in the order of their arrival, so the rules that stay keep theirs.
	items   []item
	invalid map[uint64]error
	// pipeline is nil once the items have changed.
	pipeline *flow.Pipeline
	ports    []flow.Port
	badPort  error
}

// Apply returns the pipeline after an update; it is the same pointer as before if nothing changed. It has facts,
// even if the planner is too old to send them. An error means that this version cannot install the pipeline, though it
// may a later one. There is neither while more is to come.
func (r *Receiver) Apply(update *api.Update) (*flow.Pipeline, error) {
	r.take(update)
	if update.GetMore() {
		return nil, nil
	}
	if !update.GetSamePorts() {
		r.ports, r.badPort = decodePorts(update.GetPorts())
	}
	for _, invalid := range r.invalid {
		return nil, invalid
	}
	if r.badPort != nil {
		return nil, r.badPort
	}
	tableSize := int(update.GetTableSize())
	if r.pipeline != nil && slices.Equal(r.pipeline.Ports, r.ports) && r.pipeline.TableSize == tableSize {
		return r.pipeline, nil
	}
	pipeline := flow.Pipeline{Ports: r.ports, TableSize: tableSize, Rules: make([]flow.Rule, 0, len(r.items))}
	for _, it := range r.items {
		it.appendTo(&pipeline)
	}
	r.pipeline = new(pipeline.WithFacts())
	return r.pipeline, nil
}

func (r *Receiver) take(update *api.Update) {
	for _, id := range update.GetRemoved() {
		delete(r.invalid, id)
		r.pipeline = nil
	}
	r.items, _ = cancel(r.items, slices.Clone(update.GetRemoved()))
	for _, wire := range update.GetAdded() {
		rule := decodeRule(wire)
		err := rule.Validate()
		if err != nil {
			err = fmt.Errorf("a rule of table %d is not valid, so upgrade this agent: %w", rule.Table, err)
		}
		r.add(wire.GetId(), (*ruleItem)(&rule), err)
	}
	for _, wire := range update.GetAddedPaths() {
		r.add(wire.GetId(), new(groupItem(decodePaths(wire))), nil)
	}
	for _, wire := range update.GetAddedEndpoints() {
		endpoint, err := decodeEndpoint(wire)
		r.add(wire.GetId(), (*endpointItem)(&endpoint), invalidFact(err))
	}
	for _, wire := range update.GetAddedNeighbours() {
		neighbour, err := decodeNeighbour(wire)
		r.add(wire.GetId(), (*neighbourItem)(&neighbour), invalidFact(err))
	}
	for _, wire := range update.GetAddedOwners() {
		owner, err := decodeOwner(wire)
		r.add(wire.GetId(), (*ownerItem)(&owner), invalidFact(err))
	}
	for _, wire := range update.GetAddedAttachments() {
		attachment, err := decodeAttachment(wire)
		r.add(wire.GetId(), (*attachmentItem)(&attachment), invalidFact(err))
	}
	for _, wire := range update.GetAddedStations() {
		r.add(wire.GetId(), &stationItem{Via: flow.Link(wire.GetVia()), MAC: decodeMAC(wire.GetMac())}, nil)
	}
}

func invalidFact(err error) error {
	if err != nil {
		return fmt.Errorf("an endpoint or a neighbour is not valid: %w", err)
	}
	return nil
}

// add also keeps an item that is invalid, until an update removes it.
func (r *Receiver) add(id uint64, c content, invalid error) {
	r.items = append(r.items, item{id: id, content: c})
	r.pipeline = nil
	if invalid == nil {
		return
	}
	if r.invalid == nil {
		r.invalid = map[uint64]error{}
	}
	r.invalid[id] = invalid
}
