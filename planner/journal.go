package planner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

// longestJournal is the number of edits at which the fabric is stored afresh. A restart replays them one by one.
const longestJournal = 256

// storedEdit is a value of the journal.
type storedEdit struct {
	Name string `json:"name"`
	// Put is an [api.Endpoint], or missing if the endpoint was deleted.
	Put json.RawMessage `json:"put,omitempty"`
}

func (r editRequest) encode() (value []byte, err error) {
	stored := storedEdit{Name: r.name}
	if r.put != nil {
		stored.Put, err = protojson.Marshal(r.put)
	}
	value, unwritten := json.Marshal(stored)
	return value, errors.Join(err, unwritten)
}

func decodeEdit(value []byte) (editRequest, error) {
	var stored storedEdit
	if err := json.Unmarshal(value, &stored); err != nil || stored.Put == nil {
		return editRequest{name: stored.Name}, err
	}
	r := editRequest{name: stored.Name, put: &api.Endpoint{}}
	return r, protojson.Unmarshal(stored.Put, r.put)
}

// commitAmendment stores only the request, and works out only the rules that it changes.
func (s *server) commitAmendment(base, next *applied, m amendment) error {
	value, err := m.encode()
	if err != nil {
		return notStored(err)
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	if s.isOvertaken(base, true) {
		return errOvertaken
	}
	old, up := s.generation(), map[string][]string{}
	for _, node := range m.hosts() {
		up[node] = old.up[node]
	}
	var change store.Change
	g := &generation{number: old.number + 1, applied: next, endpointStatus: old.withUp(next, up, &change)}
	key := fmt.Sprintf("%020d", g.number)
	change.Put(store.Journal, key, value)
	saved := make(chan error)
	go func() { saved <- s.save(g, change) }()
	deltas := m.deltas(old, g)
	if err := <-saved; err != nil {
		return notStored(err)
	}
	s.journal = append(s.journal, key)
	if len(s.journal) >= longestJournal {
		s.journalFull.Raise()
	}
	next.flows.Follow(next.Plan)
	s.publish(g, deltas, []string{m.name})
	return nil
}

// replay applies a value of the journal again. This version may need a whole plan where the one that wrote it did not.
func (s *server) replay(ctx context.Context, a *applied, value []byte) (*applied, error) {
	r, err := decodeEdit(value)
	if err != nil {
		return nil, err
	}
	m, err := a.newAmendment(r, a.endpoint(r.name))
	if err != nil {
		return nil, err
	}
	if next := a.amended(m); next != nil {
		return next, nil
	}
	return s.recompiled(ctx, a, m)
}

// compact stores the fabric afresh, in place of the journal. Edits go on meanwhile.
func (s *server) compact() error {
	s.committing.Lock()
	a, keys := s.generation().applied, s.journal
	s.committing.Unlock()
	if len(keys) < longestJournal {
		return nil
	}
	var change store.Change
	if err := a.snapshot(&change); err != nil {
		return err
	}
	for _, key := range keys {
		change.Put(store.Journal, key, nil)
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	if len(s.journal) == 0 || s.journal[0] != keys[0] {
		return nil // a newer fabric has been stored
	}
	err := s.store.Commit(change)
	if err == nil {
		s.journal = s.journal[len(keys):]
	}
	return err
}
