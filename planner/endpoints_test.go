package planner

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// h1 has two cables, and there are two paths between the leaves.
const twoSpines = `version: 1
switches: [l1, l2, l3, s1, s2]
hosts: [h1, h2, h3, h4, h5]
links: [[h1, l1], [h1, l2], [h2, l1], [h3, l2], [h4, l3], [h5, l3], [l1, s1], [l1, s2], [l2, s1], [l2, s2], [l3, s1], [l3, s2]%s]
networks: [{name: red, slaac: true}, blue, {name: green, policy: {default: deny, rules: [{action: allow, protocol: icmp}]}}]
endpoints: [{name: e0, host: h1, network: red, addresses: [10.0.0.1/24]}]
`

func randomEdit(random *rand.Rand, a *applied) (string, *api.Endpoint) {
	n := random.IntN(12)
	put := &api.Endpoint{
		Name: fmt.Sprint("e", n), Node: fmt.Sprint("h", 1+random.IntN(5)), Network: []string{"red", "blue", "green"}[n%3*min(1, random.IntN(8))],
		Addresses: []string{fmt.Sprintf("10.0.%d.%d/16", random.IntN(2), n+1)},
	}
	switch random.IntN(12) {
	case 0, 1:
		if a.endpoint(put.GetName()) >= 0 {
			return put.GetName(), nil
		}
	case 2:
		put.Mac = fmt.Sprintf("52:54:00:00:01:%02x", n)
	case 3:
		put.Virtual = []string{"10.0.9.9"}
	case 4:
		put.Addresses = append(put.Addresses, fmt.Sprintf("fe80::%x/64", 1+n)) // which another may have made up
	case 5:
		switch random.IntN(6) {
		case 0:
			put.Macs = []string{"00:00:5e:00:01:07"}
		case 1:
			put.Addresses = append(put.Addresses, fmt.Sprintf("fd00::%x/64", 1+n))
		}
	}
	return put.GetName(), put
}

func TestIncrementalAndFullComputationAgree(t *testing.T) {
	for seed, options := range []*api.PlanOptions{{Spread: true}, {}, {}, {Scheme: "wildcard"}, {Scheme: "portstack"}, {Scheme: "perhop"}} {
		t.Run(fmt.Sprint(seed, options.GetScheme()), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { compareWithFullComputation(t, rand.New(rand.NewPCG(uint64(seed), 1)), options) })
		})
	}
}

func compareWithFullComputation(t *testing.T, random *rand.Rand, options *api.PlanOptions) {
	db := &memory{store.State{}}
	r := newRig(t, db)
	r.applyFile(fmt.Sprintf(twoSpines, ""), options)
	edits, incremental := 0, 0
	for step := range 120 {
		old := r.current
		for range 6 {
			addr := netip.MustParseAddr(fmt.Sprintf("%s::%x", []string{"fe80", "fd00"}[random.IntN(2)], 1+random.IntN(12)))
			if e := old.applied.Fabric.Endpoints; len(e) > 0 {
				maker := e[random.IntN(len(e))]
				r.noteClaim(old.applied.name(maker.Node), &api.Claim{Endpoint: maker.Name, Address: addr.AsSlice(), Released: random.IntN(4) == 0})
			}
		}
		switch kind := random.IntN(40); {
		case kind < 2:
			r.comeToRest()
			r.applyFile(fmt.Sprintf(twoSpines, []string{"", ", [l1, l3]"}[random.IntN(2)]), options)
		case kind < 5:
			r.deliverAll()
			r.advance(r.stepPaths)
		case kind == 5:
			r.noteClaim(fmt.Sprint("h", 1+random.IntN(5)), &api.Claim{Endpoint: fmt.Sprint("e", random.IntN(12)), Address: []byte{10, 0, 9, 9}})
		case kind < 15:
			var up []string
			for n := range 12 {
				up = append(up, fmt.Sprint("e", n*min(1, random.IntN(4))))
			}
			r.noteReport(fmt.Sprint("h", 1+random.IntN(5)), &api.Report{EndpointsUp: up})
		default:
			name, put := randomEdit(random, old.applied)
			_, err := r.editEndpoint(t.Context(), editRequest{name: name, put: put}, func(*applied, int) error { return nil })
			testenv.Check(t, err)
			edits++
			if r.wholeAt <= old.number {
				incremental++
			}
			r.expectAsIfCompiled(fmt.Sprint("step ", step), old.applied)
		}
		testenv.Check(t, r.commitStatus())
		// Most nodes fall behind for a while, so that their deltas are merged.
		r.deliver(r.current.applied.name(fabric.NodeID(random.IntN(10))))
		if random.IntN(6) == 0 {
			r.deliverAll()
			r.expectSame("an agent holds something else", r.current, func(node string) flow.Pipeline { return *r.held[node] })
		}
		if random.IntN(15) == 0 {
			r.expectSame("a restart differs", r.current, pipelinesOf(newRig(t, db).current))
		}
	}
	if incremental < edits*8/10 {
		t.Errorf("only %d of %d edits were incremental", incremental, edits)
	}
}

