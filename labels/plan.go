// Package labels uses the destination MAC as a path label. Each host answers its endpoints' ARP and
// neighbour discovery with a label that names a path and the endpoint at its end, so the endpoints
// label their own frames, and a switch needs about one masked rule per port.
//
// The bit strings come from package code. This package chooses among their paths, and makes every
// node's rules of them.
package labels

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/labels/internal/code"
)

// ErrImpossible is wrapped by the errors of a valid fabric that cannot be planned as asked.
var ErrImpossible = level0.ErrImpossible

// Method is a way of assigning bits to paths.
type Method string

const (
	// Best takes the smallest tables that any construction gives. The empty Method means Best.
	Best Method = "best"
	// Greedy sets one bit of every path at a time, and then splits wildcards.
	Greedy Method = "greedy"
	// Exact solves an integer program with CBC, and suits only small networks.
	Exact Method = "exact"
)

var methods = map[Method]code.Method{"": code.Best, Best: code.Best, Greedy: code.Greedy, Exact: code.Exact}

// Validate reports a method that there is not.
func (m Method) Validate() error {
	if _, known := methods[m]; !known {
		return fmt.Errorf("there is no method %q: use best, greedy or exact", string(m))
	}
	return nil
}

// Options steer [Assign]. The zero value is the default.
type Options struct {
	Method Method
	// Paths is the most equal-cost paths to use between two switches; 0 means all.
	Paths int
	// Spread has hosts spread one pair's connections over its paths, by 5-tuple.
	Spread bool
	// WithinCapacity leaves a demand unrouted, rather than warning, if it would overload a link.
	WithinCapacity bool
	// UnitLoad is the load of each pair where the fabric lists no demands; 0 means 1.
	UnitLoad float64
	Seed     uint64
	// Unused lists links that no path may cross, and NoFlood further ones that broadcast may not.
	Unused, NoFlood []int
	// Epoch sets a bit of every label that no switch needs, to tell them from another plan's.
	Epoch bool
	// Demands, if set, stands for the fabric's, and Ports then gives each the port that it leaves each node
	// of its path by. It keeps that path if it has a label.
	Demands []fabric.Demand
	Ports   [][]fabric.Port
	// Reuse is an earlier plan. If it has the same cables and options, its codes spare the search.
	Reuse *Plan
	// Progress, if set, is told now and then what share of the work is done, from 0 to 1.
	Progress func(done float64)
}

// History is what a plan hands to the next: which labels guests may have cached. It can be stored as JSON.
type History = level0.History

// Plan is a fabric with labels. It does not change, and is safe for concurrent use.
type Plan struct {
	opt    Options
	layout *level0.Layout
	hosts  *level0.Plan

	graph    code.Graph
	book     *code.Book
	switches []fabric.NodeID // by vertex of the graph
	vertex   []int32         // by node; -1 for a host
	rank     []int           // by node: neighbours in the fabric have neighbouring ranks
	hops     []func() []int32
	owners   func() *codeIndex
	// crossings is nil unless the fabric has plain switches.
	crossings *crossings

	// listed is the demands that are placed by load; it is empty if all pairs are spread evenly.
	listed   []fabric.Demand
	placed   map[pair]placement
	peak     float64
	warnings []string
}

// Assign plans a valid fabric, which must not change afterwards. Given the history of the plan that
// it replaces, it keeps labels where it can and maps the others to their successors; past may be nil.
// Call [Plan.Verify] before using the result.
func Assign(ctx context.Context, f *fabric.Fabric, opt Options, past *History) (*Plan, error) {
	if err := opt.Method.Validate(); err != nil {
		return nil, err
	}
	opt.Paths, opt.UnitLoad = max(opt.Paths, 0), cmp.Or(opt.UnitLoad, 1)
	old := opt.Reuse
	opt.Reuse = nil // or every plan would keep all before it alive
	p := &Plan{opt: opt, layout: level0.NewLayout(f, level0.Cabling{Unused: opt.Unused, NoFlood: opt.NoFlood})}
	p.buildGraph()
	var err error
	if old != nil && methods[old.opt.Method] == methods[opt.Method] && old.opt.Paths == opt.Paths && old.opt.Seed == opt.Seed && reflect.DeepEqual(old.graph, p.graph) {
		p.book = old.book
	} else {
		p.book, err = code.Assign(ctx, p.graph, code.Options{Method: methods[opt.Method], Paths: opt.Paths, Seed: opt.Seed, Progress: opt.Progress})
		if err != nil {
			return nil, cmp.Or(ctx.Err(), fmt.Errorf("%w: %w", ErrImpossible, err))
		}
	}
	p.warnings = append(p.warnings, p.book.Warnings...)
	p.owners = sync.OnceValue(p.indexCodes)
	if p.layout.HasPlain() {
		if err := p.findCrossings(); err != nil {
			return nil, err
		}
	}
	p.rankNodes()
	if err := p.placeDemands(ctx); err != nil {
		return nil, err
	}
	p.hosts, err = level0.NewPlan(p.layout, scheme{p}, past)
	if err != nil {
		return nil, err
	}
	return p, nil
}

// Warnings say where the plan falls short of what was asked.
func (p *Plan) Warnings() []string { return p.warnings }

// Construction names the way in which the labels were found, for people to read.
func (p *Plan) Construction() string { return p.book.Construction }

// Table returns the rules that a switch's table size limits, in order of priority.
func (p *Plan) Table(node fabric.NodeID) []flow.Rule { return p.hosts.Table(node) }

// Pipeline returns all of a node's ports and rules, beginning with its [Plan.Table]. Requests for an
// endpoint go unanswered unless isUp accepts its name; a nil isUp accepts all.
func (p *Plan) Pipeline(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	return p.hosts.Pipeline(node, isUp)
}

// History returns the history that includes this plan.
func (p *Plan) History() *History { return p.hosts.History() }

// Level0 is for the planner, which follows a running fabric through it.
func (p *Plan) Level0() *level0.Plan { return p.hosts }

// Amended returns what [Assign] would, given this plan's history, for a valid fabric that differs in just
// the endpoint at an index: it is new and the last, or gone, or changed. Its work hardly grows with the rest
// of the fabric. It returns nil where Assign is needed.
func (p *Plan) Amended(f *fabric.Fabric, endpoint int) *Plan {
	next := *p
	next.layout = p.layout.WithEndpoints(f)
	if p.opt.WithinCapacity && p.opt.Demands == nil && !next.layout.SameDemands(p.layout) {
		return nil
	}
	next.hosts = p.hosts.Amended(next.layout, scheme{&next}, endpoint)
	if next.hosts == nil {
		return nil
	}
	return &next
}

// buildGraph reduces the fabric to its switches.
func (p *Plan) buildGraph() {
	p.vertex = slices.Repeat([]int32{-1}, len(p.layout.Plugs))
	for id := range fabric.NodeID(len(p.vertex)) {
		if p.layout.IsSwitch(id) {
			p.vertex[id], p.switches = int32(len(p.switches)), append(p.switches, id)
		}
	}
	p.graph.Arcs = make([][]code.Arc, len(p.switches))
	for v, id := range p.switches {
		for _, plug := range p.layout.Plugs[id] {
			if far := p.vertex[plug.Far.Node]; far >= 0 {
				p.graph.Arcs[v] = append(p.graph.Arcs[v], code.Arc{Port: plug.Near.Port, To: far})
			}
		}
		p.graph.Exits = append(p.graph.Exits, p.layout.Exits[id])
		p.hops = append(p.hops, sync.OnceValue(func() []int32 { return p.graph.Distances(int32(v)) }))
	}
}
