// Package labels uses the destination MAC as a path label. Each host answers its endpoints' ARP and
// neighbour discovery with a label that names a path and the endpoint at its end, so the endpoints
// label their own frames, and a switch needs about one masked rule per port.
//
// The bit strings come from package code. This package makes MACs of them, chooses among the paths,
// and writes every node's rules.
package labels

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/cabling"
	"github.com/tinyfib/tinyfib/labels/internal/code"
)

// ErrImpossible is wrapped by the errors of a valid fabric that cannot be planned as asked.
var ErrImpossible = errors.New("cannot be planned")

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
	Seed           uint64
	// Progress, if set, is told now and then what share of the work is done, from 0 to 1.
	Progress func(done float64)
}

// Plan is a fabric with labels. It does not change, and is safe for concurrent use.
type Plan struct {
	fabric *fabric.Fabric
	opt    Options
	plugs  cabling.Index

	graph    code.Graph
	book     *code.Book
	switches []fabric.NodeID // by vertex of the graph
	vertex   []int32         // by node; -1 for a host
	uplinks  [][]uplink      // by node
	rank     []int           // by node: neighbours in the fabric have neighbouring ranks
	hops     []func() []int32

	component  []int32         // by vertex
	floodPorts [][]fabric.Port // by node

	local   [][]int // endpoints by node
	members [][]int // endpoints by network
	slots   []uint8 // by endpoint
	tags    []fabric.MAC
	past    *History
	owners  func() *codeIndex

	placed   map[pair]placement
	peak     float64
	warnings []string
}

// uplink is where a node's endpoints join the switches: by a host's cable, or inside their own switch.
type uplink struct {
	port   fabric.Port // on the host; 0 inside a switch
	vertex int32
	exit   int // index into the vertex's exits
}

// localExit stands for a switch's bare-metal endpoints among its exits.
const localExit fabric.Port = 0xfffe

// Assign plans a valid fabric, which must not change afterwards. Given the [History] of the plan
// that it replaces, it keeps labels where it can and maps the others to their successors; past may
// be nil. The result depends on nothing else. Call [Plan.Verify] before using it.
func Assign(ctx context.Context, f *fabric.Fabric, opt Options, past *History) (*Plan, error) {
	if err := opt.Method.Validate(); err != nil {
		return nil, err
	}
	method := methods[opt.Method]
	opt.Paths = max(opt.Paths, 0)
	if past == nil {
		past = &History{}
	}
	p := &Plan{fabric: f, opt: opt, plugs: cabling.New(f), past: past}
	p.indexEndpoints()
	p.buildGraph()
	if old := past.coded; old != nil && old.method == method && old.paths == opt.Paths && old.seed == opt.Seed && reflect.DeepEqual(old.graph, p.graph) {
		p.book = old.book
	} else {
		book, err := code.Assign(ctx, p.graph, code.Options{Method: method, Paths: opt.Paths, Seed: opt.Seed, Progress: opt.Progress})
		if err != nil {
			if ctx.Err() != nil {
				return nil, err
			}
			return nil, fmt.Errorf("%w: %w", ErrImpossible, err)
		}
		p.book = book
	}
	p.warnings = append(p.warnings, p.book.Warnings...)
	p.owners = sync.OnceValue(p.indexCodes)
	p.rankNodes()
	p.growFloodTrees()
	if err := errors.Join(p.assignSlots(), p.assignTags()); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrImpossible, err)
	}
	return p, p.placeDemands(ctx)
}

// Warnings say where the plan falls short of what was asked.
func (p *Plan) Warnings() []string { return p.warnings }

// Construction names the way in which the labels were found, for people to read.
func (p *Plan) Construction() string { return p.book.Construction }

func (p *Plan) indexEndpoints() {
	p.local, p.members = make([][]int, len(p.fabric.Nodes)), make([][]int, len(p.fabric.Networks))
	for i, endpoint := range p.fabric.Endpoints {
		p.local[endpoint.Node] = append(p.local[endpoint.Node], i)
		p.members[endpoint.Network] = append(p.members[endpoint.Network], i)
	}
}

// buildGraph reduces the fabric to its switches. Every host is a destination, with endpoints or
// without, so that their coming and going changes no label.
func (p *Plan) buildGraph() {
	nodes := p.fabric.Nodes
	p.vertex, p.uplinks = make([]int32, len(nodes)), make([][]uplink, len(nodes))
	for id, node := range nodes {
		p.vertex[id] = -1
		if node.Role == fabric.Switch {
			p.vertex[id] = int32(len(p.switches))
			p.switches = append(p.switches, fabric.NodeID(id))
		}
	}
	p.graph = code.Graph{Arcs: make([][]code.Arc, len(p.switches)), Exits: make([][]fabric.Port, len(p.switches))}
	addExit := func(v int, port fabric.Port, to fabric.End) {
		p.uplinks[to.Node] = append(p.uplinks[to.Node], uplink{to.Port, int32(v), len(p.graph.Exits[v])})
		p.graph.Exits[v] = append(p.graph.Exits[v], port)
	}
	for v, id := range p.switches {
		for _, plug := range p.plugs[id] {
			if far := p.vertex[plug.Far.Node]; far >= 0 {
				p.graph.Arcs[v] = append(p.graph.Arcs[v], code.Arc{Port: plug.Near.Port, To: far})
			} else {
				addExit(v, plug.Near.Port, plug.Far)
			}
		}
		if len(p.local[id]) > 0 {
			addExit(v, localExit, fabric.End{Node: id})
		}
		p.hops = append(p.hops, sync.OnceValue(func() []int32 { return p.distancesFrom(int32(v)) }))
	}
}

// distancesFrom counts the cables from one switch to each other, with -1 for none.
func (p *Plan) distancesFrom(from int32) []int32 {
	hops := make([]int32, len(p.switches))
	for v := range hops {
		hops[v] = -1
	}
	hops[from] = 0
	for queue := []int32{from}; len(queue) > 0; queue = queue[1:] {
		for _, arc := range p.graph.Arcs[queue[0]] {
			if hops[arc.To] < 0 {
				hops[arc.To], queue = hops[queue[0]]+1, append(queue, arc.To)
			}
		}
	}
	return hops
}
