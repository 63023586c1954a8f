package ovs

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// A rule that drops leaves its reason and its counter in a register and in the metadata, and looks into dropTable. That is empty
// unless a [Tap] is open, so the datapath caches a plain drop, and watching need not touch a single rule.
const dropTable, reasonRegister = flow.Table(112), 2

// dropReason is [flow.NotDropped] unless the rule drops frames that someone might miss.
func dropReason(rule flow.Rule) flow.Reason {
	if action := rule.Actions[0]; action.Op == flow.OpDrop && inspect.AllReasons.Has(flow.Reason(action.Arg)) {
		return flow.Reason(action.Arg)
	}
	return flow.NotDropped
}

// flowText returns a rule as ovs-ofctl is to add it.
func flowText(cookie uint64, rule flow.Rule) string {
	text, why := fmt.Sprintf("cookie=%#x,%s", cookie, rule), dropReason(rule)
	if why == flow.NotDropped {
		return text
	}
	if text = strings.TrimSuffix(text, "drop"); rule.Counter != 0 {
		text += fmt.Sprintf("set_field:%#x->metadata,", rule.Counter)
	}
	return text + fmt.Sprintf("set_field:%d->reg%d,resubmit(,%d)", why, reasonRegister, dropTable)
}

// niciraVendor marks Open vSwitch's own actions and messages.
var niciraVendor = []byte{0, 0, 0x23, 0x20}

func niciraAction(subtype byte, body ...byte) []byte {
	const experimenter = 0xffff
	return ofp.TLV(experimenter, slices.Concat(niciraVendor, []byte{0, subtype}, body)...)
}

func encodeDrop(why flow.Reason) []byte {
	const resubmit = 14
	return append(ofp.Register(reasonRegister).Set(uint64(why)), niciraAction(resubmit, 0xff, 0xf8, byte(dropTable))...) // as from the same port
}

func encodeDelete(cookie uint64) []byte {
	return message(ofp.FlowMod, ofp.Change{Command: ofp.Delete, Table: ofp.AllTables, Cookie: cookie, CookieMask: 1<<64 - 1, Match: ofp.Match()}.Body())
}

var fields = map[flow.Field]ofp.Field{
	flow.InPort: ofp.InPort, flow.EthDst: ofp.EthDst, flow.EthSrc: ofp.EthSrc, flow.Network: ofp.Register(0), flow.Bucket: ofp.Register(1),
}

// encodeAdd takes only a rule that looks no further into a frame than its MACs. Those of new flows and of reroutes are such.
func encodeAdd(cookie uint64, rule flow.Rule) ([]byte, bool) {
	if rule.Table == flow.TablePolicy {
		return nil, false // it goes back to a lower table
	}
	var tests, actions, goTo []byte
	for _, cond := range rule.Match {
		switch field, known := fields[cond.Field]; {
		case !known:
			return nil, false
		case cond.Exact():
			tests = append(tests, field.With(cond.Value.Lo)...)
		default:
			tests = append(tests, field.With(cond.Value.Lo, cond.Mask.Lo)...)
		}
	}
	for _, action := range rule.Actions {
		const gotoTable = 1
		switch encoded, standard := ofp.Action(action); {
		case standard:
			actions = append(actions, encoded...)
		case action.Op == flow.OpSetNetwork:
			actions = append(actions, fields[flow.Network].Set(action.Arg)...)
		case action.Op == flow.OpSetBucket:
			actions = append(actions, fields[flow.Bucket].Set(action.Arg)...)
		case action.Op == flow.OpGoto:
			goTo = ofp.TLV(gotoTable, byte(action.Arg))
		default:
			return nil, false
		}
	}
	if why := dropReason(rule); why != flow.NotDropped {
		actions = encodeDrop(why)
	}
	add := ofp.Change{Table: rule.Table, Priority: rule.Priority, Cookie: cookie, Match: ofp.Match(tests...), Instructions: append(ofp.Apply(actions), goTo...)}
	return message(ofp.FlowMod, add.Body()), len(actions) <= ofp.MaxActions
}
