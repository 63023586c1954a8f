// Package classifier lays the rules of [flow.TablePolicy] out for bpf/policy.h.
//
// The rules of each network and address family are split into a few sub-tables by [subtable], so that an
// entry holds only its sub-table's fields. One tree leads to the entries of all of them, as a tree for each
// takes twice the steps.
//
// A node hashes those bits of a packet that most of its rules test; the rules go to the cell of their own
// hash, and the few that do not test all of the bits go to the node's sibling. No rule is stored twice, so
// memory is linear whatever the rules.
//
// A search visits, for each node on its way, one cell and the sibling, and skips what cannot beat the best
// match so far. Nodes are threaded in that order, so it needs no stack.
package classifier

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/subtable"
)

const (
	// MaxTables is the most sub-tables for one network and family.
	MaxTables = 8
	// Overhang is what the verifier needs beyond the end of an image: how far into an entry a field could lie.
	Overhang = 256 + 32
)

// Classifier is a node's policies.
type Classifier struct {
	Image []byte
	// Roots has, by network, the offset of its three roots.
	Roots map[uint32]uint32
	// Counters has the [flow.Rule.Counter] of each rank.
	Counters []uint64
	// Entries take EntryBytes of the image, and the rest is the trees.
	Entries, EntryBytes int

	tables int
}

var native = binary.NativeEndian

// Build takes valid rules. The classifier judges only whole packets without a tag. With one table, it
// stores every rule at the width of all the fields that its family's rules use.
func Build(rules []flow.Rule, tables int) (*Classifier, error) {
	c := &Classifier{Image: make([]byte, 8), Roots: map[uint32]uint32{}, tables: tables} // no offset is 0
	var common []*flow.Rule
	byNetwork := map[uint32][]*flow.Rule{}
	for i := range rules {
		if network, _ := rules[i].Match.Find(flow.Network); network.Exact() && network.Field == flow.Network {
			byNetwork[uint32(network.Value.Lo)] = append(byNetwork[uint32(network.Value.Lo)], &rules[i])
		} else {
			common = append(common, &rules[i])
		}
	}
	for _, network := range slices.Sorted(maps.Keys(byNetwork)) {
		own := slices.Concat(byNetwork[network], common)
		slices.SortStableFunc(own, func(a, b *flow.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
		var roots []byte
		for family, entries := range c.entries(own) {
			last := len(entries) - 1
			t := newTree(c, entries[:last], family == familyIPv6)
			for _, word := range []uint32{t.addRoot(entries[:last]), t.addSubtables(), entries[last].head} {
				roots = native.AppendUint32(roots, word)
			}
		}
		c.Roots[network] = c.add(roots, 4)
	}
	if len(c.Image) > largestImage {
		return nil, fmt.Errorf("the policies take %d MiB, and the fast path holds %d", len(c.Image)>>20, largestImage>>20)
	}
	return c, nil
}

func (c *Classifier) add(part []byte, alignment int) uint32 {
	c.Image = append(append(c.Image, make([]byte, -len(c.Image)&(alignment-1))...), part...)
	return uint32(len(c.Image) - len(part))
}

// entries returns each family's, in order, up to one that matches all.
func (c *Classifier) entries(rules []*flow.Rule) (families [familyCount][]*entry) {
	var closed [familyCount]bool
	for i, rule := range rules {
		// The matches of one rule of the policy share a rank.
		if i == 0 || rule.Counter != rules[i-1].Counter || rule.Priority != rules[i-1].Priority {
			c.Counters = append(c.Counters, rule.Counter)
		}
		for family := range families {
			if e, ok := newEntry(rule, family, len(c.Counters)-1); ok && !closed[family] {
				families[family], closed[family] = append(families[family], e), e.shape == subtable.Set{}
			}
		}
	}
	for family := range families {
		if !closed[family] {
			families[family] = append(families[family], &entry{head: uint32(len(c.Counters)) << rankShift}) // a miss
		}
	}
	return families
}
