package ofp

import (
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

// A cookie marks a flow as tinyfib's by having Mark in the bits of MarkMask. Local and remote agents use
// the same, so either can take over from the other.
const (
	Mark     = 0x7f1b << 48
	MarkMask = 0xffff << 48
)

// Own reports whether a cookie has the mark.
func Own(cookie uint64) bool { return cookie&MarkMask == Mark }

// Numbers with a meaning of their own.
const (
	PortIn         = 0xfffffff8
	PortController = 0xfffffffd
	// None stands for no buffer, any port and any group.
	None      = 0xffffffff
	AllTables = 0xff
	// WholeFrame asks for all of a frame that goes to a controller.
	WholeFrame = 0xffff
)

// The types of actions and instructions.
const (
	ActionOutput   = 0
	ActionPushVLAN = 17
	ActionPopVLAN  = 18
	ActionSetField = 25

	InstructionApply = 4
)

// Output returns the action that sends a frame to a port.
func Output(port uint32) []byte {
	var length uint16
	if port == PortController {
		length = WholeFrame
	}
	return TLV(ActionOutput, wire.AppendUint16(wire.AppendUint32(nil, port), length)...)
}

// Set returns the action that gives the field a value.
func (f Field) Set(value uint64) []byte { return TLV(ActionSetField, f.With(value)...) }

// Action encodes those actions that every switch has. A drop is empty.
func Action(action flow.Action) (_ []byte, standard bool) {
	switch action.Op {
	case flow.OpDrop:
		return nil, true
	case flow.OpOutput:
		return Output(uint32(action.Arg)), true
	case flow.OpReturn:
		return Output(PortIn), true
	case flow.OpSetEthSrc:
		return EthSrc.Set(action.Arg), true
	case flow.OpSetEthDst:
		return EthDst.Set(action.Arg), true
	case flow.OpPushVID:
		return append(TLV(ActionPushVLAN, 0x81, 0), VID.Set(flow.TagPresent|action.Arg)...), true
	case flow.OpPopVID:
		return TLV(ActionPopVLAN), true
	}
	return nil, false
}

// MaxActions is in octets. It leaves room in a message for a flow's other parts, and for a bundle's header.
const MaxActions = 65000

// Apply returns the instruction that carries actions out, or nothing if there are none.
func Apply(actions []byte) []byte {
	if len(actions) == 0 {
		return nil
	}
	return TLV(InstructionApply, append(make([]byte, 4), actions...)...)
}

// Command is what a [Change] does.
type Command uint8

// The strict commands go by priority and match, and the other deletion takes all that is narrower.
const (
	Add          Command = 0
	ModifyStrict Command = 2
	Delete       Command = 3
	DeleteStrict Command = 4
)

// Change is a [FlowMod].
type Change struct {
	Command            Command
	Table              flow.Table
	Priority           uint16
	Cookie, CookieMask uint64
	// Lease, unless it is 0, is the seconds after which the switch deletes the flow.
	Lease               uint16
	ResetCounts         bool
	Match, Instructions []byte
}

// Message encodes the change.
func (c Change) Message() Message {
	var flags uint16
	if c.ResetCounts {
		flags = 4
	}
	b := append(wire.AppendUint64(wire.AppendUint64(nil, c.Cookie), c.CookieMask), byte(c.Table), byte(c.Command), 0, 0)
	b = wire.AppendUint16(wire.AppendUint16(b, c.Lease), c.Priority)
	b = wire.AppendUint32(wire.AppendUint32(wire.AppendUint32(b, None), None), None)
	return Message{Type: FlowMod, Body: slices.Concat(wire.AppendUint16(b, flags), []byte{0, 0}, c.Match, c.Instructions)}
}

// FlowFilter is the body of a request for [Flows] or an [Aggregate]: those that have [Mark] in the bits of
// a mask, and an output to a port, which may be [None].
func FlowFilter(table flow.Table, cookieMask uint64, outPort uint32) []byte {
	b := append(wire.AppendUint32(wire.AppendUint32([]byte{byte(table), 0, 0, 0}, outPort), None), 0, 0, 0, 0)
	return append(wire.AppendUint64(wire.AppendUint64(b, Mark&cookieMask), cookieMask), Match()...)
}

// Flow is one that a switch has.
type Flow struct {
	Priority            uint16
	Cookie, Packets     uint64
	Match, Instructions []byte
}

// ReadFlows takes the whole reply to a request for [Flows].
func ReadFlows(reply []byte) (flows []Flow, err error) {
	const fixedPart = 48
	for len(reply) > 0 {
		if len(reply) < fixedPart || wire.Uint16(reply) < fixedPart || int(wire.Uint16(reply)) > len(reply) {
			return nil, ErrMalformed
		}
		stats := reply[:wire.Uint16(reply)]
		match, instructions, ok := cutMatch(stats[fixedPart:])
		if !ok {
			return nil, ErrMalformed
		}
		flows = append(flows, Flow{
			Priority: wire.Uint16(stats[12:]), Cookie: wire.Uint64(stats[24:]), Packets: wire.Uint64(stats[32:]),
			Match: match, Instructions: instructions,
		})
		reply = reply[len(stats):]
	}
	return flows, nil
}
