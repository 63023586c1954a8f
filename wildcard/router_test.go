package wildcard

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// drawFabric draws cables at random: there may be parallel ones, hosts with none or several, gaps
// between ports, bare-metal endpoints, and parts that are cut off.
func drawFabric(t *rapid.T) *fabric.Fabric {
	f := &fabric.Fabric{}
	switches, hosts := rapid.IntRange(1, 8).Draw(t, "switches"), rapid.IntRange(2, 10).Draw(t, "hosts")
	ids := make([]fabric.NodeID, switches+hosts)
	for i := range ids {
		ids[i] = fabric.NodeID(i)
	}
	ids, f.Nodes = rapid.Permutation(ids).Draw(t, "ids"), make([]fabric.Node, len(ids))
	lastPort := make([]fabric.Port, len(ids))
	end := func(node fabric.NodeID) fabric.End {
		lastPort[node] += fabric.Port(rapid.IntRange(1, 2).Draw(t, "gap"))
		return fabric.End{Node: node, Port: lastPort[node]}
	}
	for i, id := range ids {
		if i >= switches {
			f.Nodes[id].Role = fabric.Host
		} else {
			f.Nodes[id].TableSize = rapid.SampledFrom([]int{0, 8, 5, 3, 12, 1}).Draw(t, "table")
			if rapid.IntRange(0, 3).Draw(t, "bare metal") == 3 {
				f.Endpoints = append(f.Endpoints, fabric.Endpoint{Node: id, Port: end(id).Port})
			}
		}
		for range rapid.SampledFrom([]int{1, 2, 1, 3, 0}).Draw(t, "cables") {
			if far := rapid.SampledFrom(ids[:switches]).Draw(t, "far"); far != id {
				capacity := rapid.SampledFrom([]float64{0, 20, 6}).Draw(t, "capacity")
				f.Links = append(f.Links, fabric.Link{A: end(id), B: end(far), Capacity: capacity})
			}
		}
	}
	return f
}

func drawOptions(t *rapid.T) Options {
	reserved := rapid.IntRange(0, 1).Draw(t, "reserved")
	return Options{
		Alpha:        rapid.SampledFrom([]float64{0, 4, Off}).Draw(t, "alpha"),
		Beta:         rapid.SampledFrom([]float64{0, Off, 3}).Draw(t, "beta"),
		When:         rapid.SampledFrom([]When{AtThreshold, AtThreshold, AtEnd, Never}).Draw(t, "when"),
		Threshold:    rapid.SampledFrom([]int{0, 2, 4}).Draw(t, "threshold"),
		Method:       rapid.SampledFrom([]compress.Method{"", compress.Best, compress.Direction, compress.Greedy, compress.Default}).Draw(t, "method"),
		NoPrefixes:   rapid.Bool().Draw(t, "no prefixes"),
		SoftCapacity: rapid.Bool().Draw(t, "soft"),
		Reserved:     func(fabric.NodeID) int { return reserved },
	}
}

// accepted is what a user of a router has been told, which the tables are held against.
type accepted struct {
	fabric *fabric.Fabric
	opt    Options
	paths  map[[2]fabric.NodeID][]Hop
	loads  map[[2]fabric.NodeID]float64
}

func newAccepted(f *fabric.Fabric, opt Options) *accepted {
	return &accepted{f, opt.withDefaults(), map[[2]fabric.NodeID][]Hop{}, map[[2]fabric.NodeID]float64{}}
}

func (l *accepted) note(d fabric.Demand, path []Hop) {
	if key := [2]fabric.NodeID{d.Src, d.Dst}; l.paths[key] == nil {
		l.paths[key], l.loads[key] = path, d.Load
	}
}

func (l *accepted) tables(r *Router) map[fabric.NodeID][]Rule {
	tables := map[fabric.NodeID][]Rule{}
	for id := range l.fabric.Nodes {
		tables[fabric.NodeID(id)] = r.Table(fabric.NodeID(id))
	}
	return tables
}

