package ofp

import "iter"

// Field is how OpenFlow names something that a flow can test or set.
type Field struct {
	Class        uint16
	Number, Size byte
}

const basicClass, registerClass = 0x8000, 1

// The standard fields that tinyfib uses.
var (
	InPort   = Field{basicClass, 0, 4}
	Metadata = Field{basicClass, 2, 8}
	EthDst   = Field{basicClass, 3, 6}
	EthSrc   = Field{basicClass, 4, 6}
	EthType  = Field{basicClass, 5, 2}
	VID      = Field{basicClass, 6, 2}
)

// Register returns one of Open vSwitch's.
func Register(n byte) Field { return Field{registerClass, n, 4} }

// With encodes a value, or a value and a mask.
func (f Field) With(words ...uint64) []byte {
	b := append(wire.AppendUint16(nil, f.Class), f.Number<<1|byte(len(words)-1), f.Size*byte(len(words)))
	for _, word := range words {
		b = append(b, wire.AppendUint64(nil, word)[8-f.Size:]...)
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
			if !yield(Test{Field{wire.Uint16(b), b[2] >> 1, size}, body[:size], body[size:]}) {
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
