package spelling

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

func number[N uint8 | uint16](n N) string { return strconv.Itoa(int(n)) }

// Protocol returns a protocol's name, or its number if it has none.
func Protocol(p fabric.Protocol) string { return cmp.Or(protocols[uint8(p)], number(uint8(p))) }

// ICMPType returns the name of a type of ICMP or ICMPv6, or its number if it has none.
func ICMPType(of fabric.Protocol, kind uint8) string {
	return cmp.Or(icmpTypes[of][kind], number(kind))
}

// TCPFlags returns flags as in "+syn -ack".
func TCPFlags(set, unset fabric.TCPFlags) string {
	var words []string
	for bit, name := range tcpFlags {
		if set>>bit&1 != 0 {
			words = append(words, "+"+name)
		} else if unset>>bit&1 != 0 {
			words = append(words, "-"+name)
		}
	}
	return strings.Join(words, " ")
}

// Rule returns a valid rule as a fabric file has it between the braces, but for its name.
func Rule(r fabric.PolicyRule) string {
	text := "action: " + r.Verdict.String() +
		field("src", r.Src, prefix) + field("dst", r.Dst, prefix) + field("protocol", r.Protocols, Protocol) +
		field("src_port", r.SrcPorts, ports) + field("dst_port", r.DstPorts, ports) +
		field("icmp_type", r.ICMPTypes, func(kind uint8) string { return ICMPType(r.Protocols[0], kind) }) +
		field("icmp_code", r.ICMPCodes, number)
	if r.FlagsSet|r.FlagsClear != 0 {
		text += ", tcp_flags: " + TCPFlags(r.FlagsSet, r.FlagsClear)
	}
	return text
}

func field[T netip.Prefix | fabric.PortRange | ~uint8](key string, values []T, format func(T) string) string {
	items := make([]string, len(values))
	for i, value := range values {
		items[i] = format(value)
	}
	switch len(items) {
	case 0:
		return ""
	case 1:
		return ", " + key + ": " + items[0]
	}
	return ", " + key + ": [" + strings.Join(items, ", ") + "]"
}

func prefix(p netip.Prefix) string {
	text := p.String()
	if p.IsSingleIP() {
		text = p.Addr().String()
	}
	// YAML gives a colon at either end a meaning of its own.
	if strings.Trim(text, ":") != text {
		return strconv.Quote(text)
	}
	return text
}

func ports(r fabric.PortRange) string {
	if r.First == r.Last {
		return number(r.First)
	}
	return number(r.First) + "-" + number(r.Last)
}
