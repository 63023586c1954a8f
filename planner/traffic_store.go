package planner

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
)

type storedFlow struct {
	perflow.StoredFlow
	// Open is set once every switch of the path has the flow's rules.
	Open bool `json:"open"`
}

// encode returns the stored form of some flows and tables; those that are gone have a nil value.
func (t *traffic) encode(flows map[perflow.Pair]bool, tables map[fabric.NodeID]perflow.StoredTable) storedTraffic {
	out := storedTraffic{Flows: map[string][]byte{}, Tables: map[string][]byte{}}
	// Numbers and a bool cannot fail to encode.
	for pair := range flows {
		key := t.name(pair.Src) + " " + t.name(pair.Dst)
		if out.Flows[key] = nil; t.flows[pair] != nil {
			out.Flows[key], _ = json.Marshal(storedFlow{t.routes.Stored(pair), t.flows[pair].phase == open || t.flows[pair].phase == draining})
		}
	}
	for node, table := range tables {
		if out.Tables[t.name(node)] = nil; len(table) > 0 {
			out.Tables[t.name(node)], _ = json.Marshal(table)
		}
	}
	return out
}

// collect verifies the router's changes, and adds them to what is unsaved.
func (t *traffic) collect() error {
	changes, err := t.routes.Changes()
	if err != nil {
		return fmt.Errorf("the verifier refused the rules, which is a fault in tinyfib; restart the planner: %w", err)
	}
	for node, table := range changes {
		t.unsavedTables[node], t.storedTables[node] = table, table.Stored
	}
	return nil
}

// save stores all that has changed, and only then lets the tables be posted. Those who call it while
// it writes share the next write.
func (t *traffic) save() error {
	t.saving.Lock()
	defer t.saving.Unlock()
	t.mu.Lock()
	if err := errors.Join(t.ctx.Err(), t.collect()); err != nil {
		t.mu.Unlock()
		return err
	}
	flows, tables := t.unsavedFlows, t.unsavedTables
	t.unsavedFlows, t.unsavedTables = map[perflow.Pair]bool{}, map[fabric.NodeID]perflow.Table{}
	rows := map[fabric.NodeID]perflow.StoredTable{}
	for node, table := range tables {
		rows[node] = table.Stored
	}
	change := t.encode(flows, rows)
	t.mu.Unlock()
	if len(flows)+len(tables) == 0 {
		return nil
	}
	if err := t.store.Commit(change.change()); err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		maps.Copy(t.unsavedFlows, flows)
		t.unsavedTables = tables // only save adds to it
		return fmt.Errorf("store the flow: %w", err)
	}
	for node, table := range tables {
		t.board.prepareTable(node, table.Rules)
	}
	return nil
}

func (t *traffic) saveOrLog() {
	if err := t.save(); err != nil && t.ctx.Err() == nil {
		t.log.Error("cannot save the flows", "error", err)
	}
}

func (t *traffic) whole() storedTraffic {
	flows := make(map[perflow.Pair]bool, len(t.flows))
	for pair := range t.flows {
		flows[pair] = true
	}
	return t.encode(flows, t.storedTables)
}

// freeze returns all of the traffic, and keeps it so until thaw, which ends it for good if told to.
func (t *traffic) freeze() (all storedTraffic, thaw func(retire bool)) {
	t.saving.Lock()
	t.mu.Lock()
	if t.collect() == nil {
		all = t.whole()
	}
	return all, func(retire bool) {
		if retire {
			t.retire()
		}
		t.mu.Unlock()
		t.saving.Unlock()
	}
}

// inherit takes over earlier flows on their paths, as far as they suit this fabric; agents will ask for
// the others again. It returns what to store, after which the caller must call resume. t may be nil.
func (t *traffic) inherit(earlier storedTraffic) (storedTraffic, error) {
	if t == nil {
		return storedTraffic{}, nil
	}
	phases, err := t.restoreRoutes(earlier)
	if err := errors.Join(err, t.collect()); err != nil {
		return storedTraffic{}, err
	}
	for node, table := range t.unsavedTables {
		t.board.prepareTable(node, table.Rules)
		t.board.postTable(node, thorough)
	}
	t.unfinished = map[perflow.Pair]*liveFlow{}
	for pair, p := range phases {
		if p == open {
			t.openFlow(pair, thorough)
		} else {
			t.unfinished[pair] = t.enter(pair, installing)
		}
	}
	clear(t.unsavedFlows)
	clear(t.unsavedTables)
	return t.whole(), nil
}

func (t *traffic) restoreRoutes(earlier storedTraffic) (map[perflow.Pair]phase, error) {
	tables, flows, phases := map[fabric.NodeID]perflow.StoredTable{}, map[perflow.Pair]perflow.StoredFlow{}, map[perflow.Pair]phase{}
	for name, data := range earlier.Tables {
		var table perflow.StoredTable
		if node, known := t.applied.node(name); known && data != nil {
			if err := json.Unmarshal(data, &table); err != nil {
				return nil, err
			}
			tables[node] = table
		}
	}
	isOpen := map[perflow.Pair]bool{}
	for key, data := range earlier.Flows {
		var stored storedFlow
		if err := json.Unmarshal(data, &stored); err != nil {
			return nil, err
		}
		from, to, _ := strings.Cut(key, " ")
		src, hasSrc := t.applied.node(from)
		if dst, hasDst := t.applied.node(to); hasSrc && hasDst {
			pair := perflow.Pair{Src: src, Dst: dst}
			flows[pair], isOpen[pair] = stored.StoredFlow, stored.Open
		}
	}
	for _, pair := range t.routes.Restore(tables, flows) {
		if phases[pair] = installing; isOpen[pair] {
			phases[pair] = open
		}
	}
	return phases, nil
}

// resume goes on installing the inherited flows that were not open yet, and hears again what agents last
// reported. t may be nil.
func (t *traffic) resume(reports map[string]*api.Report) {
	if t == nil {
		return
	}
	for pair, f := range t.unfinished {
		go t.install(pair, f)
	}
	t.follow(t.applied)
	for node, report := range reports {
		t.hear(node, &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}})
	}
}
