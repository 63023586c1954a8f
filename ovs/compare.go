package ovs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// printedFlow is one line of ovs-ofctl's.
type printedFlow struct {
	slot
	cookie  uint64
	packets *uint64
	// rest is the timeouts, if there are any, and the actions.
	rest string
}

// slot is what a bridge tells its flows apart by. The match has the priority, unless that is the default.
type slot struct {
	table flow.Table
	match string
}

func (f printedFlow) own() bool { return ofp.Own(f.cookie) }

func (f printedFlow) String() string {
	return fmt.Sprintf("cookie=%#x table=%d %s", f.cookie, f.table, strings.TrimSpace(f.match+" "+f.rest))
}

// number returns the value of one of the match's fields, or otherwise.
func (s slot) number(name string, otherwise int) int {
	for field := range strings.SplitSeq(s.match, ",") {
		if value, found := strings.CutPrefix(field, name+"="); found {
			n, _ := strconv.Atoi(value) // a port with a name, such as LOCAL, is none of tinyfib's
			return n
		}
	}
	return otherwise
}

func (s slot) priority() int { return s.number("priority", 1<<15) }

// parseFlow reads a line of dump-flows or of diff-flows, which print the same parts in different orders.
func parseFlow(line string) (f printedFlow, ok bool) {
	head, actions, ok := strings.Cut(strings.TrimSpace(line), "actions=")
	for word := range strings.FieldsSeq(head) {
		name, value, _ := strings.Cut(strings.TrimSuffix(word, ","), "=")
		switch number, _ := strconv.ParseUint(value, 0, 64); name {
		case "cookie":
			f.cookie = number
		case "table":
			f.table = flow.Table(number)
		case "n_packets":
			f.packets = &number
		case "idle_timeout", "hard_timeout", "importance":
			f.rest += name + "=" + value + " "
		case "duration", "n_bytes", "idle_age", "hard_age", "send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts":
		default:
			f.match = word
		}
	}
	f.rest += "actions=" + actions
	return f, ok
}

func (s slot) compare(other slot) int {
	return cmp.Or(cmp.Compare(s.table, other.table), cmp.Compare(other.priority(), s.priority()), cmp.Compare(s.match, other.match))
}

// difference is the flows that only a bridge has, whoever owns them, and those that it lacks. An altered one is in both.
type difference struct {
	surplus, lacking map[slot]printedFlow
}

// compare leaves the work to ovs-ofctl, as only that knows which spellings of a flow are the same.
func (b Bridge) compare(ctx context.Context, flows flowSet) (difference, error) {
	var text bytes.Buffer
	for cookie, rule := range flows.rules {
		fmt.Fprintln(&text, flowText(cookie, rule))
	}
	out, err := b.ofctl(ctx, text.Bytes(), "diff-flows", "/proc/self/fd/0") // it takes no "-", and not every /dev has stdin
	const differs = 2
	if exit, ended := errors.AsType[*exec.ExitError](err); err != nil && (!ended || exit.ExitCode() != differs) {
		return difference{}, err
	}
	d := difference{map[slot]printedFlow{}, map[slot]printedFlow{}}
	for line := range strings.Lines(string(out)) {
		if f, ok := parseFlow(line[1:]); ok && line[0] == '-' {
			d.surplus[f.slot] = f
		} else if ok {
			d.lacking[f.slot] = f
		}
	}
	// It takes nw_frag=not_later in a file for another match than the same on a bridge.
	for at, f := range d.lacking {
		if d.surplus[at] == f {
			delete(d.surplus, at)
			delete(d.lacking, at)
		}
	}
	return d, nil
}

// audit returns the cookies whose flows need only be added again, which keeps their counts, and taints those
// that are on a flow in another place.
func (d difference) audit(tainted map[uint64]bool) (altered map[uint64]bool) {
	for at, f := range d.surplus {
		if f.own() && d.lacking[at].cookie != f.cookie {
			tainted[f.cookie] = true
		}
	}
	altered = map[uint64]bool{}
	for _, f := range d.lacking {
		altered[f.cookie] = true
	}
	return altered
}

// damage describes what others have done to the flows, from the cookies that are absent and from texts, if
// those were compared. Cookies that come or go as planned are none.
func (f flowSet) damage(texts difference, absent, planned []uint64) (entries []inspect.Entry) {
	explained := map[uint64]bool{}
	for _, cookie := range planned {
		explained[cookie] = true
	}
	for _, at := range slices.SortedFunc(maps.Keys(texts.surplus), slot.compare) {
		found := texts.surplus[at]
		switch want, wanted := texts.lacking[at]; {
		case wanted && !explained[want.cookie]:
			explained[want.cookie] = true
			entries = append(entries, inspect.Entry{Part: inspect.Flows, State: inspect.Altered, Found: found.String(), Planned: want.String()})
		case !wanted && found.own() && !explained[found.cookie]:
			entries = append(entries, inspect.Entry{Part: inspect.Flows, State: inspect.Extra, Found: found.String()})
		}
	}
	missing := slices.DeleteFunc(slices.Sorted(slices.Values(absent)), func(cookie uint64) bool { return explained[cookie] })
	if len(missing) > 1 && len(absent) == len(f.rules) {
		return append(entries, inspect.Entry{Part: inspect.Flows, State: inspect.Missing, Planned: fmt.Sprintf("all %d flows", len(missing))})
	}
	for _, cookie := range missing {
		entries = append(entries, inspect.Entry{Part: inspect.Flows, State: inspect.Missing, Planned: flowText(cookie, f.rules[cookie])})
	}
	return entries
}