func (l *accepted) flows() (flows []Flow) {
	for _, key := range slices.SortedFunc(maps.Keys(l.paths), func(a, b [2]fabric.NodeID) int { return slices.Compare(a[:], b[:]) }) {
		flows = append(flows, Flow{fabric.Demand{Src: key[0], Dst: key[1], Load: l.loads[key]}, l.paths[key][0]})
	}
	return flows
}

// check sends every flow through the tables, rule by rule, and returns the first broken promise.
func (l *accepted) check(r *Router) error {
	addresses, _ := Addresses(l.fabric)
	plugs, tables := cabling.New(l.fabric), l.tables(r)
	hit, crossing, loads := map[[2]int]bool{}, map[fabric.NodeID]int{}, make([]float64, 2*len(l.fabric.Links))
	for key, path := range l.paths {
		if now := r.Path(key[0], key[1]); !slices.Equal(now, path) {
			return fmt.Errorf("%v moved from %v to %v", key, path, now)
		}
		at, src, dst := key[0], addresses[key[0]], addresses[key[1]]
		for i, hop := range path {
			if hop.Node != at || slices.ContainsFunc(path[:i], func(h Hop) bool { return h.Node == at }) {
				return fmt.Errorf("%v has the broken or looping path %v", key, path)
			}
			if i > 0 || l.fabric.Nodes[at].Role == fabric.Switch {
				first := slices.IndexFunc(tables[at], func(r Rule) bool { return src&r.Src.Mask == r.Src.Value && dst&r.Dst.Mask == r.Dst.Value })
				if first < 0 || tables[at][first].Port != hop.Port {
					return fmt.Errorf("%v should take %v, but the table is %v", key, hop, tables[at])
				}
				hit[[2]int{int(at), first}] = true
				crossing[at]++
			}
			if hop.Port != fabric.LocalPort {
				plug := plugs.At(at, hop.Port)
				at, loads[plug.Arc] = plug.Far.Node, loads[plug.Arc]+l.loads[key]
			}
		}
		if at != key[1] || (path[len(path)-1].Port == fabric.LocalPort) != (l.fabric.Nodes[at].Role == fabric.Switch) {
			return fmt.Errorf("%v does not arrive by %v", key, path)
		}
	}
	for i, link := range l.fabric.Links {
		if a, b := r.loads.on[2*i].Load, r.loads.on[2*i+1].Load; a != loads[2*i] || b != loads[2*i+1] || !l.opt.SoftCapacity && link.Capacity > 0 && max(a, b) > link.Capacity {
			return fmt.Errorf("link %d of capacity %v reports %v and %v, and carries %v", i, link.Capacity, a, b, loads[2*i:][:2])
		}
	}
	for sw, rules := range tables {
		masks := map[maskPair]bool{}
		for i, rule := range rules {
			masks[rule.masks()] = true
			if !hit[[2]int{int(sw), i}] {
				return fmt.Errorf("no flow hits rule %d of switch %d: %v", i, sw, rules)
			}
			if l.opt.NoPrefixes && (rule.Src.Mask%r.exact() != 0 || rule.Dst.Mask%r.exact() != 0) {
				return fmt.Errorf("switch %d has the prefix rule %v", sw, rule)
			}
		}
		if size := l.fabric.Nodes[sw].TableSize; size > 0 && len(rules) > size-l.opt.Reserved(sw) || len(masks) > maxMaskPairs {
			return fmt.Errorf("switch %d of size %d has %d rules of %d shapes", sw, size, len(rules), len(masks))
		}
		if l.opt.When == Never && len(rules) != crossing[sw] {
			return fmt.Errorf("switch %d has %d rules for %d flows", sw, len(rules), crossing[sw])
		}
	}
	return nil
}

