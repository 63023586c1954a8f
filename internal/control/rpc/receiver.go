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
	items    []item
	invalid  map[uint64]error
	pipeline *flow.Pipeline
	ports    []flow.Port
	badPort  error
}

// Apply returns the pipeline after an update; it is the same pointer as before if nothing changed.
// An error means that this version cannot install the pipeline, though it may a later one. There is neither while more is to come.
func (r *Receiver) Apply(update *api.Update) (*flow.Pipeline, error) {
	if update.GetMore() {
		r.pipeline = nil
		r.take(update)
		return nil, nil
	}
	if !update.GetSamePorts() {
		r.ports, r.badPort = decodePorts(update.GetPorts())
	}
	ports, err := r.ports, r.badPort
	if changes := len(update.GetAdded()) + len(update.GetAddedPaths()) + len(update.GetRemoved()); changes == 0 && err == nil &&
		r.pipeline != nil && slices.Equal(r.pipeline.Ports, ports) && r.pipeline.TableSize == int(update.GetTableSize()) {
		return r.pipeline, nil
	}
	r.pipeline = nil
	r.take(update)
	for _, invalid := range r.invalid {
		return nil, invalid
	}
	if err != nil {
		return nil, err
	}
	r.pipeline = &flow.Pipeline{Ports: ports, TableSize: int(update.GetTableSize()), Rules: make([]flow.Rule, 0, len(r.items))}
	for _, it := range r.items {
		if it.rule != nil {
			r.pipeline.Rules = append(r.pipeline.Rules, *it.rule)
		} else if it.paths != nil {
			r.pipeline.Paths = append(r.pipeline.Paths, it.paths)
		}
	}
	return r.pipeline, nil
}

func (r *Receiver) take(update *api.Update) {
	if r.invalid == nil {
		r.invalid = map[uint64]error{}
	}
	for _, id := range update.GetRemoved() {
		delete(r.invalid, id)
	}
	r.items, _ = cancel(r.items, slices.Clone(update.GetRemoved()))
	for _, wire := range update.GetAdded() {
		rule := decodeRule(wire)
		if err := rule.Validate(); err != nil {
			r.invalid[wire.GetId()] = fmt.Errorf("a rule of table %d is not valid, so upgrade this agent: %w", rule.Table, err)
		}
		r.items = append(r.items, item{id: wire.GetId(), rule: &rule})
	}
	for _, wire := range update.GetAddedPaths() {
		r.items = append(r.items, item{id: wire.GetId(), paths: decodePaths(wire)})
	}
}
