package planner

import (
	"context"
	"fmt"
	"slices"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/guest"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// editRequest puts an endpoint in place of the one with its name, or deletes that if put is nil.
type editRequest struct {
	name string
	put  *api.Endpoint
}

// edit is a change to one endpoint of one fabric.
type edit struct {
	// index is its place: in the fabric before, or else after.
	index int
	// before and after are nil where it is missing.
	before, after *fabric.Endpoint
	fabric        *fabric.Fabric
	dynamic       []bool
}

// indexes returns the endpoint's places before and after, which may be [level0.None].
func (e edit) indexes() (was, is int) {
	switch {
	case e.before == nil:
		return level0.None, e.index
	case e.after == nil:
		return e.index, level0.None
	}
	return e.index, e.index
}

// newEdit takes the index of the request's endpoint, or -1. The caller holds s.editing, or is alone.
func (a *applied) newEdit(r editRequest, index int) (edit, error) {
	f := *a.Fabric
	e := edit{index: index, fabric: &f, dynamic: slices.Clone(a.dynamic)}
	if index >= 0 {
		e.before = &a.Fabric.Endpoints[index]
	}
	if r.put == nil {
		if e.before == nil {
			return e, connect.NewError(connect.CodeNotFound, fmt.Errorf("there is no endpoint %.140q: `tinyfib endpoint list` shows those that there are", r.name))
		}
		f.Endpoints = slices.Concat(f.Endpoints[:index], f.Endpoints[index+1:])
		e.dynamic = slices.Delete(e.dynamic, index, index+1)
		return e, e.validate(a)
	}
	after, err := a.names.Read(r.put)
	if err != nil {
		return e, err
	}
	if e.before == nil {
		// The last fabric is the only one that is ever extended, so earlier ones can share its array.
		e.index = len(f.Endpoints)
		f.Endpoints = append(f.Endpoints, after)
		e.dynamic = append(e.dynamic, true)
	} else {
		f.Endpoints = slices.Clone(f.Endpoints)
		f.Endpoints[index] = after
	}
	e.after = &f.Endpoints[e.index]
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

// checkCabled refuses an endpoint that some of its network could not reach, given the fabric after the edit.
func (e edit) checkCabled(next *applied) error {
	// A file with demands says itself who must reach whom. Failed links may have split the fabric, which is no reason
	// to refuse.
	if e.after == nil || len(e.fabric.Demands) > 0 || len(next.Power.Excluded()) > 0 {
		return nil
	}
	for _, node := range next.hosts.NodesOf(e.after.Network) {
		if node != e.after.Node && !next.hosts.Cabled(e.after.Node, node) {
			return fmt.Errorf("endpoint %s %w: no cables lead from %s to %s, which has an endpoint of the same network",
				e.after.Name, plan.ErrImpossible, next.name(e.after.Node), next.name(node))
		}
	}
	return nil
}

// amendment is what a request does to the planner's state.
//
// While a rollout prepares, the nodes still go by the fabric that it leaves, so the request is applied to that one too.
type amendment struct {
	editRequest
	own edit
	// leading is the edit of the fabric that the nodes go by: own, another, or nil if that fabric stays as it is.
	leading *edit
}

// newAmendment takes the index of the request's endpoint, or -1.
func (a *applied) newAmendment(r editRequest, index int) (m amendment, err error) {
	m.editRequest = r
	from := a.leading()
	if from == a {
		own, err := a.newEdit(r, index)
		m.own, m.leading = own, &own
		return m, err
	}
	m.own, err = a.unshared().newEdit(r, index)
	if err != nil {
		return m, err
	}
	index = from.endpoint(r.name)
	earlier, err := from.unshared().newEdit(r, index)
	// The endpoint may need a host or an address that only the new fabric has for it. It then begins with the new paths.
	if err != nil && index >= 0 {
		earlier, err = from.newEdit(editRequest{name: r.name}, index)
		if err != nil {
			return m, errPreparing
		}
	}
	if err == nil {
		m.leading = &earlier
	}
	return m, nil
}

// unshared returns the same fabric, whose endpoints are copied before they are extended. Both fabrics of a rollout may
// have one array.
func (a *applied) unshared() *applied {
	f, p, same := *a.Fabric, *a.Plan, *a
	f.Endpoints = slices.Clip(f.Endpoints)
	p.Fabric = &f
	same.Plan = &p
	return &same
}

// hosts names the nodes that have the endpoint, before or after, in either fabric.
func (m amendment) hosts() (names []string) {
	for _, e := range []*edit{&m.own, m.leading} {
		if e == nil {
			continue
		}
		for _, endpoint := range []*fabric.Endpoint{e.before, e.after} {
			if endpoint != nil {
				names = append(names, e.fabric.Nodes[endpoint.Node].Name)
			}
		}
	}
	return names
}

// amended changes only what concerns the endpoint. It returns nil where whole new plans are needed.
func (a *applied) amended(m amendment) *applied {
	p := a.Amended(m.own.fabric, m.own.index)
	if p == nil {
		return nil
	}
	if a.leading() == a {
		return a.withPlan(p, m.own)
	}
	change := *a.change
	change.edited = true
	if e := m.leading; e != nil {
		earlier := change.from.Amended(e.fabric, e.index)
		if earlier == nil {
			return nil
		}
		change.from = change.from.withPlan(earlier, *e)
		if e.after != nil {
			level0.AcceptEarlier(p.Level0(), earlier.Level0(), e.index, m.own.index)
		}
	}
	next := a.withPlan(p, m.own)
	next.change = &change
	return next
}

// withPlan takes a plan that an edit has amended.
func (a *applied) withPlan(p *plan.Plan, e edit) *applied {
	next := *a
	next.Plan, next.hosts, next.dynamic = p, p.Level0().FloodingLike(a.hosts), e.dynamic
	return &next
}

// recompiled plans the edited fabric afresh. If its paths change, that is a rollout, and may have to wait for another.
func (s *server) recompiled(ctx context.Context, a *applied, m amendment) (*applied, error) {
	if a.leading() == a {
		next, err := s.compileEdit(ctx, a, m.own, a.History())
		if err != nil {
			return nil, err
		}
		return next, next.joinRollout(a)
	}
	change := *a.change
	if m.leading != nil {
		from, err := s.compileEdit(ctx, change.from, *m.leading, change.from.History())
		if err != nil || from.newPaths {
			return nil, errPreparing
		}
		change.from = from
	}
	// No guest has been given a new label yet.
	next, err := s.compileEdit(ctx, a, m.own, change.from.History())
	if err != nil {
		return nil, err
	}
	if next.newPaths {
		return nil, errPreparing
	}
	return next, next.setChange(change)
}

func (s *server) compileEdit(ctx context.Context, a *applied, e edit, past *level0.History) (*applied, error) {
	next, _, err := s.compileNext(ctx, a, e.fabric, plan.Options{PlanOptions: a.Options, Past: past, Previous: a.Plan, Unrouted: true})
	if err != nil {
		return nil, err
	}
	next.dynamic, next.previous = e.dynamic, a.previous
	return next, nil
}
