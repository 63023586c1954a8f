package openflow

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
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

// Compile takes valid rules, and fails if one needs more than table 0 of plain OpenFlow 1.3.
func Compile(rules []flow.Rule) (Table, error) {
	t := Table{entries: make(entries, len(rules)), drops: map[slot]flow.Reason{}}
	for _, rule := range rules {
		m, ok := newMatch(rule.Match)
		encoded, lack := encodeActions(rule.Actions)
		switch {
		case rule.Table != flow.TableForward:
			lack = lackLevel0
		case lack == "" && !ok:
			lack = "tests more than the port and the Ethernet header: run an agent on the switch itself"
		case len(encoded) > ofp.MaxActions:
			return Table{}, fmt.Errorf("a rule has %d actions, which is more than an OpenFlow message holds", len(rule.Actions))
		}
		if lack != "" {
			return Table{}, fmt.Errorf("a remote switch cannot hold the rule %q, which %s", rule, lack)
		}
		at := slot{priority: rule.Priority, match: m}
		t.entries[at] = encoded
		if rule.Actions[0].Op == flow.OpDrop {
			t.drops[at] = flow.Reason(rule.Actions[0].Arg)
		}
	}
	return t, nil
}

const lackLevel0 = "serves an endpoint, and so needs Open vSwitch's extensions: put the endpoint on a host, or run an agent on the node itself"

// encodeActions says what is lacking, if anything is.
func encodeActions(list []flow.Action) (_ actions, lack string) {
	var b []byte
	for _, action := range list {
		switch encoded, standard := ofp.Action(action); {
		case standard:
			b = append(b, encoded...)
		case action.Op == flow.OpShiftVID:
			return "", "shifts a VID, as plain OpenFlow 1.3 cannot: use the scheme labels, wildcard or perhop"
		default:
			return "", lackLevel0
		}
	}
	return actions(b), ""
}

// decodeInstructions returns what equals the actions that a flow was given, unless someone has changed them.
func decodeInstructions(b []byte) actions {
	if len(b) < 8 || wire.Uint16(b) != ofp.InstructionApply || int(wire.Uint16(b[2:])) != len(b) {
		return actions(b)
	}
	var list []byte
	for action := range ofp.Records(b[8:], 2, 8) {
		if len(action) >= 8 && wire.Uint16(action) == ofp.ActionOutput {
			action = ofp.Output(wire.Uint32(action[4:])) // switches fill in the unused length as they please
		}
		list = append(list, action...)
	}
	return actions(list)
}

// probeSlot is that of the rule which hands LLDP to the agent. It is above all of a scheme's.
var probeSlot = func() slot {
	m, _ := newMatch(flow.All(flow.Is(flow.EthDst, linkwatch.Destination), flow.Is(flow.EthType, linkwatch.EtherType)))
	return slot{priority: 65000, match: m}
}()

var toAgent = actions(ofp.Output(ofp.PortController))

// highestFirst is a total order, so that the same change always takes the same steps.
func highestFirst(a, b slot) int {
	return cmp.Or(cmp.Compare(b.priority, a.priority), slices.Compare(a.mask[:], b.mask[:]), slices.Compare(a.value[:], b.value[:]))
}

// flowMod gives all flows one cookie, whereas a local agent has a hash beside the mark.
func flowMod(do ofp.Command, priority uint16, encodedMatch []byte, list actions) ofp.Message {
	return ofp.Change{
		Command: do, Table: flow.TableForward, Priority: priority, Cookie: ofp.Mark, CookieMask: ofp.MarkMask, ResetCounts: true,
		Match: encodedMatch, Instructions: ofp.Apply([]byte(list)),
	}.Message()
}
