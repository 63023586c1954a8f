package flowdump

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Pattern is a match in a form that can be compared: sorted by field, with one name for each field,
// and with protocols such as tcp spelled out.
type Pattern []Test

// Test is what a pattern asks of one field. The zero value asks nothing.
type Test struct {
	Field       string
	value, mask bits
	// text holds a value that is not a number or an address, such as a port's name.
	text string
}

type bits struct{ high, low uint64 }

var allBits = bits{^uint64(0), ^uint64(0)}

var aliases = map[string]string{
	"eth_src": "dl_src", "eth_dst": "dl_dst", "eth_type": "dl_type",
	"ip_src": "nw_src", "ip_dst": "nw_dst", "ip_proto": "nw_proto",
}

// protocols has the Ethernet type and any IP protocol that each shorthand stands for.
var protocols = map[string][2]uint64{
	"ip": {0x0800}, "icmp": {0x0800, 1}, "igmp": {0x0800, 2}, "tcp": {0x0800, 6}, "udp": {0x0800, 17}, "sctp": {0x0800, 132},
	"ipv6": {0x86dd}, "icmp6": {0x86dd, 58}, "tcp6": {0x86dd, 6}, "udp6": {0x86dd, 17}, "sctp6": {0x86dd, 132},
	"arp": {0x0806}, "rarp": {0x8035}, "mpls": {0x8847}, "mplsm": {0x8848},
	"ipv4": {0x0800}, "ip4": {0x0800}, "ip6": {0x86dd},
}

// Protocol returns the Ethernet type and the IP protocol, or 0, that a shorthand such as tcp stands for.
func (f Field) Protocol() (ethType, ipProtocol uint64, ok bool) {
	protocol, ok := protocols[f.Name]
	return protocol[0], protocol[1], ok && f.Value == ""
}

// UsualName is the name that dumps use for the field.
func (f Field) UsualName() string { return cmp.Or(aliases[f.Name], f.Name) }

// Pattern returns the match's pattern.
func (m Match) Pattern() Pattern {
	pattern := make(Pattern, 0, len(m)+1)
	for _, field := range m {
		if ethType, ipProtocol, ok := field.Protocol(); ok {
			pattern = append(pattern, Test{Field: "dl_type", value: bits{low: ethType}, mask: allBits})
			if ipProtocol != 0 {
				pattern = append(pattern, Test{Field: "nw_proto", value: bits{low: ipProtocol}, mask: allBits})
			}
		} else {
			pattern = append(pattern, parseTest(field))
		}
	}
	slices.SortStableFunc(pattern, func(a, b Test) int { return strings.Compare(a.Field, b.Field) })
	return pattern
}

func parseTest(field Field) Test {
	valueText, maskText, masked := strings.Cut(field.Value, "/")
	value, width, ok := parseBits(valueText)
	mask := allBits
	if length, err := strconv.Atoi(maskText); width > 0 && err == nil {
		free := uint(max(width-length, 0))
		mask = bits{allBits.high << (max(free, 64) - 64), allBits.low << free}
	} else if ok && masked {
		mask, _, ok = parseBits(maskText)
		if width > 0 && width < 64 {
			// So that a mask of all ones is exact, however narrow the field.
			mask = bits{allBits.high, mask.low | allBits.low<<width}
		}
	}
	if !ok {
		return Test{Field: field.UsualName(), text: strings.Trim(field.Value, `"`)}
	}
	return Test{Field: field.UsualName(), value: bits{value.high & mask.high, value.low & mask.low}, mask: mask}
}

// parseBits reads an address, with its width, or a number, with width 0.
func parseBits(text string) (value bits, width int, ok bool) {
	if !strings.ContainsAny(text, ".:") {
		n, err := strconv.ParseUint(text, 0, 64)
		return bits{low: n}, 0, err == nil
	}
	raw := Address(text)
	var wide [16]byte
	copy(wide[len(wide)-len(raw):], raw)
	return bits{binary.BigEndian.Uint64(wide[:8]), binary.BigEndian.Uint64(wide[8:])}, 8 * len(raw), raw != nil
}

// Address returns the octets of a value that is an IP address or a MAC, or else nil.
func Address(text string) []byte {
	if ip, err := netip.ParseAddr(text); err == nil {
		return ip.AsSlice()
	}
	if mac, err := net.ParseMAC(text); err == nil && len(mac) == 6 {
		return mac
	}
	return nil
}

// Exact reports whether the test accepts just one number or address.
func (t Test) Exact() bool { return t.mask == allBits }

// Overlaps is false only if no value of one field can pass both tests.
func (t Test) Overlaps(other Test) bool {
	if t.Field == "in_port" && t.text != "" && other.text != "" {
		return strings.EqualFold(t.text, other.text)
	}
	return (t.value.high^other.value.high)&t.mask.high&other.mask.high == 0 &&
		(t.value.low^other.value.low)&t.mask.low&other.mask.low == 0
}

// Test returns the test of a field, by its usual name.
func (p Pattern) Test(field string) Test {
	for _, t := range p {
		if t.Field == field {
			return t
		}
	}
	return Test{}
}

// Overlaps is false only if no packet can match both patterns. What it cannot compare, such as a
// port's name with a number, counts as overlapping.
func (p Pattern) Overlaps(other Pattern) bool {
	for len(p) > 0 && len(other) > 0 {
		switch order := strings.Compare(p[0].Field, other[0].Field); {
		case order < 0:
			p = p[1:]
		case order > 0:
			other = other[1:]
		case !p[0].Overlaps(other[0]):
			return false
		default:
			p, other = p[1:], other[1:]
		}
	}
	return true
}

// Key is the same for equal patterns, and for no others.
func (p Pattern) Key() string {
	var key []byte
	for _, t := range p {
		key = append(append(append(append(key, t.Field...), 0), t.text...), 0)
		for _, word := range [...]uint64{t.value.high, t.value.low, ^t.mask.high, ^t.mask.low} {
			key = binary.AppendUvarint(key, word)
		}
	}
	return string(key)
}
