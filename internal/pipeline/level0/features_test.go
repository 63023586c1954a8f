package level0_test

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/labels"
)

// Hosts have one, two or four paths between them. The hosts are nodes 5 to 8.
const twoSpines = `switches: [l1, l2, l3, s1, s2]
hosts: [h1, h2, h3, h4]
links: [[h1, l1], [h1, l2], [h2, l1], [h3, l3], [h4, l3], [l1, s1], [l1, s2], [l2, s1], [l2, s2], [l3, s1], [l3, s2]]
networks: [red, {name: blue, policy: {default: deny, rules: [{action: allow, protocol: udp}]}}]
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"], virtual: [10.0.0.99, "fd00::99"]}
  - {name: near, host: h1, network: red, addresses: [10.0.0.2/24]}
  - {name: far, host: h3, network: red, addresses: [10.0.0.3/24], virtual: [10.0.0.99]}
  - {name: x, host: h1, network: blue, addresses: [10.0.0.1/24]}
  - {name: y, host: h1, network: blue, addresses: [10.0.0.5/24]}
  - {name: metal, switch: l2, network: red, addresses: [10.0.0.4/24]}
`

var sharedAddress = netip.MustParseAddr("10.0.0.99")

func compile(t *testing.T, options *api.PlanOptions) *level0.Plan {
	p, err := plan.Compile(t.Context(), testfabric.Parse(t, twoSpines), plan.Options{PlanOptions: options})
	testenv.Check(t, err)
	return p.Level0()
}

func TestWhatEachFeatureDoesToAFrame(t *testing.T) {
	const a, near, far, x, y = 0, 1, 2, 3, 4
	p := compile(t, nil)
	party := func(i int) frames.Party {
		return frames.Party{MAC: p.Fabric.Endpoints[i].MAC, Addr: p.Fabric.Endpoints[i].Addresses[0].Addr(), Port: 9}
	}
	host := p.Fabric.Endpoints[a].Node
	rules := flow.NewInterpreter(p.Pipeline(host, func(name string) bool { return name != "metal" }).Rules)
	linkLocal := func(i int) frames.Party {
		return frames.Party{MAC: party(i).MAC, Addr: netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(1 + i)})}
	}
	forged := frames.Party{MAC: party(a).MAC, Addr: party(near).Addr, Port: 9}
	for name, c := range map[string]struct {
		from    int
		frame   []byte
		to      []fabric.Port
		dropped flow.Reason
	}{
		"another's MAC":           {from: a, frame: frames.UDP(party(near), party(far), nil), dropped: flow.SpoofedMAC},
		"another's address":       {from: a, frame: frames.UDP(forged, party(far), nil), dropped: flow.SpoofedIP},
		"a request for a peer":    {from: a, frame: frames.AddressRequest(party(a), party(far).Addr), to: []fabric.Port{p.Port(a)}},
		"for one that is down":    {from: a, frame: frames.AddressRequest(party(a), netip.MustParseAddr("10.0.0.4")), dropped: flow.UnknownAddress},
		"for another network's":   {from: a, frame: frames.AddressRequest(party(a), party(y).Addr), dropped: flow.UnknownAddress},
		"for a virtual address":   {from: near, frame: frames.AddressRequest(party(near), sharedAddress), to: []fabric.Port{1, p.Port(a)}},
		"the same, as another":    {from: a, frame: frames.AddressRequest(forged, sharedAddress), dropped: flow.SpoofedIP},
		"a new link-local source": {from: a, frame: frames.UDP(linkLocal(a), linkLocal(near), nil), to: []fabric.Port{flow.AgentPort}},
		"allowed":                 {from: x, frame: frames.UDP(party(x), party(y), nil), to: []fabric.Port{p.Port(y)}},
		"denied":                  {from: x, frame: frames.TCP(party(x), party(y)), dropped: flow.Denied},
		"to the same host":        {from: a, frame: frames.TCP(party(a), party(near)), to: []fabric.Port{p.Port(near)}},
		"to another network":      {from: a, frame: frames.UDP(party(a), party(y), nil), dropped: flow.UnknownLabel},
		"a broadcast":             {from: a, frame: frames.Plain(party(a).MAC, 1<<48-1), to: []fabric.Port{1, p.Port(near)}},
		"a claim, which is both":  {from: a, frame: frames.Announcement(frames.Party{MAC: party(a).MAC, Addr: sharedAddress}), to: []fabric.Port{flow.AgentPort, 1, p.Port(near)}},
	} {
		result := rules.Run(p.Port(c.from), c.frame)
		var to []fabric.Port
		for _, sent := range result.Sent {
			to = append(to, sent.Port)
		}
		if !slices.Equal(to, c.to) || result.Dropped != c.dropped {
			t.Errorf("%s: sent to %v and dropped for %s, want %v and %s", name, to, result.Dropped, c.to, c.dropped)
		}
	}
}