// expectAsIfCompiled compares the leading fabric after an edit with a whole new plan.
func (r *rig) expectAsIfCompiled(when string, before *applied) {
	r.t.Helper()
	before, after := before.leading(), *r.current.applied.leading()
	full, _, err := r.compileNext(r.t.Context(), before, after.Fabric, plan.Options{PlanOptions: before.Options, Past: before.History(), Previous: before.Plan})
	testenv.Check(r.t, err)
	after.change = nil
	r.expectSame(when+": planning afresh differs", &generation{applied: full, endpointStatus: r.current.endpointStatus},
		pipelinesOf(&generation{applied: &after, endpointStatus: r.current.endpointStatus}))
}

func TestEditsOfAFabricWithDemandsOrAnEnergyPlanAreIncremental(t *testing.T) {
	const file = "version: 1\nswitches: [a, b, c]\nlinks: [[a, b], [b, c], [c, a]]\n"
	for _, scheme := range []string{"labels", "wildcard"} {
		for extra, energy := range map[string]*api.EnergyOptions{"demands: [[h-a, h-b, 1]]\n": nil, "": {Method: "paper"}} {
			r := newRig(t, &memory{store.State{}})
			r.applyFile(file+extra, &api.PlanOptions{Scheme: scheme, Energy: energy})
			before := r.current.applied
			testenv.Check(t, r.addEndpoint("pod", "h-c"))
			if r.wholeAt != 1 {
				t.Errorf("under %s with %q and %v, it was planned afresh", scheme, extra, energy)
			}
			r.expectAsIfCompiled(scheme, before)
		}
	}
}

func TestAHostWithChurnReusesItsOldestSlotLast(t *testing.T) {
	db := &memory{store.State{}}
	r := newRig(t, db)
	r.applyFile(fmt.Sprintf(twoSpines, ""), nil)
	var ports []fabric.Port
	for n := range 600 {
		put := &api.Endpoint{Name: fmt.Sprint("pod", n), Node: "h2", Network: "red"}
		_, err := r.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: put}))
		testenv.Check(t, err)
		port := r.current.applied.hosts.Port(1)
		if slices.Contains(ports[max(0, len(ports)-255):], port) {
			t.Fatalf("endpoint %d gets a slot that one of the last 255 had", n)
		}
		ports = append(ports, port)
		if n < 599 {
			_, err = r.DeleteEndpoint(t.Context(), connect.NewRequest(&api.DeleteEndpointRequest{Name: put.GetName()}))
			testenv.Check(t, err)
		}
		testenv.Check(t, r.compact())
	}
	if r.wholeAt != 1 || len(db.state[store.Journal]) > longestJournal {
		t.Errorf("generation %d was planned afresh, and the journal has %d entries", r.wholeAt, len(db.state[store.Journal]))
	}
	r.expectSame("a restart differs", r.current, pipelinesOf(newRig(t, db).current))
}

func (p running) put(endpoint *api.Endpoint, onlyNode string) error {
	_, err := p.PutEndpoint(p.t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: endpoint, OnlyNode: onlyNode}))
	return err
}

func (p running) endpoints() (names []string) {
	list, err := p.ListEndpoints(p.t.Context(), connect.NewRequest(&api.ListEndpointsRequest{}))
	testenv.Check(p.t, err)
	for _, e := range list.Msg.GetEndpoints() {
		names = append(names, e.GetEndpoint().GetName()+"@"+e.GetEndpoint().GetNode())
	}
	return names
}

