package ovs

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// rareRules have the conditions that the test fabrics may lack.
func rareRules() (rules []flow.Rule) {
	add := func(conds ...flow.Cond) {
		rules = append(rules, flow.Rule{Table: flow.TablePolicy, Priority: uint16(len(rules)), Match: flow.All(conds...), Counter: 7, Actions: []flow.Action{flow.Drop(flow.Denied)}})
	}
	for ethType, prefix := range map[int]string{flow.TypeIPv4: "10.1.0.0/17", flow.TypeIPv6: "fd00:1:2:3:4::/81"} {
		ip, within := flow.Is(flow.EthType, ethType), netip.MustParsePrefix(prefix)
		add(ip, flow.Within(flow.IPSrc, within), flow.IsAddr(flow.IPDst, within.Addr().Next()))
		add(ip, flow.Within(flow.IPDst, netip.PrefixFrom(within.Addr(), 0).Masked()))
		for bit := range 2 {
			add(ip, flow.Is(flow.Fragment, bit))
			add(ip, flow.Is(flow.Later, bit))
			add(ip, flow.Is(flow.Fragment, 1), flow.Is(flow.Later, bit))
		}
		for _, protocol := range []int{flow.ProtoTCP, flow.ProtoUDP, flow.ProtoSCTP} {
			add(ip, flow.Is(flow.IPProto, protocol), flow.Is(flow.SrcPort, 80), flow.Masked(flow.DstPort, 0x400, 0xfc00))
		}
		add(ip, flow.Is(flow.IPProto, flow.ProtoTCP), flow.Is(flow.TCPFlags, 0x12))
		add(ip, flow.Is(flow.IPProto, flow.ProtoTCP), flow.Masked(flow.TCPFlags, 0x02, 0x12))
	}
	add(flow.Is(flow.EthType, flow.TypeIPv4), flow.Is(flow.IPProto, flow.ProtoICMP), flow.Is(flow.ICMPType, 3), flow.Is(flow.ICMPCode, 4))
	add(flow.Is(flow.EthType, flow.TypeIPv6), flow.Is(flow.IPProto, flow.ProtoICMPv6), flow.Is(flow.ICMPType, flow.NeighbourSolicitation),
		flow.Is(flow.ICMPCode, 0), flow.IsAddr(flow.Target, netip.MustParseAddr("fd00::1")))
	return rules
}

func TestEncodedFlowsAreThoseOfTheirText(t *testing.T) {
	b, _ := newBridge(t)
	lists := map[string][]flow.Rule{"rare": rareRules()}
	for _, node := range testframes.Nodes {
		lists[node] = testframes.New(t, node).Rules
	}
	dump := func() []string {
		defer tool(t, b, "ovs-ofctl del-flows br0")
		return slices.Sorted(strings.Lines(tool(t, b, "ovs-ofctl -O OpenFlow15 --no-stats dump-flows br0")))
	}
	tried := map[flow.Op]bool{}
	for name, rules := range lists {
		flows := newFlowSet(rules)
		var text strings.Builder
		for cookie, rule := range flows.rules {
			text.WriteString("flow add " + flowText(cookie, rule) + "\n")
			for _, action := range rule.Actions {
				tried[action.Op] = true
			}
		}
		testenv.Check(t, b.openFlow(t.Context(), func(s session) error { return s.change(nil, slices.Collect(maps.Keys(flows.rules)), flows) }))
		encoded := dump()
		_, err := b.ofctl(t.Context(), []byte(text.String()), "bundle", "-")
		testenv.Check(t, err)
		if diff := cmp.Diff(dump(), encoded); diff != "" || len(encoded) != len(flows.rules) {
			t.Errorf("%s has %d of %d flows (-parsed +encoded):\n%s", name, len(encoded), len(flows.rules), diff)
		}
	}
	// Validate knows which operations there are.
	for op := flow.Op(0); ; op++ {
		if err := (flow.Rule{Actions: []flow.Action{{Op: op}}}).Validate(); err != nil && strings.Contains(err.Error(), "unknown action") {
			break
		}
		if !tried[op] {
			t.Fatalf("no rule has the operation %d", op)
		}
	}
}

func TestARuleThatCannotBeEncodedChangesNothing(t *testing.T) {
	b, _ := newBridge(t)
	flows := b.Keep(t.Context())
	testenv.Check(t, flows.Install(t.Context(), nil, routes(1)))
	for want, rule := range map[string]flow.Rule{
		"more than an OpenFlow message": {Actions: slices.Repeat([]flow.Action{flow.Output(1)}, 5000)},
		"has no encoding":               {Match: flow.All(flow.Is(flow.DstPort, 22)), Actions: []flow.Action{flow.Output(1)}},
	} {
		err := flows.Install(t.Context(), nil, append(routes(3), rule))
		if found, _ := flows.Found(t.Context()); err == nil || !strings.Contains(err.Error(), want) || len(found) != 1 {
			t.Errorf("got %v and %d flows, want %q and 1", err, len(found), want)
		}
	}
}
