package openflow

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linkwatch"
)

// slot is what a switch tells its flows apart by.
type slot struct {
	priority uint16
	match
}

// actions are in wire form, and empty for a drop.
type actions string

// entries are tinyfib's flows in table 0.
type entries map[slot]actions

// Table is rules in a form that a plain switch can hold.
type Table struct {
	entries entries
	// drops has the reason of each rule that drops.
	drops map[slot]flow.Reason
}

// maxActions leaves room in a message for a flow's other parts, and for a bundle's header.
const maxActions = 65000

// Compile takes valid rules, and fails if one needs more than table 0 of plain OpenFlow 1.3.
func Compile(rules []flow.Rule) (Table, error) {
	t := Table{make(entries, len(rules)), map[slot]flow.Reason{}}
	for _, rule := range rules {
		m, ok := newMatch(rule.Match)
		encoded, lack := encodeActions(rule.Actions)
		switch {
		case rule.Table != flow.TableForward:
			lack = lackLevel0
		case lack == "" && !ok:
			lack = "tests more than the port and the Ethernet header: run an agent on the switch itself"
		case len(encoded) > maxActions:
			return Table{}, fmt.Errorf("a rule has %d actions, which is more than an OpenFlow message holds", len(rule.Actions))
		}
		if lack != "" {
			return Table{}, fmt.Errorf("a remote switch cannot hold the rule %q, which %s", rule, lack)
		}
		at := slot{rule.Priority, m}
		if t.entries[at] = encoded; rule.Actions[0].Op == flow.OpDrop {
			t.drops[at] = flow.Reason(rule.Actions[0].Arg)
		}
	}
	return t, nil
}

const lackLevel0 = "serves an endpoint, and so needs Open vSwitch's extensions: put the endpoint on a host, or run an agent on the node itself"

const (
	actionOutput   = 0
	actionPushVLAN = 17
	actionPopVLAN  = 18
	actionSetField = 25

	instructionApply = 4
)

func output(port uint32) []byte {
	var length uint16
	if port == portController {
		length = wholeFrame
	}
	return tlv(actionOutput, 16, wire.AppendUint16(wire.AppendUint32(nil, port), length))
}

func setField(oxm oxmField, octets int, value uint64) []byte {
	body := appendOXM(nil, oxm, octets, value)
	return tlv(actionSetField, padded(4+len(body)), body)
}

// encodeActions says what is lacking, if anything is.
func encodeActions(list []flow.Action) (_ actions, lack string) {
	var b []byte
	for _, action := range list {
		switch action.Op {
		case flow.OpDrop:
		case flow.OpOutput:
			b = append(b, output(uint32(action.Arg))...)
		case flow.OpReturn:
			b = append(b, output(portIn)...)
		case flow.OpSetEthSrc:
			b = append(b, setField(oxmEthSrc, 6, action.Arg)...)
		case flow.OpSetEthDst:
			b = append(b, setField(oxmEthDst, 6, action.Arg)...)
		case flow.OpPushVID:
			b = slices.Concat(b, tlv(actionPushVLAN, 8, []byte{0x81, 0}), setField(oxmVID, 2, flow.TagPresent|action.Arg))
		case flow.OpPopVID:
			b = append(b, tlv(actionPopVLAN, 8, nil)...)
		case flow.OpShiftVID:
			return "", "shifts a VID, as plain OpenFlow 1.3 cannot: use the scheme labels, wildcard or perhop"
		default:
			return "", lackLevel0
		}
	}
	return actions(b), ""
}

// decodeInstructions returns what equals the actions that a flow was given, unless someone has changed them.
func decodeInstructions(b []byte) actions {
	if len(b) < 8 || wire.Uint16(b) != instructionApply || int(wire.Uint16(b[2:])) != len(b) {
		return actions(b)
	}
	var list []byte
	for b = b[8:]; len(b) >= 8; {
		length := min(len(b), max(8, int(wire.Uint16(b[2:]))))
		if wire.Uint16(b) == actionOutput {
			// Switches fill in the unused length as they please.
			list = append(list, output(wire.Uint32(b[4:]))...)
		} else {
			list = append(list, b[:length]...)
		}
		b = b[length:]
	}
	return actions(list)
}

// probeSlot is that of the rule which hands LLDP to the agent. It is above all of a scheme's.
var probeSlot = func() slot {
	m, _ := newMatch(flow.All(flow.Is(flow.EthDst, linkwatch.Destination), flow.Is(flow.EthType, linkwatch.EtherType)))
	return slot{65000, m}
}()

// highestFirst is a total order, so that the same change always takes the same steps.
func highestFirst(a, b slot) int {
	return cmp.Or(cmp.Compare(b.priority, a.priority), slices.Compare(a.mask[:], b.mask[:]), slices.Compare(a.value[:], b.value[:]))
}

// cookie marks a flow as tinyfib's, in the bits of cookieMask. A local agent has the same mark and a hash
// in the other bits, so either can take over from the other.
const (
	cookie     = 0x7f1b << 48
	cookieMask = 0xffff << 48
)

type command uint8

const (
	commandAdd          command = 0
	commandModifyStrict command = 2
	commandDeleteStrict command = 4
)

func flowMod(do command, priority uint16, encodedMatch []byte, list actions) message {
	const resetCounts = 4
	b := wire.AppendUint64(wire.AppendUint64(nil, cookie), cookieMask)
	b = wire.AppendUint16(append(b, byte(flow.TableForward), byte(do), 0, 0, 0, 0), priority)
	b = wire.AppendUint32(wire.AppendUint32(wire.AppendUint32(b, none), none), none)
	b = append(append(b, 0, resetCounts, 0, 0), encodedMatch...)
	if list != "" {
		b = append(b, tlv(instructionApply, 8+len(list), append(make([]byte, 4), list...))...)
	}
	return message{kind: typeFlowMod, body: b}
}
