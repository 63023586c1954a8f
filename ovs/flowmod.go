package ovs

import (
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

func flowMod(command byte, table flow.Table, priority uint16, cookie, cookieMask uint64, rest []byte) []byte {
	body := append(wire.AppendUint64(wire.AppendUint64(nil, cookie), cookieMask), byte(table), command, 0, 0, 0, 0)
	body = append(wire.AppendUint32(wire.AppendUint16(body, priority), 0xffffffff), anyPortAndGroup...) // no buffer
	return message(typeFlowMod, append(append(body, 0, 0, 0, 0), rest...))
}

// padded gives a match or an action its type and length, and fills it up to eight bytes. Only an action's length counts the filling.
func padded(kind uint16, body []byte, countFilling bool) []byte {
	length := 4 + len(body)
	filling := make([]byte, -length&7)
	if countFilling {
		length += len(filling)
	}
	return slices.Concat(wire.AppendUint16(wire.AppendUint16(nil, kind), uint16(length)), body, filling)
}

func encodeMatch(fields []byte) []byte { return padded(1, fields, false) }

func encodeDelete(cookie uint64) []byte {
	const command = 3
	return flowMod(command, allTables, 0, cookie, 1<<64-1, encodeMatch(nil))
}

// oxm is how OpenFlow names a field.
type oxm struct {
	class        uint16
	number, size byte
}

const basicClass, registerClass = 0x8000, 1

var (
	vlanVID = oxm{basicClass, 6, 2}
	oxms    = map[flow.Field]oxm{
		flow.InPort: {basicClass, 0, 4}, flow.EthDst: {basicClass, 3, 6}, flow.EthSrc: {basicClass, 4, 6},
		flow.Network: {registerClass, 0, 4}, flow.Bucket: {registerClass, 1, 4},
	}
	setters = map[flow.Op]flow.Field{flow.OpSetEthDst: flow.EthDst, flow.OpSetEthSrc: flow.EthSrc, flow.OpSetNetwork: flow.Network, flow.OpSetBucket: flow.Bucket}
)

// with encodes a value, or a value and a mask.
func (o oxm) with(words ...uint64) []byte {
	field := append(wire.AppendUint16(nil, o.class), o.number<<1|byte(len(words)-1), o.size*byte(len(words)))
	for _, word := range words {
		field = append(field, wire.AppendUint64(nil, word)[8-o.size:]...)
	}
	return field
}

func (o oxm) set(value uint64) []byte { return padded(25, o.with(value), true) }

func output(port uint32) []byte { return padded(0, append(wire.AppendUint32(nil, port), 0, 0), true) }

// encodeAdd takes only a rule that looks no further into a frame than its MACs. Those of new flows and of reroutes are such.
func encodeAdd(cookie uint64, rule flow.Rule) ([]byte, bool) {
	if rule.Table == flow.TablePolicy {
		return nil, false // it goes back to a lower table
	}
	var fields, actions, goTo []byte
	for _, cond := range rule.Match {
		switch field, known := oxms[cond.Field]; {
		case !known:
			return nil, false
		case cond.Exact():
			fields = append(fields, field.with(cond.Value.Lo)...)
		default:
			fields = append(fields, field.with(cond.Value.Lo, cond.Mask.Lo)...)
		}
	}
	for _, action := range rule.Actions {
		const inPort = 0xfffffff8
		switch action.Op {
		case flow.OpDrop:
		case flow.OpOutput:
			actions = append(actions, output(uint32(action.Arg))...)
		case flow.OpReturn:
			actions = append(actions, output(inPort)...)
		case flow.OpPushVID:
			actions = slices.Concat(actions, padded(17, []byte{0x81, 0}, true), vlanVID.set(flow.TagPresent|action.Arg))
		case flow.OpPopVID:
			actions = append(actions, padded(18, nil, true)...)
		case flow.OpGoto:
			goTo = padded(1, []byte{byte(action.Arg)}, true)
		default:
			field, sets := setters[action.Op]
			if !sets {
				return nil, false
			}
			actions = append(actions, oxms[field].set(action.Arg)...)
		}
	}
	if len(actions) > 0 {
		actions = padded(4, append(make([]byte, 4), actions...), true)
	}
	// A message's length has 16 bits.
	return flowMod(0, rule.Table, rule.Priority, cookie, 0, slices.Concat(encodeMatch(fields), actions, goTo)), len(actions) < 60_000
}
