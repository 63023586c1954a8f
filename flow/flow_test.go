package flow

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestIndexFindsWhatALinearScanFinds(t *testing.T) {
	small := rapid.Uint64Range(0, 7)
	testenv.Property(t, func(t *rapid.T) {
		var rules []Rule
		for _, priority := range rapid.SliceOfDistinct(rapid.Uint16(), rapid.ID).Draw(t, "priorities") {
			rule := Rule{Priority: priority}
			for _, field := range rapid.SliceOfN(rapid.SampledFrom([]Field{Network, EthSrc, EthDst}), 0, 3).Draw(t, "fields") {
				rule.Match = rule.Match.With(Masked(field, small.Draw(t, "value"), small.Draw(t, "mask")))
			}
			rules = append(rules, rule)
		}
		var fields [fieldCount]Value
		for _, field := range []Field{Network, EthSrc, EthDst} {
			fields[field].Lo = small.Draw(t, "header")
		}
		var want *Rule
		for i, rule := range rules {
			fails := func(c Cond) bool { return fields[c.Field].Lo&c.Mask.Lo != c.Value.Lo }
			if !slices.ContainsFunc(rule.Match, fails) && (want == nil || rule.Priority > want.Priority) {
				want = &rules[i]
			}
		}
		if got := NewInterpreter(rules).lookup(TableForward, &fields); got != want {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestText(t *testing.T) {
	ipv6 := Is(EthType, TypeIPv6)
	for want, rule := range map[string]Rule{
		"table=0,priority=9,actions=output:1,output:2": {Priority: 9, Actions: []Action{Output(1), Output(2)}},
		"table=0,priority=0,in_port=3,dl_dst=00:00:00:00:01:00/00:00:00:00:0f:00,actions=drop": {
			Match: All(Masked(EthDst, 0x1100, 0xf00), Is(InPort, 3)), Actions: []Action{Drop(NoRule)}},
		"table=101,priority=0,ipv6,ipv6_src=2001:db8::/32,actions=goto_table:104": {
			Table: TableAdmit, Match: All(ipv6, Within(IPSrc, netip.MustParsePrefix("2001:db8::1/32"))), Actions: []Action{Goto(TableRoute)}},
		"table=0,priority=0,ip,nw_src=10.1.0.0/16,actions=set_field:7->reg0,output:1": {
			Match: All(Is(EthType, TypeIPv4), Within(IPSrc, netip.MustParsePrefix("10.1.0.0/16"))), Actions: []Action{SetNetwork(7), Output(1)}},
	} {
		if err := rule.Validate(); err != nil || rule.String() != want {
			t.Errorf("got %s (%v), want %s", rule, err, want)
		}
	}
}

func TestValidateRefuses(t *testing.T) {
	out := []Action{Output(1)}
	for name, rule := range map[string]Rule{
		"an unknown field":         {Match: Match{{Field: fieldCount}}, Actions: out},
		"an unknown action":        {Actions: []Action{{Op: opCount}}},
		"an unknown table":         {Table: 7, Actions: out},
		"no actions":               {},
		"a port without protocol":  {Match: All(Is(DstPort, 80)), Actions: out},
		"a masked port number":     {Match: All(Masked(InPort, 1, 1)), Actions: out},
		"a value wider than a MAC": {Match: All(Is(EthDst, uint64(1)<<48)), Actions: out},
		"going back":               {Table: TableRoute, Actions: []Action{Goto(TableAdmit)}},
		"an action after goto":     {Actions: []Action{Goto(TableAdmit), Output(1)}},
		"an answer to anything":    {Actions: []Action{Answer(ReplyARP)}},
		"a hash of fragments":      {Match: All(Is(EthType, TypeIPv4), Is(IPProto, ProtoTCP)), Actions: []Action{Hash(4), Output(1)}},
	} {
		if rule.Validate() == nil {
			t.Errorf("%s is accepted", name)
		}
	}
}

func TestRenumber(t *testing.T) {
	got := Pipeline{
		Ports: []Port{{Number: 1, Interface: "a"}, {Number: 2, Interface: "b"}},
		Rules: []Rule{
			{Match: All(Is(InPort, 1)), Actions: []Action{Output(1), Output(2)}},
			{Match: All(Is(InPort, 2)), Actions: []Action{Output(1)}},
			{Actions: []Action{SetEthDst(2), Output(2)}},
		},
	}.Renumber(map[fabric.Port]fabric.Port{1: 2})
	want := Pipeline{
		Ports: []Port{{Number: 2, Interface: "a"}},
		Rules: []Rule{{Match: All(Is(InPort, 2)), Actions: []Action{Output(2)}}, {Actions: []Action{Drop(PortDown)}}},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
