package fabric

import (
	"net/netip"
	"slices"
)

// Limits of policies.
const (
	// MaxPolicyRules is the most rules of one network. Each takes an OpenFlow priority.
	MaxPolicyRules = 30_000
	// MaxPolicyMatches bounds the matches of one network's rules, and of all networks on one node. A rule
	// has a match for each combination of an address family and one entry of each of its lists, where a
	// range of ports counts as the masks that it takes in OpenFlow.
	MaxPolicyMatches = 200_000
)

// Policy says what the endpoints of a network may send. The first rule that matches a frame decides. It
// keeps no state, so replies need rules of their own.
type Policy struct {
	Rules []PolicyRule
	// Default decides where no rule matches.
	Default Verdict
}

// Verdict is what a policy does with a frame.
type Verdict uint8

// The verdicts.
const (
	Deny Verdict = iota
	Allow
)

// String returns "allow" or "deny".
func (v Verdict) String() string {
	if v == Allow {
		return "allow"
	}
	return "deny"
}

// Protocol is an IP protocol number.
type Protocol uint8

// The protocols that a rule can look into.
const (
	ICMP   Protocol = 1
	TCP    Protocol = 6
	UDP    Protocol = 17
	ICMPv6 Protocol = 58
	SCTP   Protocol = 132
)

// HasPorts reports whether the protocol is TCP, UDP or SCTP.
func (p Protocol) HasPorts() bool { return p == TCP || p == UDP || p == SCTP }

// IsExtensionHeader reports whether the number, in IPv6, is that of a header which rules look through, so
// that no packet has it as its protocol.
func (p Protocol) IsExtensionHeader() bool {
	const hopByHop, routing, fragment, authentication, destinationOptions = 0, 43, 44, 51, 60
	return p == hopByHop || p == routing || p == fragment || p == authentication || p == destinationOptions
}

// PortRange is the ports from First to Last.
type PortRange struct{ First, Last uint16 }

// TCPFlags has the bits of a TCP header's fourteenth byte, from FIN, which is 1, to CWR.
type TCPFlags uint8

// PolicyRule matches the packets that match an entry of each of its lists. An empty list matches all. A
// frame that is not IP matches only a rule that tests nothing.
type PolicyRule struct {
	// Name may be empty, and is else unique in its policy.
	Name      string
	Verdict   Verdict
	Src, Dst  []netip.Prefix
	Protocols []Protocol
	// SrcPorts and DstPorts need protocols that all have ports.
	SrcPorts, DstPorts []PortRange
	// ICMPTypes and ICMPCodes need the one protocol ICMP or ICMPv6, as the two number them differently.
	ICMPTypes, ICMPCodes []uint8
	// FlagsSet and FlagsClear need the one protocol TCP.
	FlagsSet, FlagsClear TCPFlags
}

// InFamily returns the rule with only the addresses and protocols of IPv6, or of IPv4, and whether it
// can match a packet of that family.
func (r PolicyRule) InFamily(ipv6 bool) (PolicyRule, bool) {
	foreignPrefix := func(p netip.Prefix) bool { return p.Addr().Is6() != ipv6 }
	foreignProtocol := func(p Protocol) bool { return p == ICMP && ipv6 || p == ICMPv6 && !ipv6 }
	own := r
	own.Src, own.Dst = without(r.Src, foreignPrefix), without(r.Dst, foreignPrefix)
	own.Protocols = without(r.Protocols, foreignProtocol)
	return own, (len(own.Src) > 0) == (len(r.Src) > 0) && (len(own.Dst) > 0) == (len(r.Dst) > 0) && (len(own.Protocols) > 0) == (len(r.Protocols) > 0)
}

// without copies the list only if it must.
func without[T netip.Prefix | Protocol](list []T, unwanted func(T) bool) []T {
	if !slices.ContainsFunc(list, unwanted) {
		return list
	}
	return slices.DeleteFunc(slices.Clone(list), unwanted)
}
