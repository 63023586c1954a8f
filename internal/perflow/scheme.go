// Package perflow makes rules of the routes of package wildcard, for the two schemes that route each
// pair of nodes by itself: wildcard, which compresses the switches' tables, and perhop, which does not.
//
// Hosts write the two nodes' addresses into both MACs, and switches match on those. So one rule serves
// IPv4 and IPv6 and every network, and the addresses can be laid out for prefixes.
package perflow

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/verify"
	"github.com/tinyfib/tinyfib/wildcard"
)

// priorityExact is that of the rules for single pairs. The others count up from 1, so that adding
// and removing flows changes the priority of few rules.
const priorityExact = level0.PriorityFlood - 1

// scheme is the addresses as level 0 sees them. Its switches are empty unless it has a router.
type scheme struct {
	layout    *level0.Layout
	addresses []wildcard.Address
	exact     wildcard.Address
	nodes     map[uint64]fabric.NodeID
	router    *wildcard.Router
}

func newScheme(layout *level0.Layout) scheme {
	addresses, width := wildcard.Addresses(layout.Fabric)
	s := scheme{layout: layout, addresses: addresses, exact: 1<<width - 1, nodes: map[uint64]fabric.NodeID{}}
	for node, address := range addresses {
		if address != wildcard.NoAddress {
			s.nodes[uint64(address)] = fabric.NodeID(node)
		}
	}
	return s
}

func (s scheme) code(node fabric.NodeID) uint64 { return uint64(s.addresses[node]) }

func (s scheme) Finder() func(src, dst fabric.NodeID) []level0.Way {
	return func(src, dst fabric.NodeID) []level0.Way {
		if !s.layout.Cabled(src, dst) {
			return nil
		}
		return []level0.Way{{Code: s.code(dst)}}
	}
}

func (s scheme) Arriving(node fabric.NodeID, _ level0.Uplink) (code, mask uint64) {
	return s.code(node), level0.AllCode
}

func (s scheme) Destination(code uint64) (fabric.NodeID, bool) {
	node, ok := s.nodes[code]
	return node, ok
}

func (s scheme) Rules(node fabric.NodeID) (rules []flow.Rule) {
	if s.router == nil {
		return nil
	}
	table := s.router.Table(node)
	rules = make([]flow.Rule, len(table))
	var priority uint16
	var below wildcard.Rule
	for i := len(table) - 1; i >= 0; i-- {
		r := table[i]
		rule := flow.Rule{Priority: priorityExact, Actions: []flow.Action{level0.ExitAction(r.Port)}}
		// Rules with the same masks cannot overlap, so neighbours can share a priority.
		if r.Src.Mask != s.exact || r.Dst.Mask != s.exact {
			if priority == 0 || r.Src.Mask != below.Src.Mask || r.Dst.Mask != below.Dst.Mask {
				priority++
			}
			rule.Priority, below = priority, r
		}
		for field, prefix := range [...]wildcard.Prefix{flow.EthSrc: r.Src, flow.EthDst: r.Dst} {
			if prefix.Mask != 0 {
				rule.Match = append(rule.Match, flow.Masked(flow.Field(field), level0.Label(uint64(prefix.Value), 0), level0.Place(uint64(prefix.Mask))))
			}
		}
		rules[i] = rule
	}
	return rules
}

func (s scheme) newRouter(opt wildcard.Options) scheme {
	opt.Reserved = s.layout.Reserved
	s.router = wildcard.NewRouter(s.layout.Fabric, opt)
	return s
}

// gate is the level-0 rule that lets a routed flow leave its node.
func (s scheme) gate(dst fabric.NodeID, path []wildcard.Hop) flow.Rule {
	return level0.FlowRule(s.code(dst), path[0].Port)
}

// pair is a flow as the verifier sees it.
func (s scheme) pair(src, dst fabric.NodeID, path []wildcard.Hop) verify.Pair {
	return verify.Pair{
		Src: level0.Label(s.code(src), 0), Dst: level0.Label(s.code(dst), 0),
		From: verify.Place{Node: src, Port: path[0].Port}, To: dst,
	}
}
