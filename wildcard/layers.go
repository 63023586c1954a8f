package wildcard

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// ballot finds the port that most of a terminal's flows take, in one pass and without counting each
// port (Boyer and Moore). Where no port has a majority, it ends on some port that is in use.
type ballot struct {
	lead int32
	port fabric.Port
	cast bool
}

func (b *ballot) vote(port fabric.Port) {
	switch {
	case b.lead == 0:
		*b = ballot{lead: 1, port: port, cast: true}
	case b.port == port:
		b.lead++
	default:
		b.lead--
	}
}

// layerer builds tables of three layers: exceptions, then destination prefixes, then source prefixes.
// It takes time in proportion to the flows, and recovers the few rules that describe the guide.
type layerer struct {
	*network
	prefixes bool
	trie     trie
	dst, src []ballot
	// bySource marks the ports whose flows are left to the source layer.
	bySource [1 << 16]bool
}

func newLayerer(n *network, prefixes bool) *layerer {
	count := len(n.terminals)
	return &layerer{network: n, prefixes: prefixes, trie: trie{width: n.width}, dst: make([]ballot, count), src: make([]ballot, count)}
}

// layer returns a table for the crossings, or nil if that would have bound rules or more. The flows
// that take one of sourceArcs are matched by their source.
func (l *layerer) layer(crossings []crossing, sourceArcs []arcID, bound int) []Rule {
	l.elect(crossings, sourceArcs)
	var rules []Rule
	for _, c := range crossings {
		port := l.dst[c.dst].port
		if port == noPort {
			port = l.src[c.src].port
		}
		if port != c.port {
			rules = append(rules, l.exactRule(c))
			if len(rules) >= bound {
				return nil
			}
		}
	}
	// Exact pairs, whole destinations, whole sources and the default take four pairs of masks.
	dstLengths, srcLengths := 0, 0
	if l.prefixes {
		srcLengths = min(len(sourceArcs), 2)
		dstLengths = maxMaskPairs - 4 - srcLengths
	}
	for _, r := range l.trie.aggregate(l.leaves(l.dst), dstLengths) {
		rules = append(rules, Rule{Dst: r.Prefix, Port: r.port})
	}
	for _, r := range l.trie.aggregate(l.leaves(l.src), srcLengths) {
		rules = append(rules, Rule{Src: r.Prefix, Port: r.port})
	}
	if len(rules) >= bound {
		return nil
	}
	return slices.Clip(rules)
}

// elect gives each destination a port, or noPort to leave it to the source layer, and each source
// a port for the flows that reach that layer.
func (l *layerer) elect(crossings []crossing, sourceArcs []arcID) {
	clear(l.dst)
	clear(l.src)
	for _, id := range sourceArcs {
		l.bySource[l.port(id)] = true
	}
	for _, c := range crossings {
		if l.bySource[c.port] {
			c.port = noPort
		}
		l.dst[c.dst].vote(c.port)
	}
	if len(sourceArcs) == 0 {
		return
	}
	for _, c := range crossings {
		if l.dst[c.dst].port == noPort {
			l.src[c.src].vote(c.port)
		}
	}
	for _, id := range sourceArcs {
		l.bySource[l.port(id)] = false
	}
}

func (l *layerer) leaves(ballots []ballot) (leaves []leaf) {
	for t, b := range ballots {
		if b.cast {
			leaves = append(leaves, leaf{address: l.terminals[t].address, port: b.port})
		}
	}
	return leaves
}
