package classbench

import (
	"bytes"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const v4, v6 = "@10.0.0.0/8 0.0.0.0/0 ", "@2001:db8::/33 ::/0 "

// translations holds filters, and the rules that they become but for addresses and verdicts.
var translations = map[string]fabric.PolicyRule{
	v4 + "0:65535 0:65535 0/0":                 {},
	v4 + "0:65535 80:88 6/255 0x0200/0x1200":   {Protocols: []fabric.Protocol{6}, DstPorts: []fabric.PortRange{{First: 80, Last: 88}}, FlagsSet: 0x02, FlagsClear: 0x10},
	v4 + "53:53 0:65535 0/0":                   {Protocols: []fabric.Protocol{6, 17, 132}, SrcPorts: []fabric.PortRange{{First: 53, Last: 53}}},
	v6 + "0:65535 1:2 0/0":                     {Protocols: []fabric.Protocol{6, 17, 132}, DstPorts: []fabric.PortRange{{First: 1, Last: 2}}},
	v4 + "0:65535 0:65535 0/0 0x1000/0x1000":   {Protocols: []fabric.Protocol{6}, FlagsSet: 0x10},
	v4 + "1:2 3:4 47/255 0x1000/0x1000":        {Protocols: []fabric.Protocol{47}},
	v4 + "0:65535 0:65535 50/254":              {Protocols: []fabric.Protocol{50, 51}},
	v4 + "0:65535 0:65535 1/255 0x0301/0xffff": {Protocols: []fabric.Protocol{1}, ICMPTypes: []uint8{3}, ICMPCodes: []uint8{1}},
	v6 + "0:65535 0:65535 1/255 0x8000/0xfe00": {Protocols: []fabric.Protocol{58}, ICMPTypes: []uint8{128, 129}},
	v6 + "0:65535 0:65535 51/255":              {},
}

func rulesOf(t *testing.T, text string) []Rule {
	t.Helper()
	rules, err := ReadRules(fileOf(text))
	testenv.Check(t, err)
	return rules
}

func TestFiltersBecomeRulesThatHoldTheirHeaders(t *testing.T) {
	for line, want := range translations {
		rules := rulesOf(t, line)
		policy, err := Policy(rules, 1)
		testenv.Check(t, err)
		got := policy.Rules[0]
		want.Src, want.Dst, want.Verdict = got.Src, got.Dst, got.Verdict
		if !reflect.DeepEqual(got, want) || got.Src[0] != rules[0].Src || got.Dst[0] != rules[0].Dst {
			t.Errorf("%s: got %+v", line, got)
		}
		for _, h := range Headers(rules, 100, 1) {
			if outside := (Header{h.Dst.Prev(), h.Src, h.SrcPort, h.DstPort, h.Protocol, h.Flags}); !h.matches(&got) || outside.matches(&got) != got.Src[0].Contains(outside.Src) {
				t.Errorf("%s: drew %+v", line, h)
			}
		}
	}
}

func TestARuleThatNoPolicyCanHoldIsNamedByItsLine(t *testing.T) {
	_, err := Policy(rulesOf(t, "# note\n@::ffff:1.2.3.4/128 ::/0 0:1 0:1 6/255"), 1)
	if err == nil || !strings.HasPrefix(err.Error(), "line 2: ") {
		t.Error(err)
	}
}

func TestLargeSetsGiveMixedVerdictsAndManyFlows(t *testing.T) {
	testenv.Slow(t)
	for _, name := range []string{"synthetic", "acl1_10k", "fw1_10k", "ipc1_10k"} {
		t.Run(name, func(t *testing.T) {
			rules := Synthetic(10_000, 1)
			if name != "synthetic" {
				text, err := os.ReadFile(testenv.Data(t, "classbench/"+name))
				testenv.Check(t, err)
				rules = rulesOf(t, string(text))
			}
			policy, err := Policy(rules, 1)
			testenv.Check(t, err)
			flows, allowed := map[Header]bool{}, 0
			for _, h := range Headers(rules, 1000, 1) {
				flows[h] = true
				if h.Verdict(policy) == fabric.Allow {
					allowed++
				}
			}
			if len(policy.Rules) != len(rules) || len(flows) < 990 || allowed < 600 || allowed > 900 {
				t.Errorf("%d rules, %d flows, %d allowed", len(policy.Rules), len(flows), allowed)
			}
		})
	}
}

// Gopacket reads each frame, and writes it again with lengths and checksums of its own.
func TestFramesAreWellFormed(t *testing.T) {
	var rules []Rule
	for _, line := range slices.Sorted(maps.Keys(translations)) {
		rules = append(rules, rulesOf(t, line)...)
	}
	for _, h := range Headers(rules, 1000, 1) {
		frame := h.Frame(0x02_00_00_00_00_01, 0x02_00_00_00_00_02)
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		network := packet.NetworkLayer()
		stack := []gopacket.SerializableLayer{packet.LinkLayer().(*layers.Ethernet), network.(gopacket.SerializableLayer)}
		got, rest := Header{Src: h.Src, Dst: h.Dst, Protocol: h.Protocol}, network.LayerPayload()
		switch l := packet.Layers()[min(2, len(packet.Layers())-1)].(type) {
		case *layers.TCP:
			testenv.Check(t, l.SetNetworkLayerForChecksum(network))
			got.SrcPort = uint16(l.SrcPort)
			got.DstPort = uint16(l.DstPort)
			got.Flags = uint16(l.Contents[13]) << 8
			stack = append(stack, l)
			rest = l.Payload
		case *layers.UDP:
			testenv.Check(t, l.SetNetworkLayerForChecksum(network))
			got.SrcPort = uint16(l.SrcPort)
			got.DstPort = uint16(l.DstPort)
			stack = append(stack, l)
			rest = l.Payload
		case *layers.SCTP:
			got.SrcPort = uint16(l.SrcPort)
			got.DstPort = uint16(l.DstPort)
			stack = append(stack, l)
			rest = l.Payload
		case *layers.ICMPv4:
			got.Flags = uint16(l.TypeCode)
			stack = append(stack, l)
			rest = l.Payload
		case *layers.ICMPv6:
			testenv.Check(t, l.SetNetworkLayerForChecksum(network))
			got.Flags = uint16(l.TypeCode)
			stack = append(stack, l)
			rest = l.Payload
		}
		again := gopacket.NewSerializeBuffer()
		testenv.Check(t, gopacket.SerializeLayers(again, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append(stack, gopacket.Payload(rest))...))
		if got != h || !bytes.Equal(again.Bytes(), frame) || !slices.Equal(network.NetworkFlow().Src().Raw(), h.Src.AsSlice()) || h.Src.Is4() && len(frame) != 60 {
			t.Fatalf("%+v\n got %x\nwant %x", h, frame, again.Bytes())
		}
	}
}
