package openflow

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// Dump reads table 0 back from the switch, and compares it with the table that it should have.
func (s *Switch) Dump(table Table) ([]inspect.Entry, error) {
	flows, err := s.session.Flows(flow.TableForward, 0)
	if err != nil {
		return nil, err
	}
	return table.compare(flows), nil
}

// Refresh reads the ports and the flows again. It returns what others have done to the table that was
// installed, which the next [Switch.Install] will undo.
func (s *Switch) Refresh(installed Table) ([]inspect.Entry, error) {
	s.held = nil
	flows, err := s.session.Flows(flow.TableForward, 0)
	if err != nil {
		return nil, err
	}
	s.held = newHoldings(flows)
	return inspect.Damage(installed.compare(flows)), s.readPorts()
}

func (t Table) compare(flows []ofp.Flow) []inspect.Entry {
	slices.SortStableFunc(flows, func(a, b ofp.Flow) int { return cmp.Compare(b.Priority, a.Priority) })
	var entries []inspect.Entry
	missing := maps.Clone(t.entries)
	for _, f := range flows {
		m, whole := decodeMatch(f.Match)
		at, list := slot{priority: f.Priority, match: m}, decodeInstructions(f.Instructions)
		entry := inspect.Entry{Part: inspect.Flows, State: inspect.OK, Found: describe(f.Cookie, f.Priority, f.Match, list)}
		if f.Packets != uncounted {
			entry.Packets = &f.Packets
		}
		want, planned := missing[at]
		switch own := ofp.Own(f.Cookie); {
		case whole && planned:
			delete(missing, at)
			if !own || list != want {
				entry.State = inspect.Altered
				entry.Planned = describe(ofp.Mark, at.priority, at.encode(), want)
			}
		case own && whole && at == probeSlot && list == toAgent:
			entry.Note = "hands LLDP to the agent"
		case own:
			entry.State = inspect.Extra
		case t.yieldsTo(at):
			entry.State = inspect.Intruding
		default:
			entry.State = inspect.Foreign
		}
		entries = append(entries, entry)
	}
	for _, at := range slices.SortedFunc(maps.Keys(missing), highestFirst) {
		entries = append(entries, inspect.Entry{Part: inspect.Flows, State: inspect.Missing, Planned: describe(ofp.Mark, at.priority, at.encode(), missing[at])})
	}
	return entries
}

// yieldsTo reports whether a flow can take frames from one of the table's.
func (t Table) yieldsTo(other slot) bool {
	for at := range t.entries {
		if at.priority <= other.priority && at.overlaps(&other.match) {
			return true
		}
	}
	return false
}

// describe spells a flow much as ovs-ofctl would, which this agent may not have. What tinyfib never gives a
// switch is left in hexadecimal.
func describe(cookie uint64, priority uint16, match []byte, list actions) string {
	text := fmt.Sprintf("cookie=%#x table=0 priority=%d", cookie, priority)
	for test := range ofp.Tests(match) {
		name, value := describeTest(test)
		text += "," + name + "=" + value
	}
	var words []string
	for action := range ofp.Records([]byte(list), 2, 8) {
		words = append(words, describeAction(action))
	}
	return text + " actions=" + cmp.Or(strings.Join(words, ","), "drop")
}

var fieldNames = map[ofp.Field]string{ofp.InPort: "in_port", ofp.EthDst: "dl_dst", ofp.EthSrc: "dl_src", ofp.EthType: "dl_type", ofp.VID: "vlan_vid"}

func describeTest(test ofp.Test) (name, value string) {
	spell := func(octets []byte) string {
		switch test.Field {
		case ofp.InPort:
			return fmt.Sprint(ofp.Number(octets))
		case ofp.EthDst, ofp.EthSrc:
			return fabric.MAC(ofp.Number(octets)).String()
		}
		return fmt.Sprintf("%#x", octets)
	}
	value = spell(test.Value)
	if len(test.Mask) > 0 {
		value += "/" + spell(test.Mask)
	}
	return cmp.Or(fieldNames[test.Field], fmt.Sprintf("field_%x_%d", test.Class, test.Number)), value
}

func describeAction(b []byte) string {
	switch {
	case len(b) < 8:
	case string(b) == string(toAgent):
		return "controller"
	case string(b) == string(ofp.Output(ofp.PortIn)):
		return "in_port"
	case wire.Uint16(b) == ofp.ActionOutput:
		return fmt.Sprintf("output:%d", wire.Uint32(b[4:]))
	case wire.Uint16(b) == ofp.ActionPushVLAN:
		return fmt.Sprintf("push_vlan:%#x", b[4:6])
	case wire.Uint16(b) == ofp.ActionPopVLAN:
		return "pop_vlan"
	case wire.Uint16(b) == ofp.ActionSetField:
		for test := range ofp.Tests(ofp.Match(b[4:min(len(b), 8+int(b[7]))]...)) {
			name, value := describeTest(test)
			return "set_field:" + value + "->" + name
		}
	}
	return fmt.Sprintf("unknown:%#x", b)
}