// contents returns the set of a pipeline's rules and facts, and fails if one is there twice.
func contents(t *testing.T, p flow.Pipeline) map[string]bool {
	t.Helper()
	set := map[string]bool{}
	add := func(text string) {
		if set[text] {
			t.Fatalf("%s is there twice", text)
		}
		set[text] = true
	}
	for _, rule := range p.Rules {
		testenv.Check(t, rule.Validate())
		add(fmt.Sprint(rule, " by ", rule.NextHops))
	}
	for _, paths := range p.Paths {
		add(fmt.Sprint(paths))
	}
	for _, e := range p.Endpoints {
		e.Addresses, e.Virtual = slices.SortedFunc(slices.Values(e.Addresses), netip.Addr.Compare), slices.SortedFunc(slices.Values(e.Virtual), netip.Addr.Compare)
		add(fmt.Sprint(e))
	}
	for _, owner := range p.Owners {
		add(fmt.Sprint(owner))
	}
	for _, neighbour := range p.Neighbours {
		add(fmt.Sprint(neighbour))
	}
	return set
}

// The first release's rules must go on meaning the same to a new agent. The file has that release's rules for twoSpines
// under each scheme, with the facts that they stand for.
func TestInferredFactsAreTheStatedOnes(t *testing.T) {
	file, err := os.Open("testdata/first_release.json.gz")
	testenv.Check(t, err)
	defer file.Close()
	text, err := gzip.NewReader(file)
	testenv.Check(t, err)
	var pipelines []flow.Pipeline
	testenv.Check(t, json.NewDecoder(text).Decode(&pipelines))
	for n, stated := range pipelines {
		bare := flow.Pipeline{Rules: slices.Clone(stated.Rules), Paths: stated.Paths}
		for i := range bare.Rules {
			bare.Rules[i].NextHops = 0
		}
		if diff := cmp.Diff(contents(t, stated), contents(t, bare.WithFacts())); diff != "" {
			t.Errorf("pipeline %d:\n%s", n, diff)
		}
	}
}

// expectAgreement fails unless the changes take every node's whole pipeline from one state to the other.
func expectAgreement(t *testing.T, before, after level0.State, changes map[fabric.NodeID]level0.Change) {
	t.Helper()
	for node := range fabric.NodeID(len(before.Plan.Fabric.Nodes)) {
		old, want, change := before.Plan.Live(node, before.Status), after.Plan.Live(node, after.Status), changes[node]
		got := contents(t, old)
		for text := range contents(t, change.Before) {
			if !got[text] {
				t.Fatalf("node %d never had %s", node, text)
			}
			delete(got, text)
		}
		maps.Copy(got, contents(t, change.After))
		if diff := cmp.Diff(contents(t, want), got); diff != "" {
			t.Fatalf("node %d:\n%s", node, diff)
		}
		if change.After.Ports != nil {
			old.Ports = change.After.Ports
		}
		if !slices.Equal(old.Ports, want.Ports) {
			t.Fatalf("node %d has the ports %v, want %v", node, old.Ports, want.Ports)
		}
	}
}

