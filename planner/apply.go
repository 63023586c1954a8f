package planner

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/cabling"
	"github.com/tinyfib/tinyfib/internal/guest"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/internal/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

// maxPeerings bounds level 0: the sum, over all hosts, of the endpoints in the host's networks.
const maxPeerings = 20_000_000

var errNoFabric = errors.New("no fabric has been applied yet: run `tinyfib apply FILE`")

// compile plans a valid fabric. It fails unless the plan is verified, and whole but for what failed links cut
// off. One that was stored has been accepted before, and need only fit the tables.
func (s *server) compile(ctx context.Context, f *fabric.Fabric, opt plan.Options, progress storedProgress, stored bool) (*applied, []string, error) {
	if opt.GetEnergy().GetArcs() {
		return nil, nil, errors.New("an interface cannot be down in one direction: --sleep arcs is for planning only")
	}
	opt.MaxPeerings, opt.Power = maxPeerings, func(day *plan.Day) plan.Power { return progress.in(f, day) }
	compiled, err := plan.Compile(ctx, f, opt)
	if err == nil {
		err = compiled.Summary.Shortfall()
	}
	if compiled != nil && compiled.Summary.Routed < compiled.Summary.Demands && len(compiled.Summary.Overfull) == 0 && compiled.Summary.Scheme == plan.Labels {
		if stored {
			err = nil
		} else if len(progress.Unused) > 0 && compiled.Power.Period == plan.NoPeriod {
			var mended *plan.Plan
			if mended, err = compiled.WithPower(ctx, plan.Power{Period: plan.NoPeriod}, plan.Options{}); err == nil {
				err = mended.Summary.Shortfall()
			}
		}
	}
	// The links that are unused now may not suit this fabric.
	if errors.Is(err, plan.ErrImpossible) && len(progress.Unused) > 0 {
		progress.Period, progress.Unused, progress.Asleep, progress.Epoch = plan.NoPeriod, nil, nil, !progress.Epoch
		return s.compile(ctx, f, opt, progress, stored)
	}
	if err != nil {
		return nil, nil, err
	}
	a := &applied{
		Plan: compiled, options: compiled.Options, names: guest.NewReader(f), plugs: cabling.New(f), dynamic: make([]bool, len(f.Endpoints)),
		asleep: betweenSwitches(f, linksNamed(f, progress.Asleep)), avoided: linksNamed(f, progress.Avoided),
		keptAwake: progress.KeptAwake && compiled.Day != nil, clearing: progress.Clearing,
	}
	if routes := compiled.GoLive(); routes != nil {
		a.traffic = newTraffic(s, a, routes)
	}
	if err := a.setPlan(compiled); err != nil {
		return nil, nil, err
	}
	a.growFrom(progress.Branches)
	return a, slices.Concat(compiled.Warnings, a.loadWarnings()), a.checkSleep(ctx)
}

// succeed plans a valid fabric to take the place of one at rest, which may be nil.
func (s *server) succeed(ctx context.Context, before *applied, f *fabric.Fabric, options *api.PlanOptions) (*applied, []string, error) {
	opt := plan.Options{PlanOptions: options}
	if before != nil {
		opt.Past, opt.Previous = before.History(), before.Plan
	}
	next, warnings, err := s.compile(ctx, f, opt, before.progress(), false)
	if err != nil {
		return nil, nil, err
	}
	if err := s.checkRemoteSwitches(next); err != nil {
		return nil, nil, err
	}
	next.clearing = next.clearing || before != nil && before.Summary.Scheme != next.Summary.Scheme
	lossy, err := next.leaveEpoch(ctx, before, opt.Past)
	return next, append(warnings, lossy...), err
}

// checkRemoteSwitches refuses what a switch with plain OpenFlow would, before the old rules are gone.
func (s *server) checkRemoteSwitches(next *applied) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, node := range next.Fabric.Nodes {
		if s.reports[node.Name].GetDatapath() != rpc.RemoteDatapath {
			continue
		}
		if next.Summary.Scheme == plan.PortStack {
			return fmt.Errorf("%w: %s is a remote switch, which cannot shift a VID: use another scheme than portstack", plan.ErrImpossible, node.Name)
		}
		if local := next.hosts.Local(fabric.NodeID(id)); len(local) > 0 {
			return fmt.Errorf("%w: %s is a remote switch, which cannot serve the endpoint %s: give it a host", plan.ErrImpossible, node.Name, next.Fabric.Endpoints[local[0]].Name)
		}
	}
	return nil
}

