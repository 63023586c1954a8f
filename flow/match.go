package flow

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Field is something about a frame that a rule can test. A field that the frame lacks, or that
// lies in a malformed header, is zero. The numbers are part of the API between planner and agent.
type Field uint8

// The fields.
const (
	InPort   Field = iota
	Network        // the sender's network, as set by [SetNetwork]; never on the wire
	Bucket         // set by [SetBucket] and [Hash]; never on the wire
	EthSrc         // source MAC
	EthDst         // destination MAC
	Tag            // [TagPresent] and the VID of the first 802.1Q or 802.1ad tag
	EthType        // the type behind the first tag
	IPProto        // the protocol behind any IPv6 extension headers
	IPSrc          // IPv4 or IPv6 source, or the sender of ARP, by EthType
	IPDst          // IPv4 or IPv6 destination
	Fragment       // 1 for a fragment of an IP packet
	SrcPort        // TCP, UDP or SCTP
	DstPort        // TCP, UDP or SCTP
	ICMPType       // ICMP in IPv4, or ICMPv6 in IPv6
	ARPOp          // 1 for a request, 2 for a reply
	Target         // the address that an ARP or neighbour discovery message is about
	Later          // 1 for a fragment other than the first, which has no transport header, and in IPv6 the protocol 44
	ICMPCode       // as ICMPType
	TCPFlags       // as in [fabric.TCPFlags]
	fieldCount
)

var fieldBits = [fieldCount]int{
	InPort: 16, Network: 32, Bucket: 32, EthSrc: 48, EthDst: 48, Tag: 13, EthType: 16, IPProto: 8,
	IPSrc: 128, IPDst: 128, Fragment: 1, SrcPort: 16, DstPort: 16, ICMPType: 8, ARPOp: 8, Target: 128,
	Later: 1, ICMPCode: 8, TCPFlags: 8,
}

// TagPresent is set in the [Tag] of every frame that has one.
const TagPresent = 0x1000

// Values of [EthType], [IPProto], [ICMPType] and [ARPOp].
const (
	TypeIPv4 = 0x0800
	TypeARP  = 0x0806
	TypeIPv6 = 0x86dd

	ProtoICMP   = 1
	ProtoIGMP   = 2
	ProtoTCP    = 6
	ProtoUDP    = 17
	ProtoICMPv6 = 58
	ProtoSCTP   = 132

	NeighbourSolicitation  = 135
	NeighbourAdvertisement = 136

	ARPRequest = 1
)

// Value holds a field or a mask. An IPv4 address is the low 32 bits.
type Value struct{ Hi, Lo uint64 }

func (v Value) and(mask Value) Value { return Value{v.Hi & mask.Hi, v.Lo & mask.Lo} }

// addrValue reads an address of 4 or 16 bytes.
func addrValue(octets []byte) Value {
	if len(octets) == 4 {
		return Value{Lo: uint64(binary.BigEndian.Uint32(octets))}
	}
	return Value{binary.BigEndian.Uint64(octets), binary.BigEndian.Uint64(octets[8:])}
}

// lowBits returns a value with its n lowest bits set.
func lowBits(n int) Value {
	if n > 64 {
		return Value{^uint64(0) >> (128 - n), ^uint64(0)}
	}
	return Value{Lo: ^uint64(0) >> (64 - n)}
}

// Cond holds for a frame whose Field, under Mask, equals Value.
type Cond struct {
	Field       Field
	Value, Mask Value
	// Range, unless it is zero, is where a port must lie. Value and Mask are zero then.
	Range fabric.PortRange
}

type number interface {
	~int | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// Is tests a whole field.
func Is[N number](field Field, value N) Cond {
	return Cond{Field: field, Value: Value{Lo: uint64(value)}, Mask: lowBits(fieldBits[field])}
}

// Masked tests some bits of a field.
func Masked[N number](field Field, value, mask N) Cond {
	return Cond{Field: field, Value: Value{Lo: uint64(value & mask)}, Mask: Value{Lo: uint64(mask)}}
}

// Within tests that an address field lies in a prefix.
func Within(field Field, prefix netip.Prefix) Cond {
	host := lowBits(prefix.Addr().BitLen() - prefix.Bits())
	mask := Value{^host.Hi, ^host.Lo}
	return Cond{Field: field, Value: addrValue(prefix.Addr().AsSlice()).and(mask), Mask: mask}
}

// IsAddr tests that an address field is exactly addr.
func IsAddr(field Field, addr netip.Addr) Cond {
	return Within(field, netip.PrefixFrom(addr, addr.BitLen()))
}

// Tagged tests that a frame has a tag, whose VID has these values in the bits of mask.
func Tagged(vid, mask uint16) Cond { return Masked(Tag, TagPresent|vid, TagPresent|mask) }

// Exact reports whether the condition tests every bit of its field.
func (c Cond) Exact() bool { return c.Mask == lowBits(fieldBits[c.Field]) }

// Match holds when all of its conditions do. They are in the order of their fields, at most one for
// each; build a Match with [All] or [Match.With] to keep it so.
type Match []Cond

// All returns the match of the given conditions.
func All(conds ...Cond) Match { return Match(nil).With(conds...) }

// With returns a copy of m with further conditions, which replace any on the same fields.
func (m Match) With(conds ...Cond) Match {
	out := append(make(Match, 0, len(m)+len(conds)), m...)
	for _, cond := range conds {
		at, found := slices.BinarySearchFunc(out, cond, func(a, b Cond) int { return cmp.Compare(a.Field, b.Field) })
		if found {
			out[at] = cond
		} else {
			out = slices.Insert(out, at, cond)
		}
	}
	return out
}

// Find returns the condition on a field.
func (m Match) Find(field Field) (Cond, bool) {
	for _, cond := range m {
		if cond.Field == field {
			return cond, true
		}
	}
	return Cond{}, false
}

// Addr returns the address that a match wants in an address field, without its mask.
func (m Match) Addr(field Field) netip.Addr {
	cond, _ := m.Find(field)
	return m.addr(cond.Value)
}

func (m Match) addr(v Value) netip.Addr {
	octets := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, v.Hi), v.Lo)
	if m.value(EthType) == TypeIPv6 {
		return netip.AddrFrom16([16]byte(octets))
	}
	return netip.AddrFrom4([4]byte(octets[12:]))
}

// value returns what the match requires of a narrow field, or zero.
func (m Match) value(field Field) uint64 {
	cond, _ := m.Find(field)
	return cond.Value.Lo
}

func (m Match) holds(fields *[fieldCount]Value) bool {
	for _, cond := range m {
		v := fields[cond.Field]
		if v.and(cond.Mask) != cond.Value || cond.hasRange() && (v.Lo < uint64(cond.Range.First) || v.Lo > uint64(cond.Range.Last)) {
			return false
		}
	}
	return true
}
