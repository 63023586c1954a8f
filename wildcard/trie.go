package wildcard

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// leaf is an address and the port that it must get. With noPort, it must match no rule at all.
// Addresses that have no leaf may get any port.
type leaf struct {
	address Address
	port    fabric.Port
}

// route is a rule that looks at one address.
type route struct {
	Prefix
	port fabric.Port
}

// lengths is a set of prefix lengths: bit i stands for the prefixes that ignore an address's low i bits.
type lengths uint32

// trieNode is a prefix that has leaves below it.
type trieNode struct {
	// value is the prefix without the bits that it ignores.
	value Address
	// best holds the ports that leave the fewest rules below, if the prefix has one of them. It is
	// empty if the prefix can have no rule.
	best []fabric.Port
	// children is the end of the node's range on the level below.
	children int
	// port is that of the longest rule that covers the prefix.
	port fabric.Port
}

// trie finds longest-prefix tables by the method of Draves and others (ORTC), with prefixes of chosen
// lengths only.
type trie struct {
	width int
	votes [1 << 16]int32
	// nodes and ports are the memory of all levels, which one run leaves to the next.
	nodes []trieNode
	ports []fabric.Port
}

// aggregate returns few routes, longest first, that give sorted leaves their ports. It uses at most
// extra lengths besides the exact one and the wildcard.
func (t *trie) aggregate(leaves []leaf, extra int) []route {
	ends := lengths(1 | 1<<t.width)
	if extra == 0 {
		return t.fewest(leaves, ends)
	}
	all := lengths(2<<t.width - 1)
	floor, chosen := t.fewest(leaves, all), ends
	if bits.OnesCount32(uint32(t.lengthsOf(floor)&^ends)) <= extra {
		return floor
	}
	best := t.fewest(leaves, chosen)
	for range extra {
		next := chosen
		for length := lengths(1); length < all; length <<= 1 {
			if length&chosen == 0 {
				if routes := t.fewest(leaves, chosen|length); len(routes) < len(best) {
					best, next = routes, chosen|length
				}
			}
		}
		if next == chosen || len(best) == len(floor) {
			break
		}
		chosen = next
	}
	return best
}

func (t *trie) lengthsOf(routes []route) (used lengths) {
	for _, r := range routes {
		used |= 1 << (t.width - bits.OnesCount32(uint32(r.Mask)))
	}
	return used
}

// fewest returns the fewest routes of the allowed lengths, which must include the exact one.
func (t *trie) fewest(leaves []leaf, allowed lengths) []route {
	t.nodes, t.ports = t.nodes[:0], t.ports[:0]
	for _, l := range leaves {
		start := len(t.ports)
		if l.port != noPort {
			t.ports = append(t.ports, l.port)
		}
		t.nodes = append(t.nodes, trieNode{value: l.address, best: t.ports[start:]})
	}
	level := t.nodes
	levels, ignored := [][]trieNode{level}, []int{0}
	for low := 1; low <= t.width; low++ {
		if allowed&(1<<low) != 0 {
			level = t.parents(level, low-ignored[len(ignored)-1])
			levels = append(levels, level)
			ignored = append(ignored, low)
		}
	}
	var routes []route
	above := []trieNode{{children: len(level)}}
	for depth, level := range slices.Backward(levels) {
		low, child := ignored[depth], 0
		for _, parent := range above {
			for ; child < parent.children; child++ {
				node := &level[child]
				node.port = parent.port
				if len(node.best) > 0 && !slices.Contains(node.best, parent.port) {
					node.port = node.best[0]
					routes = append(routes, route{Prefix: Prefix{Value: node.value << low, Mask: (1<<t.width - 1) >> low << low}, port: node.port})
				}
			}
		}
		above = level
	}
	slices.Reverse(routes)
	return routes
}

// parents returns the level whose prefixes are shorter by some bits.
func (t *trie) parents(level []trieNode, shorter int) []trieNode {
	parents := len(t.nodes)
	for first := 0; first < len(level); {
		parent := trieNode{value: level[first].value >> shorter, children: first}
		most, open, start := int32(0), true, len(t.ports)
		for ; parent.children < len(level) && level[parent.children].value>>shorter == parent.value; parent.children++ {
			best := level[parent.children].best
			open = open && len(best) > 0
			for _, port := range best {
				t.votes[port]++
				most = max(most, t.votes[port])
			}
		}
		for _, child := range level[first:parent.children] {
			for _, port := range child.best {
				if open && t.votes[port] == most {
					t.ports = append(t.ports, port)
				}
				t.votes[port] = 0
			}
		}
		parent.best = t.ports[start:]
		t.nodes = append(t.nodes, parent)
		first = parent.children
	}
	return t.nodes[parents:]
}
