package labels

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

// world is a verified plan whose nodes run in the interpreter.
type world struct {
	*Plan
	t       rapid.TB
	network *verify.Network
}

func build(t rapid.TB, f *fabric.Fabric, opt Options, past *History) world {
	if err := f.Validate(); err != nil {
		t.Fatal(err)
	}
	p, err := Assign(context.Background(), f, opt, past)
	if err == nil {
		err = p.Verify(context.Background(), p.layout.Peerings(), func(float64) {})
	}
	if err != nil {
		t.Fatal(err)
	}
	return world{p, t, verify.NewNetwork(f, p.layout.Plugs, func(node fabric.NodeID) []flow.Rule {
		rules := p.Pipeline(node, nil).Rules
		for _, rule := range rules {
			if err := rule.Validate(); err != nil {
				t.Fatalf("%v: %v", rule, err)
			}
		}
		return rules
	})}
}

// stored passes the history through its stored form.
func (w world) stored() *History {
	data, err := json.Marshal(w.History())
	past := &History{}
	if err != nil || json.Unmarshal(data, past) != nil {
		w.t.Fatal(err)
	}
	return past
}

func (w world) place(endpoint int) verify.Place {
	return verify.Place{Node: w.layout.Fabric.Endpoints[endpoint].Node, Port: w.hosts.Port(endpoint)}
}

// ask returns the label that one endpoint is given for another's address, or 0.
func (w world) ask(from, to int) fabric.MAC {
	src := w.layout.Fabric.Endpoints[from]
	asker := frames.Party{MAC: src.MAC, Addr: src.Addresses[0].Addr()}
	for _, answer := range w.network.Send(w.place(from), frames.AddressRequest(asker, w.layout.Fabric.Endpoints[to].Addresses[0].Addr())).Arrivals {
		return frames.Src(answer.Frame)
	}
	return 0
}

// receivers returns the endpoints that get a frame, in order.
func (w world) receivers(from int, dst fabric.MAC) (got []int) {
	walk := w.network.Send(w.place(from), frames.Plain(w.layout.Fabric.Endpoints[from].MAC, dst))
	for _, arrival := range walk.Arrivals {
		for i, endpoint := range w.layout.Fabric.Endpoints {
			if w.place(i) != arrival.Place {
				continue
			}
			got = append(got, i)
			if frames.Src(arrival.Frame) != w.layout.Fabric.Endpoints[from].MAC || !dst.IsMulticast() && frames.Dst(arrival.Frame) != endpoint.MAC {
				w.t.Fatalf("%s gets %x", endpoint.Name, arrival.Frame)
			}
		}
	}
	slices.Sort(got)
	if walk.Looped {
		w.t.Fatalf("a frame to %s loops", dst)
	}
	return got
}

// randomFabric may have parallel cables, several components, hosts with no cable or several, bare
// metal, and networks whose MACs and addresses are the same.
func randomFabric(t *rapid.T) *fabric.Fabric {
	f := &fabric.Fabric{Networks: []fabric.Network{{Name: "red"}, {Name: "blue"}}}
	switches, hosts := rapid.IntRange(1, 6).Draw(t, "switches"), rapid.IntRange(1, 5).Draw(t, "hosts")
	used := make([]fabric.Port, switches+hosts)
	plug := func(node int) fabric.End {
		used[node]++
		return fabric.End{Node: fabric.NodeID(node), Port: used[node], Interface: fmt.Sprint("p", used[node])}
	}
	for node := range switches + hosts {
		f.Nodes = append(f.Nodes, fabric.Node{Name: fmt.Sprint("n", node), Role: fabric.Role(min(1, node/switches))})
		for range rapid.SampledFrom([]int{1, 1, 1, 2, 2, 0}).Draw(t, "cables") {
			if other := rapid.IntRange(0, switches-1).Draw(t, "to"); other != node {
				f.Links = append(f.Links, fabric.Link{A: plug(node), B: plug(other)})
			}
		}
	}
	for i := range rapid.IntRange(2, 8).Draw(t, "endpoints") {
		node := rapid.IntRange(switches-1, switches+hosts-1).Draw(t, "node")
		endpoint := fabric.Endpoint{
			Name: fmt.Sprint("e", i), Node: fabric.NodeID(node), Interface: fmt.Sprint("e", i), Network: fabric.NetworkID(i % 2),
			MAC: level0.Label(0, uint8(i/2)), Addresses: []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("10.0.0.%d/24", 1+i/2))},
		}
		if node < switches {
			endpoint.Port = plug(node).Port
		}
		f.Endpoints = append(f.Endpoints, endpoint)
	}
	return f
}

