package labels

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

// bridged is a running fabric whose plain switches are naive learning bridges. They know nothing of the plan.
type bridged struct {
	t         rapid.TB
	f         *fabric.Fabric
	plan      *level0.Plan
	plugs     cabling.Index
	pipelines []flow.Pipeline
	rules     []*flow.Interpreter
	learnt    map[fabric.NodeID]map[fabric.MAC]fabric.Port
	// floods counts the times that a bridge has not known a unicast MAC.
	floods int
}

func newBridged(t rapid.TB, p *level0.Plan) *bridged {
	b := &bridged{t: t, f: p.Fabric, plan: p, plugs: cabling.New(p.Fabric), learnt: map[fabric.NodeID]map[fabric.MAC]fabric.Port{}}
	for id := range fabric.NodeID(len(b.f.Nodes)) {
		pipeline := p.Live(id, level0.Status{})
		if p.IsSwitch(id) {
			pipeline.Rules = level0.Narrowing{ByEpoch: true, AnySource: p.HasPlain()}.Apply(pipeline.Rules)
		}
		for _, rule := range pipeline.Rules {
			if err := rule.Validate(); err != nil {
				t.Fatalf("%v: %v", rule, err)
			}
		}
		b.pipelines, b.rules = append(b.pipelines, pipeline), append(b.rules, flow.NewInterpreter(pipeline.Rules))
		if p.IsPlain(id) {
			b.learnt[id] = map[fabric.MAC]fabric.Port{}
		}
	}
	return b
}

func (b *bridged) bridge(at verify.Place, frame []byte) (sent []flow.Sent) {
	b.learnt[at.Node][frames.Src(frame)] = at.Port
	port, known := b.learnt[at.Node][frames.Dst(frame)]
	if !known && !frames.Dst(frame).IsMulticast() {
		b.floods++
	}
	for _, plug := range b.plugs[at.Node] {
		if plug.Near.Port != at.Port && (!known || plug.Near.Port == port) {
			sent = append(sent, flow.Sent{Port: plug.Near.Port, Frame: frame})
		}
	}
	return sent
}

// send returns what the endpoints get of a frame that arrives at a port.
func (b *bridged) send(at verify.Place, frame []byte) (got []verify.Arrival) {
	queue := []verify.Arrival{{Place: at, Frame: frame}}
	for n := 0; len(queue) > 0; n++ {
		if n > 1000 {
			b.t.Fatalf("%x loops", frame)
		}
		next := queue[0]
		queue = queue[1:]
		var sent []flow.Sent
		if b.plan.IsPlain(next.Node) {
			sent = b.bridge(next.Place, next.Frame)
		} else {
			sent = b.rules[next.Node].Run(next.Port, next.Frame).Sent
		}
		for _, out := range sent {
			if plug := b.plugs.At(next.Node, out.Port); plug != nil {
				queue = append(queue, verify.Arrival{Place: verify.Place{Node: plug.Far.Node, Port: plug.Far.Port}, Frame: out.Frame})
			} else if out.Port != flow.AgentPort {
				got = append(got, verify.Arrival{Place: verify.Place{Node: next.Node, Port: out.Port}, Frame: out.Frame})
			}
		}
	}
	return got
}

func (b *bridged) place(endpoint int) verify.Place {
	return verify.Place{Node: b.f.Endpoints[endpoint].Node, Port: b.plan.Port(endpoint)}
}

// announce does as the agents do.
func (b *bridged) announce() {
	for node, pipeline := range b.pipelines {
		for _, station := range pipeline.Stations {
			port := pipeline.Ports[slices.IndexFunc(pipeline.Ports, func(p flow.Port) bool { return p.Link == station.Via })]
			far := b.plugs.At(fabric.NodeID(node), port.Number).Far
			if got := b.send(verify.Place{Node: far.Node, Port: far.Port}, frames.Plain(station.MAC, flow.StationGroup)); got != nil {
				b.t.Fatalf("a guest gets the announcement of %s", station.MAC)
			}
		}
	}
}

