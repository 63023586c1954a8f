package ovs

import (
	"context"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// Dump reads all flows back from the bridge, and compares them with the rules that it should have for some ports.
func (b Bridge) Dump(ctx context.Context, ports []Port, rules []flow.Rule) ([]inspect.Entry, error) {
	planned := newFlowSet(rules)
	d, err := b.compare(ctx, planned)
	if err != nil {
		return nil, err
	}
	surplus, lacking := d.surplus, d.lacking
	out, err := b.ofctl(ctx, nil, "dump-flows")
	if err != nil {
		return nil, err
	}
	// A flow that has changed between the two readings is shown as the first found it.
	found := maps.Clone(surplus)
	for line := range strings.Lines(string(out)) {
		f, ok := parseFlow(line)
		if first, differs := surplus[f.slot]; ok && differs {
			first.packets = f.packets
			found[f.slot] = first
		} else if _, absent := lacking[f.slot]; ok && !absent {
			found[f.slot] = f
		}
	}
	slots := slices.Collect(maps.Keys(found))
	for at := range lacking {
		if _, listed := found[at]; !listed {
			slots = append(slots, at)
		}
	}
	slices.SortFunc(slots, slot.compare)
	intrudes := intrusion(ports, rules)
	var entries []inspect.Entry
	for _, at := range slots {
		f, there := found[at]
		want, wanted := lacking[at]
		_, unplanned := surplus[at]
		entry := inspect.Entry{Part: inspect.Flows, State: inspect.OK, Found: f.String(), Packets: f.packets}
		switch {
		case !there:
			entry.State, entry.Found, entry.Planned, f = inspect.Missing, "", want.String(), want
		case wanted:
			entry.State, entry.Planned, f = inspect.Altered, want.String(), want
		case f.own() && unplanned:
			entry.State, f = inspect.Extra, printedFlow{}
		case f.own():
		case f.cookie == tapCookie && (f.table == dropTable || f.table == missTable) && strings.Contains(f.rest, "hard_timeout"):
			entry.Note = "for tinyfib monitor"
		case intrudes(at):
			entry.State = inspect.Intruding
		default:
			entry.State = inspect.Foreign
		}
		if rule, known := planned.rules[f.cookie]; known {
			entry.Counter = rule.Counter
			if dropReason(rule) != flow.NotDropped {
				entry.Note = "drop: " + dropReason(rule).String()
			}
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

// intrusion returns a test of whether another owner's flow is in the way of frames from some ports.
func intrusion(ports []Port, rules []flow.Rule) func(slot) bool {
	lowest := math.MaxInt
	for _, rule := range rules {
		if rule.Table == flow.TableForward {
			lowest = min(lowest, int(rule.Priority))
		}
	}
	return func(s slot) bool {
		if s.table != flow.TableForward {
			return s.table.Declared() || s.table == dropTable
		}
		const anyPort = -1
		in := s.number("in_port", anyPort)
		return s.priority() > lowest && (in == anyPort || slices.ContainsFunc(ports, func(port Port) bool { return int(port.Number) == in }))
	}
}