// cabled is the naive answer to whether frames can go from one node to another; hosts pass nothing on.
func cabled(f *fabric.Fabric, from, to fabric.NodeID) bool {
	reached := map[fabric.NodeID]bool{from: true}
	for range f.Nodes {
		for _, link := range f.Links {
			for _, ends := range [][2]fabric.NodeID{{link.A.Node, link.B.Node}, {link.B.Node, link.A.Node}} {
				if reached[ends[0]] && (ends[0] == from || f.Nodes[ends[0]].Role == fabric.Switch) {
					reached[ends[1]] = true
				}
			}
		}
	}
	return reached[to]
}

func TestFramesReachExactlyWhomTheyShould(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f := randomFabric(t)
		w := build(t, f, Options{
			Method: rapid.SampledFrom([]Method{Best, Greedy}).Draw(t, "method"), Paths: rapid.IntRange(0, 2).Draw(t, "paths"), Spread: rapid.Bool().Draw(t, "spread"),
		}, nil)
		pairs := map[[2]fabric.NodeID]bool{}
		for i, src := range f.Endpoints {
			var members []int
			for j, dst := range f.Endpoints {
				if i == j || src.Network != dst.Network {
					continue
				}
				label, reachable := w.ask(i, j), cabled(f, src.Node, dst.Node)
				if src.Node != dst.Node {
					pairs[[2]fabric.NodeID{src.Node, dst.Node}] = reachable
				}
				if (label != 0) != reachable {
					t.Fatalf("%s gets %s for %s", src.Name, label, dst.Name)
				}
				if !reachable {
					continue
				}
				members = append(members, j)
				if label.IsMulticast() || label>>41&1 == 0 || label>>40 == 0xfe || slices.ContainsFunc(f.Endpoints, func(e fabric.Endpoint) bool { return e.MAC == label }) {
					t.Fatalf("%s is no label", label)
				}
				if byLabel, byMAC := w.receivers(i, label), w.receivers(i, dst.MAC); !slices.Equal(byLabel, []int{j}) || !slices.Equal(byMAC, byLabel) {
					t.Fatalf("from %d to %d: the label reaches %v, and the MAC %v", i, j, byLabel, byMAC)
				}
				for k, stranger := range f.Endpoints {
					if stranger.Network != src.Network && len(w.receivers(k, label)) > 0 {
						t.Fatalf("%s can use a label of the other network", stranger.Name)
					}
				}
			}
			if got := w.receivers(i, frames.Broadcast); !slices.Equal(got, members) {
				t.Fatalf("a broadcast of %d reaches %v, want %v", i, got, members)
			}
		}
		wantAll := len(pairs)
		maps.DeleteFunc(pairs, func(_ [2]fabric.NodeID, reachable bool) bool { return !reachable })
		if all, routed := w.Demands(); all != wantAll || routed != len(pairs) || len(slices.Collect(w.Routes())) != routed {
			t.Fatalf("%d of %d demands, want %d of %d", routed, all, len(pairs), wantAll)
		}
	})
}

// Cables, hosts and placement all change; the endpoints' names, networks and addresses do not.
func TestCachedLabelsSurviveAnyChange(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		before := build(t, randomFabric(t), Options{}, nil)
		between := build(t, randomFabric(t), Options{}, before.stored())
		after := build(t, randomFabric(t), Options{}, between.stored())
		common := min(len(before.layout.Fabric.Endpoints), len(between.layout.Fabric.Endpoints), len(after.layout.Fabric.Endpoints))
		for i := range common {
			for j := i % 2; j < common; j += 2 {
				if i == j || between.ask(i, j) == 0 || after.ask(i, j) == 0 {
					continue
				}
				for _, cached := range []fabric.MAC{before.ask(i, j), between.ask(i, j)} {
					if got := after.receivers(i, cached); cached != 0 && !slices.Equal(got, []int{j}) {
						t.Fatalf("the old label %s from %d to %d reaches %v", cached, i, j, got)
					}
				}
			}
		}
	})
}

func TestLabelsStayWhileOthersComeAndGo(t *testing.T) {
	f := testfabric.Load(t, "fattree:k=4", 0)
	first := build(t, f, Options{}, nil)
	crowded := *f
	crowded.Endpoints = slices.Clone(f.Endpoints[:8])
	for i := range fabric.MaxEndpointsPerNode - 1 {
		name := fmt.Sprint("a", i)
		crowded.Endpoints = append(crowded.Endpoints, fabric.Endpoint{Name: name, Interface: name, Node: f.Endpoints[1].Node, MAC: fabric.MAC(0x020000000000 + i)})
	}
	second := build(t, &crowded, Options{}, first.stored())
	for i := range 8 {
		for j := range 8 {
			if a, b := first.ask(i, j), second.ask(i, j); a != b {
				t.Fatalf("the label from %d to %d went from %s to %s", i, j, a, b)
			}
		}
	}
}

func linkLoads(w world) (loads []int) {
	arcs := map[[2]fabric.NodeID]int{}
	for route := range w.Routes() {
		for i := 1; i < len(route.Switches); i++ {
			arcs[[2]fabric.NodeID(route.Switches[i-1:])]++
		}
	}
	return slices.Sorted(maps.Values(arcs))
}

