package openflow

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

// match is a set of frames: those whose fields, packed as [fields] says, equal value under mask.
type match struct{ value, mask [3]uint64 }

// field is where a field lies in a match, and what OpenFlow calls it.
type field struct {
	flow.Field
	oxm               oxmField
	word, shift, bits int
}

// oxmField is a field's number in the basic class.
type oxmField uint8

const (
	oxmInPort  oxmField = 0
	oxmEthDst  oxmField = 3
	oxmEthSrc  oxmField = 4
	oxmEthType oxmField = 5
	oxmVID     oxmField = 6

	oxmBasic = 0x8000
)

var inPort = field{flow.InPort, oxmInPort, 2, 0, 32}

// fields are all that a scheme's switch rules test.
var fields = []field{
	inPort,
	{flow.EthDst, oxmEthDst, 0, 0, 48},
	{flow.EthSrc, oxmEthSrc, 1, 0, 48},
	{flow.EthType, oxmEthType, 0, 48, 16},
	{flow.Tag, oxmVID, 1, 48, 13},
}

func (f field) all() uint64 { return 1<<f.bits - 1 }
func (f field) octets() int { return (f.bits + 7) / 8 }

func (f field) of(m match) (value, mask uint64) {
	return m.value[f.word] >> f.shift & f.all(), m.mask[f.word] >> f.shift & f.all()
}

func (m *match) set(f field, value, mask uint64) {
	// There are several ways to say "no tag", and a switch may answer with another than it was given.
	if f.Field == flow.Tag && mask&^value&flow.TagPresent != 0 {
		value, mask = 0, f.all()
	}
	mask &= f.all()
	m.value[f.word] |= value & mask << f.shift
	m.mask[f.word] |= mask << f.shift
}

// newMatch is not ok if a condition is on another field than [fields].
func newMatch(conds flow.Match) (m match, ok bool) {
	for _, cond := range conds {
		at := slices.IndexFunc(fields, func(f field) bool { return f.Field == cond.Field })
		if at < 0 {
			return match{}, false
		}
		if cond.Exact() {
			cond.Mask.Lo = fields[at].all()
		}
		m.set(fields[at], cond.Value.Lo, cond.Mask.Lo)
	}
	return m, true
}

func (m *match) overlaps(other *match) bool {
	return (m.value[0]^other.value[0])&m.mask[0]&other.mask[0]|
		(m.value[1]^other.value[1])&m.mask[1]&other.mask[1]|
		(m.value[2]^other.value[2])&m.mask[2]&other.mask[2] == 0
}

// covers reports whether m has all of a match that it overlaps.
func (m *match) covers(other *match) bool {
	return m.mask[0]&^other.mask[0]|m.mask[1]&^other.mask[1]|m.mask[2]&^other.mask[2] == 0
}

// halve splits m on a bit that is tested by a match which overlaps it, but does not cover it.
func (m match) halve(by *match) (inside, outside match) {
	word := 0
	for by.mask[word]&^m.mask[word] == 0 {
		word++
	}
	bit := uint64(1) << (bits.Len64(by.mask[word]&^m.mask[word]) - 1)
	m.mask[word] |= bit
	m.value[word] |= by.value[word] & bit
	inside = m
	m.value[word] ^= bit
	return inside, m
}

// tested is the number of bits that it tests.
func (m *match) tested() int {
	return bits.OnesCount64(m.mask[0]) + bits.OnesCount64(m.mask[1]) + bits.OnesCount64(m.mask[2])
}

// appendOXM appends a field, with a mask if there are two numbers.
func appendOXM(b []byte, oxm oxmField, octets int, numbers ...uint64) []byte {
	b = append(wire.AppendUint16(b, oxmBasic), byte(oxm)<<1|byte(len(numbers)-1), byte(octets*len(numbers)))
	for _, n := range numbers {
		b = append(b, wire.AppendUint64(nil, n)[8-octets:]...)
	}
	return b
}

// encode returns an ofp_match, with its padding.
func (m match) encode() []byte {
	const typeOXM = 1
	var oxms []byte
	for _, f := range fields {
		if value, mask := f.of(m); mask == f.all() {
			oxms = appendOXM(oxms, f.oxm, f.octets(), value)
		} else if mask != 0 {
			oxms = appendOXM(oxms, f.oxm, f.octets(), value, mask)
		}
	}
	return tlv(typeOXM, 4+len(oxms), oxms)
}

// cutMatch takes an ofp_match from the front of b. It is not ok if that is cut short.
func cutMatch(b []byte) (encoded, rest []byte, ok bool) {
	if len(b) < 8 || wire.Uint16(b[2:]) < 4 || padded(int(wire.Uint16(b[2:]))) > len(b) {
		return nil, nil, false
	}
	length := padded(int(wire.Uint16(b[2:])))
	return b[:length], b[length:], true
}

// decodeMatch reads what [cutMatch] gave. It is not whole if it has to leave something out.
func decodeMatch(encoded []byte) (m match, whole bool) {
	number := func(octets []byte) uint64 { return wire.Uint64(append(make([]byte, 8-len(octets), 8), octets...)) }
	whole = true
	for oxms := encoded[4:wire.Uint16(encoded[2:])]; len(oxms) > 0; oxms = oxms[4+int(oxms[3]):] {
		if len(oxms) < 4 || len(oxms) < 4+int(oxms[3]) {
			return m, false
		}
		at := slices.IndexFunc(fields, func(f field) bool { return f.oxm == oxmField(oxms[2]>>1) })
		masked, body := int(oxms[2]&1), oxms[4:4+int(oxms[3])]
		switch {
		case wire.Uint16(oxms) != oxmBasic || at < 0 || len(body) != fields[at].octets()<<masked:
			whole = false
		case masked == 1:
			m.set(fields[at], number(body[:len(body)/2]), number(body[len(body)/2:]))
		default:
			m.set(fields[at], number(body), fields[at].all())
		}
	}
	return m, whole
}
