package openflow

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// match is a set of frames: those whose fields, packed as [fields] says, equal value under mask.
type match struct{ value, mask [3]uint64 }

// field is where a field lies in a match, and what OpenFlow calls it.
type field struct {
	flow.Field
	oxm               ofp.Field
	word, shift, bits int
}

var inPort = field{flow.InPort, ofp.InPort, 2, 0, 32}

// fields are all that a scheme's switch rules test.
var fields = []field{
	inPort,
	{flow.EthDst, ofp.EthDst, 0, 0, 48},
	{flow.EthSrc, ofp.EthSrc, 1, 0, 48},
	{flow.EthType, ofp.EthType, 0, 48, 16},
	{flow.Tag, ofp.VID, 1, 48, 13},
}

func (f field) all() uint64 { return 1<<f.bits - 1 }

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

// encode returns an ofp_match, with its padding.
func (m match) encode() []byte {
	var tests []byte
	for _, f := range fields {
		if value, mask := f.of(m); mask == f.all() {
			tests = append(tests, f.oxm.With(value)...)
		} else if mask != 0 {
			tests = append(tests, f.oxm.With(value, mask)...)
		}
	}
	return ofp.Match(tests...)
}

// decodeMatch is not whole if it has to leave something out.
func decodeMatch(encoded []byte) (m match, whole bool) {
	whole = true
	for test := range ofp.Tests(encoded) {
		switch at := slices.IndexFunc(fields, func(f field) bool { return f.oxm == test.Field }); {
		case at < 0:
			whole = false
		case len(test.Mask) > 0:
			m.set(fields[at], ofp.Number(test.Value), ofp.Number(test.Mask))
		default:
			m.set(fields[at], ofp.Number(test.Value), fields[at].all())
		}
	}
	return m, whole
}
