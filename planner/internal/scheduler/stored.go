package scheduler

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// Stored is flows, and the tables that carry them, as JSON. [store.Flows] has a value for each pair of node names,
// joined by a space, and for each multicast tree, under [treePrefix], its sender's label and its group.
// [store.Tables] has one for each switch. In a change, a nil value deletes its key.
type Stored store.State

// treePrefix cannot begin a name.
const treePrefix = "*"

// Replace adds to a change that s takes the place of the stored traffic.
func (s Stored) Replace(change *store.Change) {
	for _, section := range []store.Section{store.Flows, store.Tables} {
		change.Clear = append(change.Clear, section)
		for key, value := range s[section] {
			change.Put(section, key, value)
		}
	}
}

type storedFlow struct {
	perflow.StoredFlow
	// Open is set once every switch of the path has the flow's rules.
	Open bool `json:"open"`
}

type storedChannel struct {
	perflow.StoredTree
	// Previous is the tree that the sender may not have left yet.
	Previous *perflow.StoredTree `json:"previous,omitempty"`
}

// encodeLocked returns the stored form of some flows and switches' tables.
func (t *traffic) encodeLocked(flows []perflow.Pair, switches []fabric.NodeID) Stored {
	out := Stored{store.Flows: {}, store.Tables: {}}
	// Numbers and a bool cannot fail to encode.
	for _, pair := range flows {
		var value []byte
		if f := t.flows[pair]; f != nil {
			value, _ = json.Marshal(storedFlow{StoredFlow: t.routes.Stored(pair), Open: f.phase == open || f.phase == draining})
		}
		out[store.Flows][t.name(pair.Src)+" "+t.name(pair.Dst)] = value
	}
	for _, node := range switches {
		var value []byte
		if table := t.storedTables[node]; len(table) > 0 {
			value, _ = json.Marshal(table)
		}
		out[store.Tables][t.name(node)] = value
	}
	return out
}

// encodeTreeLocked adds the tree that a channel's sender uses, or is about to.
func (t *traffic) encodeTreeLocked(out Stored, channel perflow.Channel) {
	var value []byte
	if c := t.channels[group{network: channel.Sender.Network, addr: channel.Group}][channel.Sender]; c != nil && c.tree != nil {
		stored := storedChannel{StoredTree: t.routes.StoreTree(c.tree)}
		if c.previous != nil {
			stored.Previous = new(t.routes.StoreTree(c.previous))
		}
		value, _ = json.Marshal(stored) // plain data
	}
	out[store.Flows][fmt.Sprint(treePrefix, channel.Sender.Label, " ", channel.Group)] = value
}

func (t *traffic) encodeAllLocked() Stored {
	out := t.encodeLocked(slices.Collect(maps.Keys(t.flows)), slices.Collect(maps.Keys(t.storedTables)))
	for _, channels := range t.channels {
		for _, c := range channels {
			if c.tree != nil {
				t.encodeTreeLocked(out, c.Channel)
			}
		}
	}
	return out
}

// collectLocked verifies the router's changes, and adds them to what is unsaved.
func (t *traffic) collectLocked() error {
	changes, err := t.routes.Changes()
	if err != nil {
		return fmt.Errorf("the verifier refused the rules, which is a fault in tinyfib; restart the planner: %w", err)
	}
	for node, table := range changes {
		t.unsavedTables[node] = table
		t.storedTables[node] = table.Stored
	}
	return nil
}

// save stores all that has changed, and only then lets the tables be posted. Those who call it while
// it writes share the next write.
func (t *traffic) save() error {
	t.saving.Lock()
	defer t.saving.Unlock()
	t.mu.Lock()
	if err := errors.Join(t.ctx.Err(), t.collectLocked()); err != nil {
		t.mu.Unlock()
		return err
	}
	flows, tables := t.unsavedFlows, t.unsavedTables
	t.unsavedFlows, t.unsavedTables = map[perflow.Pair]bool{}, map[fabric.NodeID]perflow.Table{}
	changed := t.encodeLocked(slices.Collect(maps.Keys(flows)), slices.Collect(maps.Keys(tables)))
	trees := t.unsavedTrees
	t.unsavedTrees = map[perflow.Channel]bool{}
	for channel := range trees {
		t.encodeTreeLocked(changed, channel)
	}
	t.mu.Unlock()
	if len(flows)+len(tables)+len(trees) == 0 {
		return nil
	}
	if err := t.store.Commit(store.Change{Set: store.State(changed)}); err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		maps.Copy(t.unsavedFlows, flows)
		maps.Copy(t.unsavedTrees, trees)
		t.unsavedTables = tables // only those who hold t.saving add to it
		return fmt.Errorf("store the flow: %w", err)
	}
	for node, table := range tables {
		t.tables.prepareTable(node, table.Rules)
	}
	return nil
}

func (t *traffic) saveOrLog() bool {
	err := t.save()
	if err != nil && t.ctx.Err() == nil {
		t.log.Error("cannot save the flows", "error", err)
	}
	return err == nil
}

