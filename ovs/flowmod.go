package ovs

import (
	"errors"
	"fmt"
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

// flowText returns a rule as ovs-ofctl reads it.
func flowText(cookie uint64, rule flow.Rule) string {
	text, why := fmt.Sprintf("cookie=%#x,%s", cookie, rule), dropReason(rule)
	if why == flow.NotDropped {
		return text
	}
	text = strings.TrimSuffix(text, "drop")
	if rule.Counter != 0 {
		text += fmt.Sprintf("set_field:%#x->metadata,", rule.Counter)
	}
	return text + fmt.Sprintf("set_field:%d->reg%d,resubmit(,%d)", why, reasonRegister, dropTable)
}

func encodeDelete(cookie uint64) ofp.Message {
	return ofp.Change{Command: ofp.Delete, Table: ofp.AllTables, Cookie: cookie, CookieMask: 1<<64 - 1, Match: ofp.Match()}.Message()
}

// encodeAdd adds the flow that [flowText] describes.
func encodeAdd(cookie uint64, rule flow.Rule) (ofp.Message, error) {
	match, badMatch := encodeMatch(rule.Match)
	instructions, badActions := encodeInstructions(rule)
	if err := errors.Join(badMatch, badActions); err != nil {
		return ofp.Message{}, fmt.Errorf("cannot install the rule for %q in table %d: %w", rule.Match, rule.Table, err)
	}
	return ofp.Change{Table: rule.Table, Priority: rule.Priority, Cookie: cookie, Match: match, Instructions: instructions}.Message(), nil
}