func TestFatTreeIsLoadedEvenlyAtThePortBound(t *testing.T) {
	w := build(t, testfabric.Load(t, "fattree:k=8", 0), Options{}, nil)
	// An edge uplink carries 4 hosts' traffic to 124 others over 4 links; a core link, 16 to 112 over 16.
	if loads := linkLoads(w); len(loads) != 512 || !slices.Equal(slices.Compact(loads), []int{112, 124}) {
		t.Errorf("%d arcs in use, with loads %v", len(loads), loads)
	}
	for _, node := range w.switches {
		if rules := len(w.Table(node)); rules > 9 {
			t.Errorf("%s has %d rules", w.layout.Fabric.Nodes[node].Name, rules)
		}
	}
}

func TestDemandsAreSpreadByLoad(t *testing.T) {
	f := testfabric.Load(t, "leafspine:spines=4,leaves=2,hosts=4", 0)
	for i := range f.Links {
		f.Links[i].Capacity = 10
	}
	// Taken in turn, these pairs would all use one spine.
	for i := range 4 {
		f.Demands = append(f.Demands, fabric.Demand{Src: f.Endpoints[i].Node, Dst: f.Endpoints[7-i].Node, Load: 6})
	}
	if w := build(t, f, Options{}, nil); w.PeakUtilisation() != 0.6 || len(linkLoads(w)) != 8 {
		t.Errorf("the peak is %v, and the loads %v", w.PeakUtilisation(), linkLoads(w))
	}
}

func TestSpreadUsesEveryPathAndKeepsAConnectionOnOne(t *testing.T) {
	w := build(t, testfabric.Load(t, "fattree:k=4", 0), Options{Spread: true}, nil)
	src, dst := w.layout.Fabric.Endpoints[0], w.layout.Fabric.Endpoints[15]
	cores := map[fabric.NodeID]int{}
	for port := range uint16(400) {
		from := frames.Party{MAC: src.MAC, Addr: src.Addresses[0].Addr(), Port: 40000 + 2*port}
		to := frames.Party{MAC: w.ask(0, 15), Addr: dst.Addresses[0].Addr(), Port: 443}
		short, long := w.network.Send(w.place(0), frames.UDP(from, to, nil)), w.network.Send(w.place(0), frames.UDP(from, to, make([]byte, 900)))
		if len(short.Arrivals) != 1 || short.Hops[3].Node != long.Hops[3].Node {
			t.Fatalf("port %d: %v and %v", from.Port, short, long)
		}
		cores[short.Hops[3].Node]++
	}
	if counts := slices.Sorted(maps.Values(cores)); len(counts) != 4 || counts[0] < 70 {
		t.Errorf("connections by core: %v", counts)
	}
}

func TestVerifyNoticesAWrongRule(t *testing.T) {
	p, err := Assign(t.Context(), testfabric.Load(t, "fattree:k=4", 0), Options{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, table := range p.book.Tables {
		for i, rule := range table {
			table[i].Port = 99
			if p.Verify(t.Context(), 0, func(float64) {}) == nil {
				t.Fatalf("losing %+v goes unnoticed", rule)
			}
			table[i] = rule
		}
	}
}

func TestOtherShapesAreLoadedEvenlyToo(t *testing.T) {
	for source, arcs := range map[string]int{"leafspine:spines=8,leaves=4,hosts=2": 64, "fattree:k=8,hosts=1": 512} {
		if loads := linkLoads(build(t, testfabric.Load(t, source, 0), Options{}, nil)); len(loads) != arcs || loads[arcs-1] > loads[0]+3 {
			t.Errorf("%s: %d arcs in use, with loads %v", source, len(loads), slices.Compact(loads))
		}
	}
}

// Or a host that has not heard of the change yet could still reach it.
func TestAnEndpointThatChangesNetworkChangesLabel(t *testing.T) {
	f := testfabric.Load(t, "leafspine:spines=1,leaves=2,hosts=1", 0)
	f.Networks = append(f.Networks, fabric.Network{Name: "other"})
	before := build(t, f, Options{}, nil)
	moved := *f
	moved.Endpoints = slices.Clone(f.Endpoints)
	moved.Endpoints[1].Network = 1
	after := build(t, &moved, Options{}, before.stored())
	lagging := verify.NewNetwork(f, before.layout.Plugs, func(node fabric.NodeID) []flow.Rule {
		if node == f.Endpoints[0].Node {
			return before.Pipeline(node, nil).Rules
		}
		return after.Pipeline(node, nil).Rules
	})
	if walk := lagging.Send(before.place(0), frames.Plain(f.Endpoints[0].MAC, before.ask(0, 1))); len(walk.Hops) != 5 || len(walk.Arrivals) > 0 {
		t.Errorf("%+v", walk)
	}
}
