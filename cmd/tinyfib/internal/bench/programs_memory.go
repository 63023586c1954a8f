package bench

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/classifier"
)

// PolicyMemory is what a policy takes in one layout.
type PolicyMemory struct {
	Set        string  `json:"set"`
	Layout     string  `json:"layout"`
	EntryBytes float64 `json:"bytes_per_entry"`
	// MapBytes is what the kernel charges for the map, which also holds the tree.
	MapBytes uint64 `json:"map_bytes"`
}

// weigh lays a node's policy out as the fast path does, as one table of the fields that it uses, and as one
// table that could hold IPv6 as well.
func weigh(set string, rules []flow.Rule) (weights []PolicyMemory, err error) {
	rules = slices.DeleteFunc(slices.Clone(rules), func(r flow.Rule) bool { return r.Table != flow.TablePolicy })
	for _, layout := range []struct {
		name   string
		rules  []flow.Rule
		tables int
	}{{"sub-tables", rules, classifier.MaxTables}, {"one table for each family", rules, 1}, {"one table for both", asIPv6(rules), 1}} {
		built, err := classifier.Build(layout.rules, layout.tables)
		if err != nil {
			return nil, err
		}
		m, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(built.Image) + classifier.Overhang), MaxEntries: 1, Flags: unix.BPF_F_MMAPABLE})
		if err != nil {
			return nil, err
		}
		info, err := m.Info()
		if err := errors.Join(err, m.Close()); err != nil {
			return nil, err
		}
		charged, _ := info.Memlock()
		weights = append(weights, PolicyMemory{set, layout.name, float64(built.EntryBytes) / float64(max(built.Entries, 1)), charged})
	}
	return weights, nil
}

// asIPv6 moves rules for IPv4 into ::/96.
func asIPv6(rules []flow.Rule) []flow.Rule {
	rules = slices.Clone(rules)
	for i, rule := range rules {
		if ethType, _ := rule.Match.Find(flow.EthType); ethType.Value.Lo == flow.TypeIPv4 {
			rules[i].Match = rule.Match.With(flow.Is(flow.EthType, flow.TypeIPv6))
		}
	}
	return rules
}
