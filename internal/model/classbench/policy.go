package classbench

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Policy returns a rule for each filter, in order. ClassBench has no verdicts, so the seed draws them:
// about three in four allow. The default denies.
//
// A filter can say what a policy cannot, and is then read as follows:
//   - The flags column is TCP's flag byte and a spare one, or ICMP's type and code.
//   - Flags narrow a choice of protocols to TCP, and ports to TCP, UDP and SCTP. Where the filter has no
//     such protocol, they are not tested.
//   - Protocols 1 and 58 both mean the ICMP of the filter's family.
//   - IPv6's extension headers are no protocols. A filter for one of them alone takes any.
func Policy(rules []Rule, seed uint64) (*fabric.Policy, error) {
	random := rand.New(rand.NewPCG(seed, 1))
	policy := &fabric.Policy{Rules: make([]fabric.PolicyRule, len(rules)), Default: fabric.Deny}
	for i, rule := range rules {
		policy.Rules[i] = rule.match()
		if random.IntN(4) > 0 {
			policy.Rules[i].Verdict = fabric.Allow
		}
	}
	carrier := fabric.Fabric{Nodes: []fabric.Node{{Name: "switch"}}, Networks: []fabric.Network{{Name: "classbench", Policy: policy}}}
	err := carrier.Validate()
	if inRule, ok := errors.AsType[*fabric.PolicyRuleError](err); ok {
		err = fmt.Errorf("line %d: %w", rules[inRule.Index].Line, inRule.Err)
	}
	if err != nil {
		return nil, err
	}
	return policy, nil
}

// match returns the filter as a rule that denies. Its prefixes stay even at length 0, as they give the family.
func (r Rule) match() fabric.PolicyRule {
	rule := fabric.PolicyRule{Src: []netip.Prefix{r.Src}, Dst: []netip.Prefix{r.Dst}, Protocols: r.protocols()}
	narrow := func(to ...fabric.Protocol) bool {
		if len(rule.Protocols) > 0 {
			to = slices.DeleteFunc(to, func(p fabric.Protocol) bool { return !slices.Contains(rule.Protocols, p) })
		}
		if len(to) > 0 {
			rule.Protocols = to
		}
		return len(to) > 0
	}
	high, highMask := uint8(r.Flags>>8), uint8(r.FlagsMask>>8)
	if slices.Equal(rule.Protocols, []fabric.Protocol{icmpOf(r.Src.Addr())}) {
		rule.ICMPTypes, rule.ICMPCodes = matching(high, highMask), matching(uint8(r.Flags), uint8(r.FlagsMask))
	} else if highMask != 0 && narrow(fabric.TCP) {
		rule.FlagsSet, rule.FlagsClear = fabric.TCPFlags(high&highMask), fabric.TCPFlags(^high&highMask)
	}
	if (r.SrcPorts != AllPorts || r.DstPorts != AllPorts) && narrow(fabric.TCP, fabric.UDP, fabric.SCTP) {
		rule.SrcPorts, rule.DstPorts = portRanges(r.SrcPorts), portRanges(r.DstPorts)
	}
	return rule
}

func (r Rule) protocols() (protocols []fabric.Protocol) {
	for _, number := range matching(r.Protocol, r.ProtocolMask) {
		protocol := fabric.Protocol(number)
		if protocol == fabric.ICMP || protocol == fabric.ICMPv6 {
			protocol = icmpOf(r.Src.Addr())
		}
		if !slices.Contains(protocols, protocol) && (r.Src.Addr().Is4() || !protocol.IsExtensionHeader()) {
			protocols = append(protocols, protocol)
		}
	}
	return protocols
}

func icmpOf(addr netip.Addr) fabric.Protocol {
	if addr.Is4() {
		return fabric.ICMP
	}
	return fabric.ICMPv6
}

// matching lists the bytes that have a value under a mask, or none if all do.
func matching(value, mask uint8) (values []uint8) {
	for n := 0; mask != 0 && n <= math.MaxUint8; n++ {
		if uint8(n)&mask == value&mask {
			values = append(values, uint8(n))
		}
	}
	return values
}

func portRanges(ports fabric.PortRange) []fabric.PortRange {
	if ports == AllPorts {
		return nil
	}
	return []fabric.PortRange{ports}
}

// FirstMatch returns the index of the rule that decides the header's packet, or the number of rules for the
// default. It tries one after another, and so is a reference for classifiers.
func (h Header) FirstMatch(policy *fabric.Policy) (index int) {
	for index < len(policy.Rules) && !h.matches(&policy.Rules[index]) {
		index++
	}
	return index
}

// Verdict returns what a policy does with the header's packet.
func (h Header) Verdict(policy *fabric.Policy) fabric.Verdict {
	if index := h.FirstMatch(policy); index < len(policy.Rules) {
		return policy.Rules[index].Verdict
	}
	return policy.Default
}

func (h Header) matches(r *fabric.PolicyRule) bool {
	high, flags := uint8(h.Flags>>8), fabric.TCPFlags(h.Flags>>8)
	if !inPrefixes(r.Src, h.Src) || !inPrefixes(r.Dst, h.Dst) || !listed(r.Protocols, fabric.Protocol(h.Protocol)) {
		return false
	}
	ports := inRanges(r.SrcPorts, h.SrcPort) && inRanges(r.DstPorts, h.DstPort)
	icmp := listed(r.ICMPTypes, high) && listed(r.ICMPCodes, uint8(h.Flags))
	return ports && icmp && flags&(r.FlagsSet|r.FlagsClear) == r.FlagsSet
}

func listed[N ~uint8](list []N, n N) bool { return len(list) == 0 || slices.Contains(list, n) }

func inPrefixes(list []netip.Prefix, addr netip.Addr) bool {
	return len(list) == 0 || slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func inRanges(list []fabric.PortRange, port uint16) bool {
	return len(list) == 0 || slices.ContainsFunc(list, func(p fabric.PortRange) bool { return p.First <= port && port <= p.Last })
}