func TestFlowsKeepTheirPathsWhileOthersComeAndGo(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f, opt := drawFabric(t), drawOptions(t)
		r, l := NewRouter(f, opt), newAccepted(f, opt)
		terminal := rapid.Map(rapid.SampledFrom(r.terminals), func(t terminal) fabric.NodeID { return r.nodes[t.vertex] })
		remove := func(flow Flow) {
			r.Remove(flow.Src, flow.Dst)
			delete(l.paths, [2]fabric.NodeID{flow.Src, flow.Dst})
		}
		for range 150 {
			before, flows := l.tables(r), l.flows()
			switch action := rapid.IntRange(0, 20).Draw(t, "action"); {
			case action == 20:
				r = NewRouter(f, opt)
				if err := r.Restore(before, flows); err != nil || len(r.Changed()) > 0 {
					t.Fatalf("restoring changes tables, or fails: %v", err)
				}
			case action > 14 && len(flows) > 0:
				remove(rapid.SampledFrom(flows).Draw(t, "flow"))
			default:
				d := fabric.Demand{Src: terminal.Draw(t, "src"), Dst: terminal.Draw(t, "dst"), Load: float64(rapid.IntRange(0, 3).Draw(t, "load"))}
				addAndCompare(t, r, l, d)
			}
			var changed []fabric.NodeID
			for id := range fabric.NodeID(len(f.Nodes)) {
				if !slices.Equal(before[id], r.Table(id)) {
					changed = append(changed, id)
				}
			}
			if got := r.Changed(); !slices.Equal(got, changed) {
				t.Fatalf("Changed names %v, not %v", got, changed)
			}
			if err := l.check(r); err != nil {
				t.Fatal(err)
			}
		}
		for _, flow := range l.flows() {
			remove(flow)
		}
		if err := l.check(r); err != nil { // every rule that is left is one that no flow hits
			t.Fatal(err)
		}
	})
}

// addAndCompare adds a demand, and holds the search against a plain Dijkstra.
func addAndCompare(t *rapid.T, r *Router, l *accepted, d fabric.Demand) {
	want, before, compressions := r.Dijkstra(d), l.tables(r), r.compressions
	if q, err := r.request(d); err == nil {
		if _, got := r.search(&q); got != want && !(math.Abs(got-want) < 1e-9) {
			t.Fatalf("the path for %v weighs %v, and the lightest %v", d, got, want)
		}
	}
	known := r.Path(d.Src, d.Dst)
	path, err := r.Add(d)
	if (err == nil) != (known != nil || want < math.Inf(1)) || known != nil && !slices.Equal(path, known) {
		t.Fatalf("adding %v gives %v, %v; it had the path %v, and the lightest weighs %v", d, path, err, known, want)
	}
	if err == nil {
		l.note(d, path)
	}
	for sw, old := range before {
		now := r.Table(sw)
		if grown := len(now) - len(old); r.compressions == compressions && (grown < 0 || grown > 1 || !slices.Equal(now[grown:], old)) || err != nil && !slices.Equal(now, old) {
			t.Fatalf("adding %v (%v) turned %v into %v", d, err, old, now)
		}
	}
}

func TestAddAllRepeatsAndAccountsForEveryDemand(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f, opt := drawFabric(t), drawOptions(t)
		demands, l := testfabric.AllPairs(f), newAccepted(f, opt)
		r, again := NewRouter(f, opt), NewRouter(f, opt)
		refused, err := r.AddAll(t.Context(), demands, nil)
		_, errAgain := again.AddAll(t.Context(), demands, nil)
		if err := errors.Join(err, errAgain); err != nil {
			t.Fatal(err)
		}
		for _, d := range demands {
			path := r.Path(d.Src, d.Dst)
			if (path == nil) != slices.ContainsFunc(refused, func(r Refusal) bool { return r.Demand == d }) {
				t.Fatalf("%v has the path %v, and %v are refused", d, path, refused)
			}
			if path != nil {
				l.note(d, path)
			}
		}
		if err := errors.Join(l.check(r), l.check(again)); err != nil {
			t.Fatal(err)
		}
		if !maps.EqualFunc(l.tables(r), l.tables(again), slices.Equal) || r.Stats() != again.Stats() {
			t.Fatal("two runs with one seed differ")
		}
	})
}
