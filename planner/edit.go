package planner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/model/guest"
)

// edit is a change to one endpoint.
type edit struct {
	// index is its place: in the fabric before, or else after.
	index int
	// before and after are nil where it is missing.
	before, after *fabric.Endpoint
	fabric        *fabric.Fabric
	dynamic       []bool
}

// storedEdit is a value of the journal.
type storedEdit struct {
	Name string `json:"name"`
	// Put is an [api.Endpoint], or missing if the endpoint was deleted.
	Put json.RawMessage `json:"put,omitempty"`
}

// newEdit puts an endpoint in place of the one with a name, which is at an index, or deletes that if it is nil.
func (a *applied) newEdit(name string, index int, put *api.Endpoint) (edit, error) {
	f := *a.Fabric
	e := edit{index: index, fabric: &f, dynamic: slices.Clone(a.dynamic)}
	if e.index >= 0 {
		e.before = &a.Fabric.Endpoints[e.index]
	}
	switch {
	case put == nil && e.before == nil:
		return e, connect.NewError(connect.CodeNotFound, fmt.Errorf("there is no endpoint %.140q: `tinyfib endpoint list` shows those that there are", name))
	case put == nil:
		f.Endpoints, e.dynamic = slices.Concat(f.Endpoints[:e.index], f.Endpoints[e.index+1:]), slices.Delete(e.dynamic, e.index, e.index+1)
	default:
		after, err := a.names.Read(put)
		if err != nil {
			return e, err
		}
		if e.before == nil {
			// The last fabric is the only one that is ever extended, so earlier ones can share its array.
			e.index, f.Endpoints, e.dynamic = len(f.Endpoints), append(f.Endpoints, after), append(e.dynamic, true)
		} else {
			f.Endpoints = slices.Clone(f.Endpoints)
			f.Endpoints[e.index] = after
		}
		e.after = &f.Endpoints[e.index]
	}
	return e, e.validate(a)
}

func (e edit) validate(a *applied) error {
	if f := e.fabric; len(f.Demands)+len(f.Waypoints)+len(f.Schedule) > 0 {
		return f.Validate()
	}
	if e.after == nil {
		return nil
	}
	if members := a.hosts.Members(e.after.Network); a.hosts.Peerings()+2*len(members) >= maxPeerings {
		return fmt.Errorf("the hosts would know over %d peers between them, which is the limit: split the endpoints into smaller networks", maxPeerings)
	}
	return guest.Validate(e.fabric, e.index, slices.Concat(a.hosts.Local(e.after.Node), a.hosts.Members(e.after.Network)))
}

// amended returns nil where the edit needs a whole new plan.
func (a *applied) amended(e edit) *applied {
	p := a.Amended(e.fabric, e.index)
	if p == nil {
		return nil
	}
	next := *a
	next.Plan, next.hosts, next.dynamic = p, p.Level0().FloodingLike(a.hosts), e.dynamic
	return &next
}

func (s *server) replanned(ctx context.Context, a *applied, e edit) (*applied, error) {
	next, _, err := s.succeed(ctx, a, e.fabric, a.options)
	if err == nil {
		next.dynamic, next.previous = e.dynamic, a.previous
	}
	return next, err
}

func (s *server) replay(ctx context.Context, a *applied, value []byte) (*applied, error) {
	var stored storedEdit
	var put *api.Endpoint
	err := json.Unmarshal(value, &stored)
	if stored.Put != nil {
		put = &api.Endpoint{}
		err = protojson.Unmarshal(stored.Put, put)
	}
	if err != nil {
		return nil, err
	}
	e, err := a.newEdit(stored.Name, a.endpoint(stored.Name), put)
	if err != nil {
		return nil, err
	}
	if next := a.amended(e); next != nil {
		return next, nil
	}
	return s.replanned(ctx, a, e)
}

// commitEdit stores only the edit, and works out only the rules that it changes.
func (s *server) commitEdit(next *applied, e edit, name string, put *api.Endpoint) (err error) {
	stored := storedEdit{Name: name}
	if put != nil {
		stored.Put, err = protojson.Marshal(put)
	}
	value, unwritten := json.Marshal(stored)
	if err := errors.Join(err, unwritten); err != nil {
		return err
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	old := s.generation()
	g, key := &generation{old.number + 1, next, old.sightings}, fmt.Sprintf("%020d", old.number+1)
	var change store.Change
	change.Put(store.Journal, key, value)
	saved := make(chan error)
	go func() { saved <- s.save(g, change) }()
	changed := e.news(old, g)
	if err := <-saved; err != nil {
		return err
	}
	if s.journal = append(s.journal, key); len(s.journal) >= longestJournal {
		signal(s.journalFull)
	}
	s.publish(g, changed)
	return nil
}
