package topology

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const (
	policyHead = "version: 1\nswitches: [s1]\nnetworks:\n- blue\n- name: red\n  policy:\n"
	// rulesHead is followed by line 9.
	rulesHead = policyHead + "    default: deny\n    rules:\n"
)

func TestPolicyIsReadAndWrittenBack(t *testing.T) {
	got := mustParse(t, rulesHead+`
    - {name: "007", action: allow, src: 10.0.0.0/24, dst: [10.0.0.2, "fd00::", "::/0"], protocol: tcp, dst_port: [80, 443, 8000-8080]}
    - {Action: DENY, Protocol: [UDP, 132], src_port: 0 - 1023, src: any, dst: [Any], dst_port: "*"}
    - {action: deny, protocol: icmp, icmp_type: [Echo-Request, 42], icmp_code: 0}
    - {action: deny, protocol: ipv6-icmp, icmp_type: echo_request}
    - {action: allow, protocol: tcp, tcp_flags: -ack}
    - action: allow
      src: fd00::1, fd00:1::/64
      protocol: 200
    - {name: "null", action: allow}
- {name: open, policy: {default: Allow}}`)
	prefixes := func(texts ...string) (list []netip.Prefix) {
		for _, text := range texts {
			list = append(list, netip.MustParsePrefix(text))
		}
		return list
	}
	tcp := []fabric.Protocol{fabric.TCP}
	want := *got
	want.Networks = []fabric.Network{{Name: "blue"}, {Name: "red", Policy: &fabric.Policy{Default: fabric.Deny, Rules: []fabric.PolicyRule{
		{
			Name: "007", Verdict: fabric.Allow, Src: prefixes("10.0.0.0/24"), Dst: prefixes("10.0.0.2/32", "fd00::/128", "::/0"), Protocols: tcp,
			DstPorts: []fabric.PortRange{{First: 80, Last: 80}, {First: 443, Last: 443}, {First: 8000, Last: 8080}},
		},
		{Protocols: []fabric.Protocol{fabric.UDP, fabric.SCTP}, SrcPorts: []fabric.PortRange{{Last: 1023}}},
		{Protocols: []fabric.Protocol{fabric.ICMP}, ICMPTypes: []uint8{8, 42}, ICMPCodes: []uint8{0}},
		{Protocols: []fabric.Protocol{fabric.ICMPv6}, ICMPTypes: []uint8{128}},
		{Verdict: fabric.Allow, Protocols: tcp, FlagsClear: 0x10},
		{Verdict: fabric.Allow, Src: prefixes("fd00::1/128", "fd00:1::/64"), Protocols: []fabric.Protocol{200}},
		{Name: "null", Verdict: fabric.Allow},
	}}}, {Name: "open", Policy: &fabric.Policy{Default: fabric.Allow}}}
	if diff := diffFabrics(&want, got); diff != "" {
		t.Errorf("read (-want +got):\n%s", diff)
	}
	if diff := diffFabrics(&want, mustParse(t, string(Format(got)))); diff != "" {
		t.Errorf("written and read again (-want +got):\n%s", diff)
	}
}

func TestSpellingsOfTCPFlags(t *testing.T) {
	for _, flags := range []string{"+syn -ack", "+syn-ack", `[syn, "!ack"]`, "SYN -ACK", `"-ack, syn"`, "[+Syn, -Ack]", `"syn !ack"`} {
		f := mustParse(t, rulesHead+"    - {action: deny, protocol: tcp, tcp_flags: "+flags+"}")
		for _, f := range []*fabric.Fabric{f, mustParse(t, string(Format(f)))} {
			if rule := f.Networks[1].Policy.Rules[0]; rule.FlagsSet != 0x02 || rule.FlagsClear != 0x10 {
				t.Errorf("%s sets %#x and clears %#x", flags, rule.FlagsSet, rule.FlagsClear)
			}
		}
	}
}