// randomEdit adds, replaces or deletes an endpoint of a host, and returns its indexes.
func randomEdit(random *rand.Rand, old *fabric.Fabric) (_ *fabric.Fabric, was, is int) {
	n := byte(random.IntN(8))
	e := fabric.Endpoint{
		Name: fmt.Sprint("e", n), Interface: fmt.Sprint("if", n), Node: fabric.NodeID(5 + random.IntN(4)), Network: fabric.NetworkID(n % 2 * byte(min(1, random.IntN(6)))),
		MAC: 0x5254_0000_0100 + fabric.MAC(n), Addresses: []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, 10 + n}), 24)},
	}
	if random.IntN(3) == 0 {
		e.Virtual = []netip.Addr{sharedAddress}
	}
	f := *old
	f.Endpoints = slices.Clone(f.Endpoints)
	at := slices.IndexFunc(f.Endpoints, func(other fabric.Endpoint) bool { return other.Name == e.Name })
	switch {
	case at < 0:
		f.Endpoints = append(f.Endpoints, e)
		return &f, level0.None, len(old.Endpoints)
	case random.IntN(2) == 0:
		f.Endpoints = slices.Delete(f.Endpoints, at, at+1)
		return &f, at, level0.None
	}
	f.Endpoints[at] = e
	return &f, at, at
}

// randomStatus has most endpoints up.
func randomStatus(random *rand.Rand, f *fabric.Fabric) level0.Status {
	down := map[string]bool{}
	for _, e := range f.Endpoints {
		down[e.Name] = random.IntN(4) == 0
	}
	return level0.Status{IsUp: func(e *fabric.Endpoint) bool { return !down[e.Name] }}
}

func TestChangesAgreeWithWholePipelines(t *testing.T) {
	for seed := range uint64(2) {
		random, f := rand.New(rand.NewPCG(seed, 2)), testfabric.Parse(t, twoSpines)
		p, err := labels.Assign(t.Context(), f, labels.Options{Spread: seed == 0}, nil)
		testenv.Check(t, err)
		state, edits := level0.State{Plan: p.Level0()}, 0
		for range 40 {
			edited, was, is := randomEdit(random, f)
			testenv.Check(t, edited.Validate())
			if amended := p.Amended(edited, max(was, is)); amended != nil {
				next := level0.State{Plan: amended.Level0(), Status: state.Status}
				expectAgreement(t, state, next, maps.Collect(level0.Edited(state, next, was, is)))
				f, p, state = edited, amended, next
				edits++
			}

			next := level0.State{Plan: state.Plan, Status: randomStatus(random, f)}
			var concerned []int
			for i := range f.Endpoints {
				e := &f.Endpoints[i]
				wasUp := state.Status.IsUp == nil || state.Status.IsUp(e)
				if wasUp != next.Status.IsUp(e) {
					concerned = append(concerned, i)
				}
			}
			expectAgreement(t, state, next, maps.Collect(level0.Restated(state.Plan, state.Status, next.Status, concerned)))
			state = next
		}
		if edits < 30 {
			t.Errorf("only %d edits were incremental", edits)
		}
	}
}

func TestAPoolTakesFewRulesAndAdmitsNoOtherAddress(t *testing.T) {
	for seed := range uint64(8) {
		random, f := rand.New(rand.NewPCG(seed, 3)), testfabric.Parse(t, twoSpines)
		e := &f.Endpoints[0]
		e.Virtual = nil
		for n := range 256 {
			if random.Uint64N(8) >= seed {
				e.Virtual = append(e.Virtual, netip.AddrFrom4([4]byte{10, 0, 1, byte(n)}))
			}
		}
		testenv.Check(t, f.Validate())
		p, err := labels.Assign(t.Context(), f, labels.Options{}, nil)
		testenv.Check(t, err)
		rules := p.Level0().Pipeline(e.Node, nil).Rules
		interpreter, near := flow.NewInterpreter(rules), frames.Party{MAC: f.Endpoints[1].MAC, Addr: f.Endpoints[1].Addresses[0].Addr()}
		for n := range 512 {
			from := frames.Party{MAC: e.MAC, Addr: netip.AddrFrom4([4]byte{10, 0, byte(1 + n>>8), byte(n)})}
			passed := interpreter.Run(p.Level0().Port(0), frames.UDP(from, near, nil)).Dropped == flow.NotDropped
			if passed != slices.Contains(e.Virtual, from.Addr) {
				t.Fatalf("seed %d: from %s passes: %t", seed, from.Addr, passed)
			}
		}
		admitting := slices.DeleteFunc(rules, func(r flow.Rule) bool { return r.Table != flow.TableAdmit })
		if seed == 0 && len(admitting) > len(e.Virtual) {
			t.Errorf("a whole prefix takes %d rules", len(admitting))
		}
	}
}
