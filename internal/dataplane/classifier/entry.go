package classifier

import (
	"math/bits"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/subtable"
)

// These numbers are those of bpf/policy.h.
const (
	familyIPv4 = iota
	familyIPv6
	familyOther
	familyCount
)

const (
	fieldSrc subtable.Field = iota
	fieldDst
	fieldSrcPort
	fieldDstPort
	fieldProtocol
	fieldFlags
	fieldCount
)

const (
	_ = iota // a miss
	outcomeAllow
	outcomeDeny
	outcomeOpaque

	lastOfLeaf    = 4
	subtableShift = 3
	rankShift     = 6
)

// fieldWidths are the bits that an entry spends on each field: a value and a length, two ends, or a
// value and a mask.
func fieldWidths(ipv6 bool) []int {
	if ipv6 {
		return []int{144, 144, 32, 32, 16, 16}
	}
	return []int{40, 40, 32, 32, 16, 16}
}

// entry is a rule within one family.
type entry struct {
	head  uint32
	shape subtable.Set
	table int
	// Each field has a value, at the top of its 128 bits, of which the first so many bits are tested.
	values  [fieldCount]flow.Value
	lengths [fieldCount]uint8
	// Ports and flags may be tested beyond that.
	ports           [2]fabric.PortRange
	flags, flagMask uint8
	// words has the values as a search does.
	words words
}

var outcomes = map[flow.Action]uint32{flow.Goto(flow.TableRoute): outcomeAllow, flow.Drop(flow.Denied): outcomeDeny, flow.Drop(flow.Opaque): outcomeOpaque}

// newEntry fails if no whole, untagged packet of the family matches the rule. For a rule that an entry
// cannot express, it returns one that matches at least as much, and leaves it to Open vSwitch.
func newEntry(rule *flow.Rule, family, rank int) (*entry, bool) {
	ethType, typed := rule.Match.Find(flow.EthType)
	own, isIP := map[uint64]int{flow.TypeIPv4: familyIPv4, flow.TypeIPv6: familyIPv6}[ethType.Value.Lo]
	if !isIP {
		own = familyOther
	}
	if typed && own != family {
		return nil, false
	}
	e := &entry{ports: [2]fabric.PortRange{{Last: 1<<16 - 1}, {Last: 1<<16 - 1}}}
	expressed := isIP || !typed
	for _, cond := range rule.Match {
		switch cond.Field {
		case flow.EthType:
		case flow.Network:
			expressed = expressed && cond.Exact()
		case flow.Tag, flow.Fragment, flow.Later:
			if cond.Value.Lo != 0 {
				return nil, false
			}
		default:
			expressed = e.test(cond, family == familyIPv6) && expressed
		}
	}
	e.head = uint32(rank) << rankShift
	if expressed {
		e.head |= outcomes[rule.Actions[0]]
	}
	return e, true
}

// test adds a condition, and reports whether the entry has all of it.
func (e *entry) test(cond flow.Cond, ipv6 bool) bool {
	value, mask := cond.Value, cond.Mask
	switch cond.Field {
	case flow.IPSrc, flow.IPDst:
		if !ipv6 {
			value, mask = flow.Value{Hi: value.Lo << 32}, flow.Value{Hi: mask.Lo << 32}
		}
		length := bits.LeadingZeros64(^mask.Hi)
		if length == 64 {
			length += bits.LeadingZeros64(^mask.Lo)
		}
		e.set(fieldSrc+subtable.Field(cond.Field-flow.IPSrc), value, length, length > 0)
		return length == bits.OnesCount64(mask.Hi)+bits.OnesCount64(mask.Lo)
	case flow.IPProto:
		e.set(fieldProtocol, flow.Value{Hi: value.Lo << 56}, 8, true)
	case flow.TCPFlags:
		e.flags, e.flagMask = uint8(value.Lo), uint8(mask.Lo)
		e.set(fieldFlags, flow.Value{}, 0, true)
	case flow.ICMPType, flow.ICMPCode:
		e.setPorts(cond.Field == flow.ICMPCode, fabric.PortRange{First: uint16(value.Lo), Last: uint16(value.Lo)})
	case flow.SrcPort, flow.DstPort:
		if cond.Range != (fabric.PortRange{}) {
			e.setPorts(cond.Field == flow.DstPort, cond.Range)
			return true
		}
		free := ^uint16(mask.Lo)
		e.setPorts(cond.Field == flow.DstPort, fabric.PortRange{First: uint16(value.Lo), Last: uint16(value.Lo) | free})
		return free&(free+1) == 0
	default:
		return false
	}
	return true
}

func (e *entry) setPorts(dst bool, ports fabric.PortRange) {
	field := fieldSrcPort
	if dst {
		field = fieldDstPort
	}
	e.ports[field-fieldSrcPort] = ports
	e.set(field, flow.Value{Hi: uint64(ports.First) << 48}, bits.LeadingZeros16(ports.First^ports.Last), true)
}

func (e *entry) set(field subtable.Field, value flow.Value, length int, tested bool) {
	e.values[field], e.lengths[field] = value, uint8(length)
	if tested {
		e.shape = e.shape.Union(subtable.SetOf(field))
	}
}

// appendTo writes the entry with the fields of its sub-table.
func (e *entry) appendTo(out []byte, layout subtable.Layout, ipv6, last bool) []byte {
	head, fields := e.head|uint32(e.table)<<subtableShift, layout[e.table]
	if last {
		head |= lastOfLeaf
	}
	out = native.AppendUint32(out, head)
	for field := range fields.All() {
		value, length := e.values[field], e.lengths[field]
		switch {
		case field <= fieldDst && ipv6:
			out = append(native.AppendUint64(native.AppendUint64(out, value.Hi), value.Lo), 64-min(length, 64), min(128-length, 64))
		case field <= fieldDst:
			out = append(native.AppendUint32(out, uint32(value.Hi>>32)), 32-length)
		case field == fieldProtocol:
			out = append(out, uint8(value.Hi>>56), ^uint8(0xff>>length))
		case field == fieldFlags:
			out = append(out, e.flags, e.flagMask)
		default:
			ports := e.ports[field-fieldSrcPort]
			out = native.AppendUint16(native.AppendUint16(out, ports.First), ports.Last)
		}
	}
	return out
}
