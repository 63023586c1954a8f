package perflow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/routing"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Options steer [Assign].
type Options struct {
	// Stacks, if set, chooses port stacks; else Wildcards holds.
	Stacks    *portstack.Options
	Wildcards wildcard.Options
	// UnitLoad is the load of a pair that the fabric lists no demand for.
	UnitLoad float64
	// NoFlood lists links that broadcast must not cross.
	NoFlood []int
}

// Plan is a fabric's level 0, with its demands routed once [Plan.Route] has run.
type Plan struct {
	scheme scheme
	hosts  *level0.Plan
	opt    Options

	demands []fabric.Demand
	refused []routing.Refusal
	stats   Stats
}

// Assign addresses a valid fabric, and routes nothing. past is as for [level0.NewPlan].
func Assign(f *fabric.Fabric, opt Options, past *level0.History) (*Plan, error) {
	s := scheme{addressing: newAddressing(level0.NewLayout(f, level0.Cabling{NoFlood: opt.NoFlood}), past.Addresses())}
	if opt.Stacks != nil {
		codes := newStacks(s.addressing, *opt.Stacks)
		for node := range fabric.NodeID(len(f.Nodes)) {
			s.fixed = append(s.fixed, codes.fixedRules(node))
		}
	}
	hosts, err := level0.NewPlan(s.layout, s, past)
	return &Plan{scheme: s, hosts: hosts, opt: opt}, err
}

// Amended returns what [Assign] would, given this plan's history, for a valid fabric that differs in just the
// endpoint at an index, as for [level0.Plan.Amended]. It returns nil where Assign is needed.
func (p *Plan) Amended(f *fabric.Fabric, endpoint int) *Plan {
	hosts := p.hosts.Amended(p.hosts.WithEndpoints(f), p.scheme, endpoint)
	if hosts == nil {
		return nil
	}
	return &Plan{scheme: p.scheme, hosts: hosts, opt: p.opt}
}

// withRouter returns the scheme with a router that has no flows.
func (p *Plan) withRouter() scheme {
	s := p.scheme
	if p.opt.Stacks != nil {
		s.router = newStacks(s.addressing, *p.opt.Stacks)
	} else {
		s.router = newWildcards(s.addressing, p.opt.Wildcards)
	}
	return s
}

// Route returns the plan with all of the fabric's demands routed. It is not safe for concurrent use.
func (p *Plan) Route(ctx context.Context, progress func(done float64)) (_ *Plan, err error) {
	routed := &Plan{scheme: p.withRouter(), opt: p.opt}
	routed.hosts = p.hosts.With(routed.scheme)
	routed.demands, err = p.hosts.ListDemands(p.opt.UnitLoad)
	if err != nil {
		return nil, err
	}
	routed.refused, err = routed.scheme.router.addAll(ctx, routed.demands, progress)
	if err != nil {
		return nil, err
	}
	routed.stats = routed.scheme.router.stats()
	return routed, nil
}

// RouteOn returns the plan of wildcards with some demands on given paths.
func (p *Plan) RouteOn(ctx context.Context, demands []fabric.Demand, paths [][]wildcard.Hop) (*Plan, error) {
	routed := &Plan{scheme: p.withRouter(), opt: p.opt, demands: demands}
	routed.hosts = p.hosts.With(routed.scheme)
	if err := routed.scheme.router.(wildcards).router.AddAllOn(ctx, demands, paths); err != nil {
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("%w: %w", level0.ErrImpossible, err))
	}
	routed.stats = routed.scheme.router.stats()
	return routed, nil
}

// Stats describes the routes.
func (p *Plan) Stats() Stats { return p.stats }

// Loads returns the load of each arc.
func (p *Plan) Loads() (loads []float64, estimated bool) { return p.stats.Loads, false }

// History returns the history that includes this plan.
func (p *Plan) History() *level0.History {
	history := p.hosts.History()
	history.SetAddresses(p.scheme.history())
	return history
}

// Level0 returns the plan as its nodes hold it.
func (p *Plan) Level0() *level0.Plan { return p.hosts }

// Table returns the rules that a switch's table size limits.
func (p *Plan) Table(node fabric.NodeID) []flow.Rule { return p.hosts.Table(node) }

// Pipeline returns all of a node's ports and rules, beginning with its [Plan.Table].
func (p *Plan) Pipeline(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	pipeline := p.hosts.Pipeline(node, isUp)
	pipeline.Rules = append(pipeline.Rules, p.flowRules(node)...)
	return pipeline
}

func (p *Plan) flowRules(node fabric.NodeID) (rules []flow.Rule) {
	for dst := range fabric.NodeID(len(p.scheme.addresses)) {
		if pair := (Pair{node, dst}); p.scheme.routed(pair) {
			rules = append(rules, p.scheme.flowRule(pair))
		}
	}
	return rules
}

// Demands counts the demands, and those of them that have a path.
func (p *Plan) Demands() (all, routed int) { return len(p.demands), len(p.demands) - len(p.refused) }

// Unrouted yields each demand that has no path.
func (p *Plan) Unrouted() iter.Seq2[fabric.Demand, level0.Lack] {
	return func(yield func(fabric.Demand, level0.Lack) bool) {
		for _, refusal := range p.refused {
			if !yield(refusal.Demand, lackOf(refusal.Err)) {
				return
			}
		}
	}
}

// Routes yields the route of every demand that has one.
func (p *Plan) Routes() iter.Seq[level0.Route] {
	return func(yield func(level0.Route) bool) {
		for _, demand := range p.demands {
			pair := Pair{demand.Src, demand.Dst}
			switches, source := p.scheme.router.switches(pair), p.scheme.code(demand.Src)
			if switches == nil {
				continue
			}
			route := p.hosts.Route(demand, &source, p.scheme.code(demand.Dst), switches)
			if first := p.scheme.router.first(pair)[0]; first.Op == flow.OpPushVID {
				route.VID = uint16(first.Arg)
			}
			if !yield(route) {
				return
			}
		}
	}
}

// Verify follows every routed demand through the switches' rules, and at level 0 follows frames to the
// given number of peers.
func (p *Plan) Verify(ctx context.Context, peerings int, progress func(done float64)) error {
	tables := verify.NewPairs(p.hosts.Fabric, p.hosts.Plugs, level0.SlotMask, p.Table)
	found := 0
	for i, demand := range p.demands {
		if pair := (Pair{demand.Src, demand.Dst}); p.scheme.routed(pair) {
			found++
			if err := tables.Expect(p.scheme.claim(pair)); err != nil {
				return err
			}
		}
		if i%4096 == 0 {
			progress(float64(i) / float64(len(p.demands)))
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	if _, routed := p.Demands(); found != routed {
		return errors.New("a demand has neither a path nor a reason for that")
	}
	return p.hosts.Verify(ctx, peerings, p.flowRules, func(src, dst fabric.NodeID) bool { return p.scheme.routed(Pair{src, dst}) })
}

func lackOf(err error) level0.Lack {
	switch {
	case errors.Is(err, routing.ErrNoCapacity):
		return level0.NoCapacity
	case errors.Is(err, routing.ErrTableFull):
		return level0.NoTableRoom
	}
	return level0.Unreachable
}