func TestAddedEndpointsOutlastAppliesAndRollbacks(t *testing.T) {
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	rollback := func() error {
		_, err := p.Rollback(t.Context(), connect.NewRequest(&api.RollbackRequest{}))
		return err
	}
	expect := func(want string) {
		t.Helper()
		if got := strings.Join(p.endpoints(), " "); got != want {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
	testenv.Check(t, p.apply(base))
	if err := rollback(); connect.CodeOf(err) != connect.CodeFailedPrecondition {
		t.Errorf("with nothing before, a rollback gives %v", err)
	}
	testenv.Check(t, p.put(&api.Endpoint{Name: "pod", Node: "h2", Network: "blue", Addresses: []string{"10.0.0.7/24"}}, "h2"))
	testenv.Check(t, p.apply(withB))
	expect("a@h1 c@h3 b@h2 pod@h2")
	if err := p.apply(strings.ReplaceAll(withB, "blue", "green")); err == nil || !strings.Contains(err.Error(), `endpoint pod: the fabric has no network "blue"`) {
		t.Errorf("a file without its network gives %v", err)
	}
	p.stop()
	p = start(t, dir)
	testenv.Check(t, rollback())
	expect("a@h1 c@h3 pod@h2")
	testenv.Check(t, rollback())
	expect("a@h1 c@h3 b@h2 pod@h2")
}

func TestBadEndpointsChangeNothing(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	if err := p.put(&api.Endpoint{Name: "x", Node: "h1"}, ""); connect.CodeOf(err) != connect.CodeFailedPrecondition {
		t.Errorf("without a fabric: %v", err)
	}
	testenv.Check(t, p.apply(withB))
	for _, c := range []struct {
		endpoint   *api.Endpoint
		only, want string
	}{
		{&api.Endpoint{Name: "x y", Node: "h1"}, "", "is not allowed"},
		{&api.Endpoint{Name: "h2", Node: "h1", Network: "red"}, "", "already in use"},
		{&api.Endpoint{Name: "x", Node: "h9", Network: "red"}, "", `no node "h9"`},
		{&api.Endpoint{Name: "x", Node: "h1"}, "", "needs a network"},
		{&api.Endpoint{Name: "x", Node: "s1", Network: "red"}, "", "needs the port"},
		{&api.Endpoint{Name: "x", Node: "h3", Network: "red", Addresses: []string{"10.0.0.1"}}, "", "prefix length"},
		{&api.Endpoint{Name: "x", Node: "h3", Network: "red", Addresses: []string{"10.0.0.1/24"}}, "", "belongs to a"},
		{&api.Endpoint{Name: "x", Node: "h3", Network: "red", Virtual: []string{"10.0.0.1"}}, "", "an address of a"},
		{&api.Endpoint{Name: "x", Node: "h3", Network: "red", Interface: "p1"}, "", "p1"},
		{&api.Endpoint{Name: "x", Node: "h3", Network: "red", IfaceId: "c"}, "", "iface_id c"},
		{&api.Endpoint{Name: "x", Node: "h3", Network: "red"}, "h1", "not one that h1 may"},
		{&api.Endpoint{Name: "b", Node: "h1", Network: "red"}, "h1", "not one that h1 may"},
		{&api.Endpoint{Name: "a", Node: "h1", Network: "blue"}, "h1", "not one that h1 may"},
	} {
		if err := p.put(c.endpoint, c.only); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v: got %v, want %q", c.endpoint, err, c.want)
		}
	}
	if _, err := p.DeleteEndpoint(t.Context(), connect.NewRequest(&api.DeleteEndpointRequest{Name: "a", OnlyNode: "h1"})); connect.CodeOf(err) != connect.CodeNotFound {
		t.Errorf("a host deletes an endpoint of the file: %v", err)
	}
	p.await(func(s *api.StatusResponse) bool { return s.GetGeneration() == 1 })
}

func TestAStalledAgentHoldsUpNoOther(t *testing.T) {
	testenv.Slow(t)
	p := start(t, testenv.ShortDir(t))
	// Its policy is more than a stream buffers.
	var rules strings.Builder
	for n := range 30_000 {
		fmt.Fprintf(&rules, "{action: allow, protocol: [tcp, udp], dst_port: %d}, ", n)
	}
	testenv.Check(t, p.apply(strings.Replace(withB, "[red, blue]", "[red, {name: blue, policy: {default: deny, rules: ["+rules.String()+"]}}]", 1)))
	testenv.Check(t, p.put(&api.Endpoint{Name: "d", Node: "h3", Network: "red"}, ""))
	stalled, h1 := p.connect("h3"), p.connect("h1")
	for n := range 20 {
		testenv.Check(t, p.put(&api.Endpoint{Name: fmt.Sprint("pod", n), Node: "h2", Network: "red"}, ""))
		h1.until(uint64(3 + n))
	}
	// In the end it has all the same.
	stalled.until(22)
	routes := func(a *fakeAgent) int {
		return len(slices.DeleteFunc(slices.Clone(a.pipeline.Rules), func(r flow.Rule) bool { return r.Table != flow.TableRoute || r.Priority != 300 }))
	}
	if routes(h1) != 2*23 || routes(stalled) != 2*24 {
		t.Errorf("h1 has %d routes, and h3 %d", routes(h1), routes(stalled))
	}
}

func TestAVirtualAddressFollowsOnlyItsOwnClaimants(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(strings.NewReplacer("10.0.0.1/24]", "10.0.0.1/24], virtual: 10.0.0.9", "10.0.0.2/24]", "10.0.0.2/24], virtual: 10.0.0.9/24").Replace(withB), nil)
	vip := netip.MustParseAddr("10.0.0.9")
	expect := func(want int) {
		t.Helper()
		testenv.Check(t, r.commitStatus())
		a := r.current.applied
		if got := a.hosts.Holders(0, r.current.in(a))[vip]; got != want {
			t.Fatalf("%s holds it", a.Fabric.Endpoints[got].Name)
		}
	}
	r.noteReport("h1", &api.Report{EndpointsUp: []string{"a"}})
	r.noteReport("h2", &api.Report{EndpointsUp: []string{"b"}})
	r.noteClaim("h3", &api.Claim{Endpoint: "b", Address: vip.AsSlice()})
	r.noteClaim("h3", &api.Claim{Endpoint: "c", Address: vip.AsSlice()})
	expect(0)
	r.noteClaim("h2", &api.Claim{Endpoint: "b", Address: vip.AsSlice()})
	expect(2)
	r.noteClaim("h1", &api.Claim{Endpoint: "a", Address: vip.AsSlice(), AgeMs: 600_000}) // it had no planner to tell
	expect(2)
	r.noteReport("h2", &api.Report{})
	expect(0)
}

func TestAMadeUpAddressGoesToTheFirstWhoMayHaveIt(t *testing.T) {
	db := &memory{store.State{}}
	r := newRig(t, db)
	r.applyFile(`version: 1
switches: [s]
hosts: [h1, h2]
links: [[h1, s], [h2, s]]
networks: [{name: red, slaac: true}]
endpoints:
  - {name: a, host: h1, addresses: ["fd00::1/64"], virtual: ["fd00::9"], routes: ["fd00::100/120"]}
  - {name: b, host: h2, addresses: []}
`, nil)
	r.noteReport("h1", &api.Report{EndpointsUp: []string{"a"}})
	r.noteReport("h2", &api.Report{EndpointsUp: []string{"b"}})
	claim := func(node, endpoint, addr string, released bool) {
		r.noteClaim(node, &api.Claim{Endpoint: endpoint, Address: netip.MustParseAddr(addr).AsSlice(), Released: released})
	}
	expect := func(want string) {
		t.Helper()
		testenv.Check(t, r.commitStatus())
		for _, g := range []*generation{r.current, newRig(t, db).current} {
			if got := fmt.Sprint(g.madeUp["a"].Addresses, g.madeUp["b"].Addresses); got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
		}
	}
	claim("h1", "a", "fe80::a", false)
	claim("h1", "b", "fe80::b", false) // not its node
	for _, addr := range []string{"fe80::a", "fd00::1", "fd00::9", "fd00::101", "fd00::", "fd01::1", "10.0.0.7", "fd00::b"} {
		claim("h2", "b", addr, false)
	}
	claim("h2", "b", "fe80::a", true) // not its own
	expect("[fe80::a] [fd00::b]")
	claim("h2", "b", "fd00::b", true)
	claim("h1", "a", "fd00::b", false)
	expect("[fe80::a fd00::b] []")
	r.noteReport("h1", &api.Report{})
	claim("h2", "b", "fe80::a", false)
	expect("[fd00::b] [fe80::a]")

	for n := range 2 * level0.MaxMadeUp {
		claim("h2", "b", fmt.Sprint("fe80::1:", n), false)
	}
	testenv.Check(t, r.commitStatus())
	if got := len(r.current.madeUp["b"].Addresses); got != level0.MaxMadeUp {
		t.Errorf("b has %d addresses", got)
	}
}
