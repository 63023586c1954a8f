// Package perflow makes rules of the routes of packages wildcard and portstack, for the schemes that
// route each pair of nodes by itself.
//
// Hosts write the two nodes' addresses into both MACs, and switches match on those. So one rule serves
// IPv4 and IPv6 and every network, and the addresses can be laid out for prefixes.
package perflow

import (
	"context"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/routing"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Pair is a flow: all that one node's endpoints send to another's.
type Pair struct{ Src, Dst fabric.NodeID }

// Stats describes routes.
type Stats struct {
	routing.Stats
	Compressions int
	// Loads is by arc.
	Loads []float64
}

// router is what the two packages have in common, in terms of rules.
type router interface {
	add(fabric.Demand) error
	addAll(ctx context.Context, demands []fabric.Demand, progress func(done float64)) ([]routing.Refusal, error)
	remove(Pair)
	// switches returns those of a flow's path in order, or nil if it has none.
	switches(Pair) []fabric.NodeID
	// first is what a routed flow's own node does with its frames.
	first(Pair) []flow.Action
	// rules returns a switch's rules for flows.
	rules(fabric.NodeID) []flow.Rule
	// changed returns the switches whose rules differ from those at its last call.
	changed() []fabric.NodeID
	// setLink returns what crosses a link that it takes down.
	setLink(link int, up bool) ([][2]fabric.NodeID, []portstack.TreeID)
	stats() Stats

	storeTable(fabric.NodeID) StoredTable
	storeRoute(Pair) StoredFlow
	// restore leaves out the flows that no longer fit the fabric.
	restore(map[fabric.NodeID]StoredTable, map[fabric.Demand]StoredFlow)
}

// match tests the addresses in both MACs; a mask of 0 tests nothing.
func match(src, dst wildcard.Prefix) (m flow.Match) {
	for field, prefix := range [...]wildcard.Prefix{flow.EthSrc: src, flow.EthDst: dst} {
		if prefix.Mask != 0 {
			m = append(m, flow.Masked(flow.Field(field), level0.Label(uint64(prefix.Value), 0), level0.Place(uint64(prefix.Mask))))
		}
	}
	return m
}

// scheme is the addresses and the rules as level 0 sees them.
type scheme struct {
	*addressing
	// fixed holds, by node, the rules that do not depend on flows; it is nil under wildcards.
	fixed [][]flow.Rule
	// router is nil for a plan without flows.
	router router
}

func (s scheme) Finder() func(src, dst fabric.NodeID) []level0.Way {
	return func(src, dst fabric.NodeID) []level0.Way {
		if !s.layout.Cabled(src, dst) {
			return nil
		}
		return []level0.Way{{Code: s.code(dst)}}
	}
}

func (s scheme) Paths(_, _ fabric.NodeID) []flow.Path { return nil }

func (s scheme) Arriving(node fabric.NodeID, _ level0.Uplink) (code, mask uint64) {
	return s.code(node), level0.AllCode
}

func (s scheme) Destination(code uint64) (fabric.NodeID, bool) {
	node, ok := s.nodes[code]
	return node, ok
}

func (s scheme) Rules(node fabric.NodeID) (rules []flow.Rule) {
	if s.fixed != nil {
		rules = append(rules, s.fixed[node]...)
	}
	if s.router != nil && s.layout.IsSwitch(node) {
		rules = append(rules, s.router.rules(node)...)
	}
	return rules
}

func (s scheme) RoutesGroups() bool { return s.fixed != nil }

func (s scheme) routed(pair Pair) bool {
	return s.router != nil && s.addresses[pair.Src] != wildcard.NoAddress && s.addresses[pair.Dst] != wildcard.NoAddress && s.router.switches(pair) != nil
}

// flowRule is the level-0 rule that lets a routed flow leave its node.
func (s scheme) flowRule(pair Pair) flow.Rule {
	return level0.FlowRule(s.code(pair.Dst), s.router.first(pair))
}

// claim is a routed flow as the verifier sees it.
func (s scheme) claim(pair Pair) verify.Pair {
	return verify.Pair{
		Src: level0.Label(s.code(pair.Src), 0), Dst: level0.Label(s.code(pair.Dst), 0),
		From: pair.Src, Actions: s.router.first(pair), To: []fabric.NodeID{pair.Dst},
	}
}

// StoredTable has a row for each wildcard rule: the source and its mask, the destination and its mask,
// and the port. Port stacks need none, as their tables follow from the routes.
type StoredTable [][5]uint32

// StoredFlow is what, besides the tables, gives a flow's path.
type StoredFlow struct {
	SrcAddress wildcard.Address `json:"src_address"`
	DstAddress wildcard.Address `json:"dst_address"`
	FirstPort  fabric.Port      `json:"first_port"`
	// Hops is the rest of a port stack's route.
	Hops []StoredHop `json:"hops,omitempty"`
}

// StoredHop is what one switch does.
type StoredHop struct {
	Port    fabric.Port `json:"port"`
	Contact bool        `json:"contact,omitempty"`
}