func TestPolicyErrors(t *testing.T) {
	cases := map[string]string{
		policyHead:                            "f:6: a policy needs \"default: allow\"",
		policyHead + "    rules: []":          "f:7: a policy needs \"default: allow\"",
		policyHead + "    default: drop":      `f:7: default is "drop": write allow or deny`,
		policyHead + "    defaults: deny":     `f:7: unknown key "defaults" in a policy: did you mean "default"?`,
		policyHead + "    - {action: deny}":   "f:7: a policy must be a mapping",
		rulesHead + "    - allow":             "f:9: a rule must be a mapping",
		rulesHead + "    - {src: 10.0.0.1}":   `f:9: a rule needs "action: allow"`,
		rulesHead + "    - {action: permit}":  `f:9: action is "permit"`,
		rulesHead + "    - {dst_ports: [22]}": `f:9: unknown key "dst_ports" in a rule: did you mean "dst_port"?`,
	}
	for fields, want := range map[string]string{
		"src: []":                                   "src is empty",
		"src: ":                                     "src is empty",
		`dst: ""`:                                   "dst is empty",
		"dst: [10.0.0.1, null]":                     "dst is empty",
		`dst: "10.0.0.1,"`:                          `dst: "" is neither`,
		"dst: [any, 10.0.0.1]":                      `dst lists "any" beside other values`,
		"dst: {a: b}":                               "an entry of dst must be a single value",
		"dst: web":                                  `dst: "web" is neither an IP address nor a prefix`,
		`dst: "fe80::1%eth0"`:                       "is neither an IP address nor a prefix",
		"src: ! 10.0.0.0/8":                         `src has a "!"`,
		"src: ! [10.0.0.1]":                         `src has a "!"`,
		"protocol: tcp, tcp_flags: !syn ack":        `tcp_flags has a "!"`,
		"protocol: tcp, tcp_flags: SYN-ACK":         "are ambiguous",
		"protocol: tcp, tcp_flags: +sin":            "are not TCP flags",
		"protocol: tcp, tcp_flags: [+syn, -syn]":    "both set and clear",
		"protocol: 256":                             `there is no protocol "256"`,
		"protocol: tcp, dst_port: 65536":            `dst_port: "65536" is not a port`,
		"protocol: tcp, dst_port: 80-":              `dst_port: "80-" is not a port`,
		"protocol: icmp, icmp_type: packet-too-big": `icmp has no type "packet-too-big"`,
		"protocol: icmp, icmp_code: -1":             `there is no ICMP code "-1"`,
		"protocol: [icmp, icmpv6], icmp_type: 8":    "needs either icmp or icmpv6",
		"dst_port: 80":                              "the policy of network red: rule 2: only tcp, udp and sctp have ports",
		"src: 10.0.0.1/24":                          "rule 2: 10.0.0.1/24 has bits set",
		"name: first":                               "rule 2:…first",
	} {
		cases[rulesHead+"    - {name: first, action: allow}\n    - {action: deny, "+fields+"}"] = "f:10: …" + want
	}
	wantParseErrors(t, cases)
}

// Validation comes last, so this error shows that no limit of the reader is met first. Package fabric
// tests that the longest policy itself is valid.
func TestTheLongestPolicyIsReadAndOneMoreRuleIsRefused(t *testing.T) {
	testenv.Slow(t)
	var text strings.Builder
	text.WriteString(rulesHead)
	for i := range fabric.MaxPolicyRules {
		fmt.Fprintf(&text, "    - {name: r%d, action: allow, src: 10.%d.%d.0/24, dst: [10.0.0.1, 10.0.0.2], protocol: tcp, src_port: 32768-65535, dst_port: [80, %[1]d], tcp_flags: +syn}\n", i, i/256, i%256)
	}
	wantParseErrors(t, map[string]string{text.String() + "    - {action: deny}": "f:30009: …at most 30000 rules, and this has 30001"})
}
