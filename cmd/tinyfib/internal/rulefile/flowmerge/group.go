package flowmerge

import (
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
)

// pairFields names a source and a destination.
type pairFields struct{ src, dst string }

var pairKinds = []pairFields{{"nw_src", "nw_dst"}, {"ipv6_src", "ipv6_dst"}, {"dl_src", "dl_dst"}}

// group is the flows of a table that differ only in their pair, priority and actions. They share a
// cookie, because controllers find and delete their flows by it.
type group struct {
	table *table
	pairFields
	shared  flowdump.Pattern
	members []*item
}

// groups sorts the table's flows into groups, and notes why the others are in none.
func (t *table) groups() (groups []*group) {
	for _, it := range t.items {
		lasting := !slices.ContainsFunc(it.Settings, func(s flowdump.Field) bool { return strings.HasSuffix(s.Name, "_timeout") })
		if len(it.Match) == 0 && lasting && it.obstacle() != ownActions && it.Priority > t.floor() {
			t.miss = it
		}
	}
	type identity struct {
		pairFields
		shared string
		cookie uint64
	}
	known := map[identity]*group{}
	for _, it := range t.items {
		kind, ok := it.pair()
		it.kept = it.obstacle()
		if !ok {
			it.kept = notPair
		} else if it.Priority <= t.floor() {
			it.kept = noRoom
		}
		if it.kept != "" {
			continue
		}
		it.src, it.dst = it.pattern.Test(kind.src), it.pattern.Test(kind.dst)
		shared := slices.DeleteFunc(slices.Clone(it.pattern), func(t flowdump.Test) bool { return t.Field == kind.src || t.Field == kind.dst })
		id := identity{pairFields: kind, shared: shared.Key(), cookie: it.Cookie}
		if known[id] == nil {
			known[id] = &group{table: t, pairFields: kind, shared: shared}
			groups = append(groups, known[id])
		}
		known[id].members = append(known[id].members, it)
	}
	return slices.DeleteFunc(groups, func(g *group) bool {
		if len(g.members) == 1 {
			g.members[0].kept = noSaving
		}
		return len(g.members) == 1
	})
}

func (it *item) pair() (pairFields, bool) {
	for _, kind := range pairKinds {
		// Open vSwitch ignores an IP address in a flow without an Ethernet type.
		if it.pattern.Test(kind.src).Exact() && it.pattern.Test(kind.dst).Exact() && (kind.src == "dl_src" || it.pattern.Test("dl_type").Exact()) {
			return kind, true
		}
	}
	return pairFields{}, false
}

// pin keeps each member that would lose packets to another flow if it sank to the wildcards'
// priorities. It returns the priority that the wildcards must stay below.
func (g *group) pin(checks *int) (ceiling int) {
	others := g.table.near(g.shared)
	*checks -= len(others[0]) + len(others[1])
	if *checks < 0 {
		keep(g.members, tooMany)
		return 0
	}
	// The zero test stands for any address.
	byPair := map[[2]flowdump.Test][]*item{}
	isMember := make(map[*item]bool, len(g.members))
	for _, m := range g.members {
		isMember[m] = true
		for _, key := range [][2]flowdump.Test{{m.src, m.dst}, {m.src}, {1: m.dst}, {}} {
			byPair[key] = append(byPair[key], m)
		}
	}
	ceiling = flowdump.MaxPriority + 1
	for _, m := range g.members {
		if len(byPair[[2]flowdump.Test{m.src, m.dst}]) > 1 {
			m.kept = overlapped
			ceiling = min(ceiling, m.Priority)
		}
	}
	for _, other := range slices.Concat(others[:]...) {
		outOfPlay := other.merged || other == g.table.miss || other.Priority < g.table.floor()
		if outOfPlay || !g.shared.Overlaps(other.pattern) || isMember[other] {
			continue
		}
		ceiling = min(ceiling, other.Priority)
		src, dst := other.pattern.Test(g.src), other.pattern.Test(g.dst)
		near := byPair[[2]flowdump.Test{ifExact(src), ifExact(dst)}]
		*checks -= len(near)
		if *checks < 0 {
			keep(g.members, tooMany)
			break
		}
		for _, m := range near {
			if m.Priority >= other.Priority && m.src.Overlaps(src) && m.dst.Overlaps(dst) {
				m.kept = overlapped
			}
		}
	}
	return ceiling
}

func keep(items []*item, why Reason) {
	for _, it := range items {
		it.kept = why
	}
}