// refusal gives an error of planning its code.
func refusal(ctx context.Context, err error) error {
	switch _, coded := errors.AsType[*connect.Error](err); {
	case ctx.Err() != nil:
		return ctx.Err()
	case coded:
		return err
	case errors.Is(err, plan.ErrImpossible), errors.Is(err, errNoFabric):
		return connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return connect.NewError(connect.CodeInvalidArgument, err)
}

func notStored(err error) error {
	return connect.NewError(connect.CodeInternal, fmt.Errorf("nothing was changed: %w", err))
}

// Apply implements [api.PlannerHandler].
func (s *server) Apply(ctx context.Context, request *connect.Request[api.ApplyRequest]) (*connect.Response[api.ApplyResponse], error) {
	f, warnings, err := topology.Parse("fabric", []byte(request.Msg.GetFabric()))
	if err != nil {
		return nil, refusal(ctx, err)
	}
	s.applying.Lock()
	defer s.applying.Unlock()
	return s.apply(ctx, f, request.Msg.GetOptions(), request.Msg.GetDryRun(), warnings, nil)
}

// Rollback implements [api.PlannerHandler].
func (s *server) Rollback(ctx context.Context, request *connect.Request[api.RollbackRequest]) (*connect.Response[api.ApplyResponse], error) {
	s.applying.Lock()
	defer s.applying.Unlock()
	a, options := s.generation().applied, &api.PlanOptions{}
	if a == nil || a.previous.fabric == nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New("there is no earlier fabric to return to"))
	}
	f, _, err := topology.Parse("the earlier fabric", a.previous.fabric)
	if err = cmp.Or(err, protojson.Unmarshal(a.previous.options, options)); err != nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return s.apply(ctx, f, options, request.Msg.GetDryRun(), nil, a.previous.adopted)
}

// apply keeps the endpoints that the API has added, and those that kept names, in order.
func (s *server) apply(ctx context.Context, f *fabric.Fabric, options *api.PlanOptions, dryRun bool, warnings, kept []string) (*connect.Response[api.ApplyResponse], error) {
	if !dryRun {
		if err := s.finishRollout(ctx); err != nil {
			return nil, notStored(err)
		}
	}
	before, listed := s.generation().applied, len(f.Endpoints)
	if err := before.keepDynamic(f, kept); err != nil {
		return nil, refusal(ctx, err)
	}
	next, more, err := s.succeed(ctx, before, f, options)
	if err != nil {
		return nil, refusal(ctx, err)
	}
	for i := listed; i < len(f.Endpoints); i++ {
		next.dynamic[i] = true
	}
	summary := next.Summary
	response := &api.ApplyResponse{
		Switches: uint32(summary.Switches), Hosts: uint32(summary.Hosts), Endpoints: uint32(summary.Endpoints), MaxRules: uint32(summary.MaxRules),
		Warnings: append(warnings, more...), Scheme: string(summary.Scheme), Reason: summary.Reason, Differences: differences(before, next),
	}
	if dryRun {
		next.growFrom(nil)
		response.Changes = changes(before, next)
	} else if err := s.replace(ctx, before, next); err != nil {
		return nil, notStored(err)
	}
	response.Generation = s.generation().number
	return connect.NewResponse(response), nil
}

// replace commits next, unless its file and options are those that hold.
func (s *server) replace(ctx context.Context, before, next *applied) (err error) {
	if before != nil {
		next.previous.fabric = before.file()
		if proto.Equal(before.options, next.options) && bytes.Equal(next.previous.fabric, next.file()) {
			return nil
		}
		next.previous.adopted = next.adoptedFrom(before)
		if next.previous.options, err = protojson.Marshal(before.options); err != nil {
			return err
		}
	}
	return s.takeOver(ctx, before, next)
}

// takeOver commits a new plan, once the flows are off the links that it would cut them on. Those that find no other
// way wait at their source.
func (s *server) takeOver(ctx context.Context, before, next *applied) error {
	if before == nil || before.traffic == nil {
		return s.commit(next)
	}
	before.traffic.vacate(ctx, before.disturbedBy(next))
	err := s.commit(next)
	if err != nil {
		before.traffic.follow(before)
	}
	return err
}