// expect checks that just some endpoints get a frame from another, once each and with the real MACs.
func (b *bridged) expect(from int, dst fabric.MAC, want []int) {
	src := b.f.Endpoints[from].MAC
	var got []int
	for _, arrival := range b.send(b.place(from), frames.Plain(src, dst)) {
		for i := range b.f.Endpoints {
			if b.place(i) == arrival.Place {
				got = append(got, i)
			}
		}
		if frames.Src(arrival.Frame) != src || frames.Dst(arrival.Frame) != dst {
			b.t.Fatalf("a frame from %s to %s arrives as %x", src, dst, arrival.Frame)
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		b.t.Fatalf("a frame from %d to %s reaches %v, want %v", from, dst, got, want)
	}
}

// talk has every endpoint send to each of its peers on every path that its host may turn to, and then to all. before runs
// ahead of each frame.
func (b *bridged) talk(before func()) {
	for i, src := range b.f.Endpoints {
		var peers []int
		for j, dst := range b.f.Endpoints {
			if i == j || src.Network != dst.Network || !cabled(b.f, src.Node, dst.Node) {
				continue
			}
			peers = append(peers, j)
			before()
			b.expect(i, dst.MAC, []int{j})
			for _, link := range b.f.Links {
				detoured, _ := b.pipelines[src.Node].Avoiding(map[flow.Link]flow.Trouble{b.plan.LinkID(slices.Index(b.f.Links, link)): flow.Silent})
				b.rules[src.Node] = flow.NewInterpreter(detoured.Rules)
				before()
				b.expect(i, dst.MAC, []int{j})
			}
			b.rules[src.Node] = flow.NewInterpreter(b.pipelines[src.Node].Rules)
		}
		b.expect(i, frames.Broadcast, peers)
	}
}

// withPlainSwitches makes some of a fabric's switches plain, where it stays valid.
func withPlainSwitches(t *rapid.T, f *fabric.Fabric) *fabric.Fabric {
	for i := range f.Nodes {
		if f.Nodes[i].Role == fabric.Switch && rapid.IntRange(0, 2).Draw(t, "plain") > 0 {
			f.Nodes[i].Kind = fabric.Plain
		}
		if f.Validate() != nil {
			f.Nodes[i].Kind = fabric.Programmed
		}
	}
	return f
}

func TestLearningSwitchesDeliverOnceAndFloodNothing(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f := withPlainSwitches(t, randomFabric(t))
		opt := Options{Method: rapid.SampledFrom([]Method{Best, Greedy}).Draw(t, "method"), Paths: rapid.IntRange(0, 2).Draw(t, "paths"), Spread: rapid.Bool().Draw(t, "spread")}
		if _, err := Assign(context.Background(), f, opt, nil); errors.Is(err, ErrImpossible) {
			t.Skip(err)
		}
		hosts, err := build(t, f, opt, nil).hosts.FloodingAround(rapid.SliceOfN(rapid.IntRange(0, len(f.Links)), 0, 2).Draw(t, "avoided"))
		if err != nil {
			t.Fatal(err)
		}
		b := newBridged(t, hosts)
		// Switches that have forgotten everything flood, which must do no harm.
		b.talk(func() {
			for _, table := range b.learnt {
				clear(table)
			}
		})
		b.announce()
		b.floods = 0
		b.talk(func() {})
		b.talk(func() {})
		if b.floods > 0 {
			t.Fatalf("%d unicast frames were flooded", b.floods)
		}
		for node, most := range hosts.LearntMACs() {
			if len(b.learnt[node]) > most {
				t.Fatalf("%s has learnt %v, and the plan says %d", f.Nodes[node].Name, b.learnt[node], most)
			}
		}
	})
}

