package ofp

import (
	"iter"

	"github.com/tinyfib/tinyfib/flow"
)

// Field is how OpenFlow names something that a flow can test or set.
type Field struct {
	Class        uint16
	Number, Size byte
}

const oldClass, registerClass, ericssonClass, basicClass = 0, 1, 0x1000, 0x8000

func basic(number, size byte) Field { return Field{Class: basicClass, Number: number, Size: size} }

// The standard fields that tinyfib uses.
var (
	InPort       = basic(0, 4)
	Metadata     = basic(2, 8)
	EthDst       = basic(3, 6)
	EthSrc       = basic(4, 6)
	EthType      = basic(5, 2)
	VID          = basic(6, 2)
	IPProto      = basic(10, 1)
	IPv4Src      = basic(11, 4)
	IPv4Dst      = basic(12, 4)
	TCPSrc       = basic(13, 2)
	TCPDst       = basic(14, 2)
	UDPSrc       = basic(15, 2)
	UDPDst       = basic(16, 2)
	SCTPSrc      = basic(17, 2)
	SCTPDst      = basic(18, 2)
	ICMPType     = basic(19, 1)
	ICMPCode     = basic(20, 1)
	ARPOp        = basic(21, 2)
	ARPSenderIP  = basic(22, 4)
	ARPTargetIP  = basic(23, 4)
	ARPSenderMAC = basic(24, 6)
	ARPTargetMAC = basic(25, 6)
	IPv6Src      = basic(26, 16)
	IPv6Dst      = basic(27, 16)
	ICMPv6Type   = basic(29, 1)
	ICMPv6Code   = basic(30, 1)
	NDTarget     = basic(31, 16)
	NDTargetMAC  = basic(33, 6)
)

// The fields that only Open vSwitch has.
var (
	TCI          = Field{Class: oldClass, Number: 4, Size: 2}
	Fragment     = Field{Class: registerClass, Number: 26, Size: 1}
	TCPFlags     = Field{Class: registerClass, Number: 34, Size: 2}
	NDFlags      = Field{Class: ericssonClass, Number: 1, Size: 4}
	NDOptionType = Field{Class: ericssonClass, Number: 2, Size: 1}
)

// Register returns one of Open vSwitch's.
func Register(n byte) Field { return Field{Class: registerClass, Number: n, Size: 4} }

// Header is how an action names the field.
func (f Field) Header() []byte { return append(wire.AppendUint16(nil, f.Class), f.Number<<1, f.Size) }

// With encodes a value, or a value and a mask.
func (f Field) With(words ...uint64) []byte {
	values := make([]flow.Value, 0, 2)
	for _, word := range words {
		values = append(values, flow.Value{Lo: word})
	}
	return f.WithWide(values...)
}

// WithWide is [Field.With] for any size. Bits beyond the field's are left out.
func (f Field) WithWide(values ...flow.Value) []byte {
	b := f.Header()
	if len(values) == 2 {
		b[2] |= 1
		b[3] *= 2
	}
	for _, value := range values {
		var octets [16]byte
		wire.PutUint64(octets[:], value.Hi)
		wire.PutUint64(octets[8:], value.Lo)
		b = append(b, octets[16-f.Size:]...)
	}
	return b
}

// Match encloses what [Field.With] gave.
func Match(tests ...byte) []byte {
	const extensible = 1
	b := TLV(extensible, tests...)
	wire.PutUint16(b[2:], uint16(4+len(tests))) // a match's length leaves the padding out
	return b
}

// cutMatch takes a match from the front of b. It is not ok if that is cut short.
func cutMatch(b []byte) (match, rest []byte, ok bool) {
	if len(b) < 8 || wire.Uint16(b[2:]) < 4 || Padded(int(wire.Uint16(b[2:]))) > len(b) {
		return nil, nil, false
	}
	length := Padded(int(wire.Uint16(b[2:])))
	return b[:length], b[length:], true
}

// Test is one part of a match.
type Test struct {
	Field
	// Mask is empty if all bits count.
	Value, Mask []byte
}

// Tests lists the parts of a match that this package has cut out. What cannot be read is a last test, of no field.
func Tests(match []byte) iter.Seq[Test] {
	return func(yield func(Test) bool) {
		for b := match[4:wire.Uint16(match[2:])]; len(b) > 0; b = b[4+int(b[3]):] {
			if len(b) < 4 || len(b) < 4+int(b[3]) || b[2]&b[3]&1 != 0 {
				yield(Test{Value: b})
				return
			}
			size, body := b[3]>>(b[2]&1), b[4:4+int(b[3])]
			field := Field{Class: wire.Uint16(b), Number: b[2] >> 1, Size: size}
			if !yield(Test{Field: field, Value: body[:size], Mask: body[size:]}) {
				return
			}
		}
	}
}

// Number reads a value or a mask of up to eight octets.
func Number(octets []byte) (n uint64) {
	for _, octet := range octets {
		n = n<<8 | uint64(octet)
	}
	return n
}