// saveAndPost sends some switches their tables, once those could be stored.
func (t *traffic) saveAndPost(switches []fabric.NodeID) {
	var backoff wait.Backoff
	for !t.saveOrLog() {
		backoff.Fail()
		if wait.Sleep(t.ctx, backoff.Remaining()) != nil {
			return
		}
	}
	for _, node := range switches {
		t.postTable(node, wholeNode)
	}
}

func (t *traffic) Freeze() (all Stored, thaw func(stop bool)) {
	t.saving.Lock()
	t.mu.Lock()
	if t.collectLocked() == nil {
		all = t.encodeAllLocked()
	}
	return all, func(stop bool) {
		if stop {
			t.stop()
		}
		t.mu.Unlock()
		t.saving.Unlock()
	}
}

func (t *traffic) Inherit(earlier Stored) (Stored, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	tables, flows, wasOpen, err := t.decode(earlier)
	if err != nil {
		return nil, err
	}
	kept := t.routes.Restore(tables, flows)
	if err := errors.Join(t.inheritTreesLocked(earlier), t.collectLocked()); err != nil {
		return nil, err
	}
	for node, table := range t.unsavedTables {
		t.tables.prepareTable(node, table.Rules)
		t.tables.postTable(node, wholeNode)
	}
	for _, pair := range kept {
		if wasOpen[pair] {
			t.openFlowLocked(pair, wholeNode)
		} else {
			t.enterLocked(pair, installing, wholeNode)
		}
	}
	clear(t.unsavedFlows)
	clear(t.unsavedTables)
	return t.encodeAllLocked(), nil
}

// inheritTreesLocked leaves out those that no longer fit. Their senders' agents ask again.
func (t *traffic) inheritTreesLocked(earlier Stored) error {
	for _, key := range slices.Sorted(maps.Keys(earlier[store.Flows])) {
		if !strings.HasPrefix(key, treePrefix) {
			continue
		}
		var stored storedChannel
		if err := json.Unmarshal(earlier[store.Flows][key], &stored); err != nil {
			return err
		}
		tree := t.routes.RestoreTree(stored.StoredTree, t.ids)
		if tree == nil {
			continue
		}
		// The members stand until their agents say otherwise.
		for _, member := range tree.Members {
			t.inheritMemberLocked(membership{endpoint: member, addr: tree.Group})
		}
		c := t.addChannelLocked(tree.Channel)
		c.tree = tree
		if stored.Previous != nil {
			c.previous = t.routes.RestoreTree(*stored.Previous, t.ids)
		}
		t.tables.revise(tree.Sender.Node, wholeNode, func(d *desired) { d.sent[tree.Channel] = tree })
		for _, live := range []*perflow.Tree{c.previous, c.tree} {
			if live == nil {
				continue
			}
			for _, node := range live.Receivers {
				t.tables.revise(node, wholeNode, func(d *desired) { d.receive(live) })
			}
		}
	}
	return nil
}

// decode leaves out what concerns nodes that this fabric lacks.
func (t *traffic) decode(s Stored) (tables map[fabric.NodeID]perflow.StoredTable, flows map[perflow.Pair]perflow.StoredFlow, isOpen map[perflow.Pair]bool, err error) {
	tables, flows, isOpen = map[fabric.NodeID]perflow.StoredTable{}, map[perflow.Pair]perflow.StoredFlow{}, map[perflow.Pair]bool{}
	for name, data := range s[store.Tables] {
		if node, known := t.ids[name]; known && data != nil {
			var table perflow.StoredTable
			err = errors.Join(err, json.Unmarshal(data, &table))
			tables[node] = table
		}
	}
	for key, data := range s[store.Flows] {
		if strings.HasPrefix(key, treePrefix) {
			continue
		}
		var stored storedFlow
		err = errors.Join(err, json.Unmarshal(data, &stored))
		from, to, _ := strings.Cut(key, " ")
		src, hasSrc := t.ids[from]
		dst, hasDst := t.ids[to]
		if hasSrc && hasDst {
			pair := perflow.Pair{Src: src, Dst: dst}
			flows[pair] = stored.StoredFlow
			isOpen[pair] = stored.Open
		}
	}
	return tables, flows, isOpen, err
}

func (t *traffic) Start(reports map[string]*api.Report) {
	t.mu.Lock()
	for pair, f := range t.flows {
		if f.phase == installing {
			go t.install(pair, f)
		}
	}
	for _, channels := range t.channels {
		for _, c := range channels {
			// It may lack a member that cables now lead to, or that has joined another sender's tree.
			c.damaged = !c.tree.IsWhole()
			t.rebuildLocked(c)
		}
	}
	t.routes.Prefer(t.plan.Planned())
	t.moveFlowsLocked()
	t.mu.Unlock()
	for node, report := range reports {
		t.Hear(node, &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}})
	}
}