func TestOtherMachinesOnAPlainSwitchReachNoGuest(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f := withPlainSwitches(t, randomFabric(t))
		if _, err := Assign(context.Background(), f, Options{}, nil); errors.Is(err, ErrImpossible) {
			t.Skip(err)
		}
		b := newBridged(t, build(t, f, Options{}, nil).hosts)
		b.announce()
		for _, node := range slices.Sorted(maps.Keys(b.learnt)) {
			// It may reply to any source that it has seen, whether or not the switches still know that.
			seen := slices.Sorted(maps.Keys(b.learnt[node]))
			if rapid.Bool().Draw(t, "aged") {
				clear(b.learnt[node])
			}
			for _, dst := range append(seen, frames.Broadcast, 0x3333_0000_0001, 0x0010_2030_4050, f.Endpoints[0].MAC^1<<47) {
				src := rapid.SampledFrom([]fabric.MAC{0x0011_2233_4455, 0x5254_0012_3456, 0x8e00_1234_5678, 0x7af1_0000_0001}).Draw(t, "source")
				if got := b.send(verify.Place{Node: node, Port: fabric.MaxPort}, frames.Plain(src, dst)); got != nil {
					t.Fatalf("a frame from %s to %s reaches %v", src, dst, got)
				}
			}
		}
	})
}

func TestAGuestCannotSpeakToAPlainSwitch(t *testing.T) {
	f := testfabric.Parse(t, "switches: [{name: tor, kind: plain}]\nhosts: [h1, h2]\nlinks: [[h1, tor], [h2, tor]]\n")
	b := newBridged(t, build(t, f, Options{}, nil).hosts)
	from, place := f.Endpoints[0].MAC, b.place(0)
	refused := [][]byte{slices.Insert(frames.Plain(from, f.Endpoints[1].MAC), 12, 0x91, 0, 0, 100)}
	for _, group := range []fabric.MAC{0x0180c2000000, 0x0180c2000021, 0x0180c2000030, 0x01000ccccccd, 0x01005e00006a, flow.ProbeGroup, flow.EchoGroup(7)} {
		refused = append(refused, frames.Plain(from, group))
	}
	for _, frame := range refused {
		if sent := b.rules[place.Node].Run(place.Port, frame).Sent; sent != nil {
			t.Errorf("%x leaves its host", frame[:14])
		}
	}
	b.expect(0, 0x0180c2000014, []int{1}) // IS-IS
}

// Linux bridges on the hosts would give each switch an entry for each guest.
func TestCommonShapesCostAPlainSwitchOneEntryForAnEndpoint(t *testing.T) {
	const plain = "switches: [{name: a, kind: plain}, {name: b, kind: plain}, x, y]\n"
	for name, links := range map[string]string{
		"one switch":                "[[h1, a], [h2, a]]",
		"two in a row":              "[[h1, a], [h2, b], [a, b]]",
		"two apart":                 "[[h1, a], [h1, b], [h2, a], [h2, b]]",
		"between programmed ones":   "[[h1, x], [h2, y], [x, a], [y, a], [x, b], [y, b]]",
		"below a programmed switch": "[[h1, a], [h2, b], [a, x], [b, x]]",
	} {
		text := "hosts: [h1, h2]\nnetworks: [red, blue]\n" + plain + "links: " + links + "\nendpoints:\n"
		for i := range 6 {
			text += fmt.Sprintf("- {name: e%d, host: h%d, network: %s, addresses: [10.0.0.%d/24]}\n", i, 1+i%2, []string{"red", "blue"}[i/4], 1+i)
		}
		b := newBridged(t, build(t, testfabric.Parse(t, text), Options{}, nil).hosts)
		b.announce()
		b.talk(func() {})
		if planned := b.plan.LearntMACs()[0]; len(b.learnt[0]) != 6 || planned != 6 || b.floods > 0 {
			t.Errorf("%s: the switch has learnt %d MACs for 6 endpoints, and flooded %d frames; the plan says %d", name, len(b.learnt[0]), b.floods, planned)
		}
	}
}
