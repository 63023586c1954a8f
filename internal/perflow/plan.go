package perflow

import (
	"context"
	"errors"
	"iter"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/verify"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Options steer [Assign].
type Options struct {
	wildcard.Options
	// UnitLoad is the load of a pair that the fabric lists no demand for.
	UnitLoad float64
}

// Plan is a fabric's level 0, with its demands routed once [Plan.Route] has run.
type Plan struct {
	scheme scheme
	hosts  *level0.Plan
	opt    Options

	demands []fabric.Demand
	refused []wildcard.Refusal
	stats   wildcard.Stats
}

// Assign addresses a valid fabric, and routes nothing. past is as for [level0.NewPlan].
func Assign(f *fabric.Fabric, opt Options, past *level0.History) (*Plan, error) {
	s := newScheme(level0.NewLayout(f))
	hosts, err := level0.NewPlan(s.layout, s, past)
	return &Plan{scheme: s, hosts: hosts, opt: opt}, err
}

// Route returns the plan with all of the fabric's demands routed. It is not safe for concurrent use.
func (p *Plan) Route(ctx context.Context, progress func(done float64)) (_ *Plan, err error) {
	routed := &Plan{scheme: p.scheme.newRouter(p.opt.Options), opt: p.opt}
	routed.hosts = p.hosts.With(routed.scheme)
	if routed.demands, err = p.hosts.ListDemands(p.opt.UnitLoad); err != nil {
		return nil, err
	}
	if routed.refused, err = routed.scheme.router.AddAll(ctx, routed.demands, progress); err != nil {
		return nil, err
	}
	routed.stats = routed.scheme.router.Stats()
	return routed, nil
}

// Stats describes the routes.
func (p *Plan) Stats() wildcard.Stats { return p.stats }

// History returns the history that includes this plan.
func (p *Plan) History() *level0.History { return p.hosts.History() }

// Table returns the rules that a switch's table size limits.
func (p *Plan) Table(node fabric.NodeID) []flow.Rule { return p.hosts.Table(node) }

// Pipeline returns all of a node's ports and rules, beginning with its [Plan.Table].
func (p *Plan) Pipeline(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	pipeline := p.hosts.Pipeline(node, isUp)
	pipeline.Rules = append(pipeline.Rules, p.gates(node)...)
	return pipeline
}

func (p *Plan) path(src, dst fabric.NodeID) []wildcard.Hop {
	if p.scheme.router == nil || p.scheme.addresses[src] == wildcard.NoAddress || p.scheme.addresses[dst] == wildcard.NoAddress {
		return nil
	}
	return p.scheme.router.Path(src, dst)
}

func (p *Plan) gates(node fabric.NodeID) (rules []flow.Rule) {
	for dst := range fabric.NodeID(len(p.scheme.addresses)) {
		if path := p.path(node, dst); path != nil {
			rules = append(rules, p.scheme.gate(dst, path))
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
			lack := level0.Unreachable
			if errors.Is(refusal.Err, wildcard.ErrNoCapacity) {
				lack = level0.NoCapacity
			} else if errors.Is(refusal.Err, wildcard.ErrTableFull) {
				lack = level0.NoTableRoom
			}
			if !yield(refusal.Demand, lack) {
				return
			}
		}
	}
}

// Routes yields the route of every demand that has one.
func (p *Plan) Routes() iter.Seq[level0.Route] {
	return func(yield func(level0.Route) bool) {
		for _, demand := range p.demands {
			var switches []fabric.NodeID
			for _, hop := range p.path(demand.Src, demand.Dst) {
				if p.hosts.IsSwitch(hop.Node) {
					switches = append(switches, hop.Node)
				}
			}
			if source := p.scheme.code(demand.Src); switches != nil && !yield(p.hosts.Route(demand, &source, p.scheme.code(demand.Dst), switches)) {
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
		if path := p.path(demand.Src, demand.Dst); path != nil {
			found++
			if err := tables.Expect(p.scheme.pair(demand.Src, demand.Dst, path)); err != nil {
				return err
			}
		}
		if i%4096 == 0 {
			if progress(float64(i) / float64(len(p.demands))); ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	if _, routed := p.Demands(); found != routed {
		return errors.New("a demand has neither a path nor a reason for that")
	}
	return p.hosts.Verify(ctx, peerings, p.gates, func(src, dst fabric.NodeID) bool { return p.path(src, dst) != nil })
}