// disturbedBy returns the links that a next plan lacks, and those of each switch whose codes in a port stack it changes.
func (a *applied) disturbedBy(next *applied) []int {
	recoded := make([]bool, len(a.Fabric.Nodes))
	for i, node := range a.Fabric.Nodes {
		id, stays := next.node(node.Name)
		if stays && node.Role == fabric.Switch && a.Summary.Scheme == plan.PortStack {
			samePorts := slices.EqualFunc(a.plugs[i], next.plugs[id], func(x, y cabling.Plug) bool {
				return x.Near.Port == y.Near.Port && a.Fabric.Nodes[x.Far.Node].Role == next.Fabric.Nodes[y.Far.Node].Role
			})
			recoded[i] = !samePorts || (len(a.hosts.Local(fabric.NodeID(i))) == 0) != (len(next.hosts.Local(id)) == 0)
		}
	}
	kept := linksNamed(a.Fabric, next.linkNames(indexes(len(next.Fabric.Links))))
	return slices.DeleteFunc(indexes(len(a.Fabric.Links)), func(i int) bool {
		_, stays := slices.BinarySearch(kept, i)
		return stays && !recoded[a.Fabric.Links[i].A.Node] && !recoded[a.Fabric.Links[i].B.Node]
	})
}

func indexes(count int) []int {
	all := make([]int, count)
	for i := range all {
		all[i] = i
	}
	return all
}

// file returns the fabric without the endpoints that the API has added.
func (a *applied) file() []byte {
	f := *a.Fabric
	f.Endpoints = nil
	for i, endpoint := range a.Fabric.Endpoints {
		if !a.dynamic[i] {
			f.Endpoints = append(f.Endpoints, endpoint)
		}
	}
	return topology.Format(&f)
}

// keepDynamic appends to a new fabric the endpoints that the API has added to a, which may be nil, but for those
// whose names it lists itself.
func (a *applied) keepDynamic(f *fabric.Fabric, also []string) error {
	if a == nil || !slices.Contains(a.dynamic, true) && also == nil {
		return nil
	}
	listed, reader := map[string]bool{}, guest.NewReader(f)
	for _, endpoint := range f.Endpoints {
		listed[endpoint.Name] = true
	}
	var err error
	for i := 0; i < len(a.dynamic) && err == nil; i++ {
		endpoint := &a.Fabric.Endpoints[i]
		if _, named := slices.BinarySearch(also, endpoint.Name); (a.dynamic[i] || named) && !listed[endpoint.Name] {
			var kept fabric.Endpoint
			kept, err = reader.Read(guest.Message(a.Fabric, endpoint))
			f.Endpoints = append(f.Endpoints, kept)
		}
	}
	if err == nil {
		err = f.Validate()
	}
	if err != nil {
		return fmt.Errorf("the file does not suit the endpoints that were added without it, which `tinyfib endpoint delete` removes: %w", err)
	}
	return nil
}

// changes compares two fabrics' rules, as they are at rest when all endpoints are up and there are no flows.
// The first may be nil.
func changes(before, after *applied) (list []*api.Change) {
	var names []string
	for _, a := range []*applied{before, after} {
		for i := 0; a != nil && i < len(a.Fabric.Nodes); i++ {
			names = append(names, a.Fabric.Nodes[i].Name)
		}
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		old, _ := before.own(name, sightings{allUp: true})
		next, _ := after.own(name, sightings{allUp: true})
		old.Paths, next.Paths = nil, nil
		if added, removed := rpc.Diff(old, next).Size(); added+removed > 0 {
			list = append(list, &api.Change{Node: name, Added: uint32(added), Removed: uint32(removed)})
		}
	}
	return list
}

// adoptedFrom returns, in order, the names in a's file that the API had added before.
func (a *applied) adoptedFrom(before *applied) (names []string) {
	added := map[string]bool{}
	for i, dynamic := range before.dynamic {
		if dynamic {
			added[before.Fabric.Endpoints[i].Name] = true
		}
	}
	for i, dynamic := range a.dynamic {
		if name := a.Fabric.Endpoints[i].Name; !dynamic && added[name] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
