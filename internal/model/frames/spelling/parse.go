// Package spelling reads and writes the values of packet headers as people spell them, so that a
// policy in a fabric file and the flags of a trace take the same words. Letter case does not matter.
package spelling

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// names has the name of each number that has one.
type names map[uint8]string

var (
	protocols = names{1: "icmp", 2: "igmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 51: "ah", 58: "icmpv6", 89: "ospf", 103: "pim", 112: "vrrp", 132: "sctp"}
	// protocolAliases are what /etc/protocols and Open vSwitch say.
	protocolAliases = map[string]string{"ipv6-icmp": "icmpv6", "icmp6": "icmpv6"}

	// icmpTypes are named as in nftables.
	icmpTypes = map[fabric.Protocol]names{
		fabric.ICMP: {
			0: "echo-reply", 3: "destination-unreachable", 5: "redirect", 8: "echo-request", 9: "router-advertisement",
			10: "router-solicitation", 11: "time-exceeded", 12: "parameter-problem", 13: "timestamp-request", 14: "timestamp-reply",
		},
		fabric.ICMPv6: {
			1: "destination-unreachable", 2: "packet-too-big", 3: "time-exceeded", 4: "parameter-problem", 128: "echo-request", 129: "echo-reply",
			130: "mld-listener-query", 131: "mld-listener-report", 132: "mld-listener-done", 133: "nd-router-solicit", 134: "nd-router-advert",
			135: "nd-neighbor-solicit", 136: "nd-neighbor-advert", 137: "nd-redirect", 143: "mld2-listener-report",
		},
	}

	// tcpFlags are in the order of their bits.
	tcpFlags = []string{"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"}
)

func (n names) parse(text string) (uint8, bool) {
	if number, err := strconv.ParseUint(text, 10, 8); err == nil {
		return uint8(number), true
	}
	text = strings.ReplaceAll(strings.ToLower(text), "_", "-")
	for number, name := range n {
		if name == text {
			return number, true
		}
	}
	return 0, false
}

func (n names) advice() string {
	return "give a number from 0 to 255, or one of " + strings.Join(slices.Sorted(maps.Values(n)), ", ")
}

// ParseProtocol reads the name or the number of an IP protocol.
func ParseProtocol(text string) (fabric.Protocol, error) {
	number, ok := protocols.parse(cmp.Or(protocolAliases[strings.ToLower(text)], text))
	if !ok {
		return 0, fmt.Errorf("there is no protocol %.40q: %s", text, protocols.advice())
	}
	return fabric.Protocol(number), nil
}

// ParseICMPType reads a name or a number. A name stands for different numbers in ICMP and ICMPv6.
func ParseICMPType(of fabric.Protocol, text string) (uint8, error) {
	types, ok := icmpTypes[of]
	if !ok {
		return 0, errors.New("an ICMP type needs either icmp or icmpv6 as the protocol")
	}
	number, ok := types.parse(text)
	if !ok {
		return 0, fmt.Errorf("%s has no type %.40q: %s", Protocol(of), text, types.advice())
	}
	return number, nil
}

// ParseICMPCode reads a number.
func ParseICMPCode(text string) (uint8, error) {
	number, err := strconv.ParseUint(text, 10, 8)
	if err != nil {
		return 0, fmt.Errorf("there is no ICMP code %.40q: give a number from 0 to 255", text)
	}
	return uint8(number), nil
}

// ParsePrefix reads a prefix, or an address, which stands for itself alone.
func ParsePrefix(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%.60q is neither an IP address nor a prefix: write it as in 10.0.0.1, 10.0.0.0/24 or fd00::/64", text)
	}
	return prefix, nil
}

// ParsePorts reads PORT or FIRST-LAST.
func ParsePorts(text string) (fabric.PortRange, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, lastErr := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if firstErr != nil || lastErr != nil {
		return fabric.PortRange{}, fmt.Errorf("%.40q is not a port: give a number from 0 to 65535, or a range as in 8000-8080", text)
	}
	return fabric.PortRange{First: uint16(first), Last: uint16(last)}, nil
}

var signedFlag = lazy.Regexp(`^[\s,]*([-+!]?)([a-z]+)[\s,]*`)

// ParseTCPFlags reads flags that are set, as in "syn" or "+syn", and clear, as in "-ack" or "!ack".
func ParseTCPFlags(text string) (set, unset fabric.TCPFlags, err error) {
	for rest := strings.ToLower(text); rest != "" || set|unset == 0; {
		match := signedFlag().FindStringSubmatch(rest)
		if match == nil || !slices.Contains(tcpFlags, match[2]) {
			return 0, 0, fmt.Errorf("%.40q are not TCP flags: write them as in \"+syn -ack\", using %s", text, strings.Join(tcpFlags, ", "))
		}
		sign, name := match[1], match[2]
		rest = rest[len(match[0]):]
		// To most people, SYN-ACK is the segment that has both.
		if sign == "" && strings.HasSuffix(match[0], name) && strings.HasPrefix(rest, "-") {
			return 0, 0, fmt.Errorf("the TCP flags %.40q are ambiguous: give each a sign, as in \"+syn +ack\" or \"+syn -ack\"", text)
		}
		if bit := fabric.TCPFlags(1) << slices.Index(tcpFlags, name); sign == "-" || sign == "!" {
			unset |= bit
		} else {
			set |= bit
		}
	}
	if set&unset != 0 {
		return 0, 0, errors.New("a TCP flag cannot be both set and clear")
	}
	return set, unset, nil
}
