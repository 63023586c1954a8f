package fabric

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

// policed has a network for each policy, and an endpoint of each on one host.
func policed(policies ...*Policy) *Fabric {
	f := &Fabric{Nodes: []Node{{Name: "h1", Role: Host}, {Name: "h2", Role: Host}}}
	for i, policy := range policies {
		name := string(rune('a' + i))
		f.Networks = append(f.Networks, Network{Name: name, Policy: policy})
		f.Endpoints = append(f.Endpoints, Endpoint{Name: name, Interface: name, Network: NetworkID(i), MAC: 0x5254_0000_0001})
	}
	return f
}

func expectRuleError(t *testing.T, policy *Policy, index int, want string) {
	t.Helper()
	err := policed(nil, policy).Validate()
	invalid, isInvalid := errors.AsType[*InvalidError](err)
	rule, isRule := errors.AsType[*PolicyRuleError](err)
	if !isInvalid || !isRule || invalid.Part != PartNetwork || invalid.Index != 1 || rule.Index != index || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q of the rule at index %d of the second network", err, want, index)
	}
}

func TestFaultyPolicyRules(t *testing.T) {
	in := func(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }
	tcp, web := []Protocol{TCP}, []PortRange{{80, 80}}
	for _, c := range []struct {
		rule PolicyRule
		want string
	}{
		{PolicyRule{Name: "first"}, "first"},
		{PolicyRule{Name: "a b"}, "is not allowed"},
		{PolicyRule{Verdict: 2}, "must be allow or deny"},
		{PolicyRule{Src: []netip.Prefix{{}}}, "neither an IPv4 nor an IPv6"},
		{PolicyRule{Dst: in("::ffff:10.0.0.1/128")}, "neither an IPv4 nor an IPv6"},
		{PolicyRule{Dst: in("10.0.0.1/24")}, "write 10.0.0.0/24 for the subnet, or 10.0.0.1"},
		{PolicyRule{Src: in("10.0.0.0/8"), Dst: in("fd00::/8")}, "mixes IPv4 and IPv6"},
		{PolicyRule{Src: in("fd00::/8"), Protocols: []Protocol{ICMP}}, "mixes IPv4 and IPv6"},
		{PolicyRule{Protocols: []Protocol{44}}, "44 is an extension header"},
		{PolicyRule{Protocols: tcp, SrcPorts: []PortRange{{9, 8}}}, "9-8 run backwards"},
		{PolicyRule{DstPorts: web}, "have ports"},
		{PolicyRule{Protocols: []Protocol{TCP, ICMP}, SrcPorts: web}, "have ports"},
		{PolicyRule{Protocols: []Protocol{ICMP, ICMPv6}, ICMPTypes: []uint8{3}}, "either icmp or icmpv6"},
		{PolicyRule{Protocols: tcp, ICMPCodes: []uint8{3}}, "either icmp or icmpv6"},
		{PolicyRule{Protocols: []Protocol{TCP, UDP}, FlagsClear: 2}, "tcp alone"},
		{PolicyRule{Protocols: tcp, FlagsSet: 3, FlagsClear: 2}, "both set and clear"},
	} {
		// The first is sound: IPv4 has no extension headers, and the IPv6 destination is merely of no use.
		sound := PolicyRule{Name: "first", Src: in("0.0.0.0/0"), Dst: slices.Concat(in("10.0.0.0/8"), in("fd00::/8")), Protocols: []Protocol{51}}
		expectRuleError(t, &Policy{Rules: []PolicyRule{sound, c.rule}}, 1, c.want)
	}
	if err := policed(&Policy{Default: 2}).Validate(); err == nil || !strings.Contains(err.Error(), "the default must be") {
		t.Errorf("got %v", err)
	}
}

func TestPolicyLimitsAreExact(t *testing.T) {
	// The range takes the masks of 2-3 and of 4-7, in either family, so a rule has 2 * 2 * 25 matches.
	hundred := PolicyRule{Protocols: []Protocol{UDP}, SrcPorts: []PortRange{{2, 7}}, DstPorts: slices.Repeat([]PortRange{{80, 80}}, 25)}
	one := PolicyRule{Protocols: []Protocol{ICMP}}
	widest, longest := slices.Repeat([]PolicyRule{hundred}, MaxPolicyMatches/100), slices.Repeat([]PolicyRule{one}, MaxPolicyRules)
	for want, rules := range map[string][]PolicyRule{"more than 200000 matches": widest, "at most 30000 rules": longest} {
		if err := policed(&Policy{Rules: rules}).Validate(); err != nil {
			t.Error(err)
		}
		expectRuleError(t, &Policy{Rules: append(rules, one)}, len(rules), want)
	}

	f := policed(&Policy{Rules: widest}, &Policy{Rules: []PolicyRule{one}})
	if err := f.Validate(); err == nil || !strings.Contains(err.Error(), "endpoint b: with its network, the policies on h1 have 200001 matches") {
		t.Errorf("got %v", err)
	}
	// A network counts once on a node, and only where it has endpoints.
	f.Endpoints[1].Node = 1
	f.Endpoints = append(f.Endpoints, Endpoint{Name: "c", Interface: "c", MAC: 0x5254_0000_0002})
	if err := f.Validate(); err != nil {
		t.Error(err)
	}
}
