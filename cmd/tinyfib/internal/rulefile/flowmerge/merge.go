// Package flowmerge compresses the flows of a dump that match an exact source and destination.
//
// New wildcards go below every flow that overlaps them, and above the table-miss flow. So a packet
// that matched any flow but the table-miss one meets the same actions as before.
package flowmerge

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Reason says why a flow was kept out of merging.
type Reason string

const (
	notPair     Reason = "no exact source and destination"
	hasSettings Reason = "a timeout, an importance or a flag"
	ownActions  Reason = "a conjunction or fin_timeout action"
	overlapped  Reason = "a flow of the same or a lower priority overlaps"
	noRoom      Reason = "no free priority above the table-miss flow"
	noSaving    Reason = "too few flows share the table, cookie, other fields and actions"
	tooMany     Reason = "past the limit on checks for overlap"
)

// maxChecks bounds the comparisons of flows, which can grow with the groups times a table's size.
const maxChecks = 20_000_000

// Kept counts the flows that stayed as they were for one reason.
type Kept struct {
	Reason    Reason `json:"reason"`
	Flows     int    `json:"flows"`
	FirstLine int    `json:"first_line"`
}

// Result is a compressed dump.
type Result struct {
	// Flows are by table, and then in priority order.
	Flows  []flowdump.Flow
	Before int
	// Bound is the fewest flows that compressing the same groups could leave.
	Bound int
	Kept  []Kept
}

// Write writes the flows as `ovs-ofctl add-flows` reads them.
func (r *Result) Write(w io.Writer) error {
	out := bufio.NewWriter(w)
	for _, flow := range r.Flows {
		fmt.Fprintln(out, flow)
	}
	return out.Flush()
}

// item is a flow on its way through.
type item struct {
	flowdump.Flow
	pattern flowdump.Pattern
	// src and dst are set in a flow that joined a group.
	src, dst flowdump.Test
	kept     Reason
	merged   bool
}

// Dump is a file's flows, by table.
type Dump struct {
	file   *userfile.File
	tables []*table
}

// Read reads a dump, and refuses one that gives one match two lists of actions.
func Read(f *userfile.File) (*Dump, error) {
	flows, err := flowdump.Read(f)
	if err != nil {
		return nil, err
	}
	tables, err := tablesOf(f, flows)
	return &Dump{file: f, tables: tables}, err
}

// Merge compresses the dump, and uses it up.
func (d *Dump) Merge(ctx context.Context, opt compress.Options) (Result, error) {
	var result Result
	var groups []*group
	for _, t := range d.tables {
		result.Before += len(t.items)
		groups = append(groups, t.groups()...)
	}
	// Of groups that overlap only the first can merge freely, so the largest goes first.
	slices.SortStableFunc(groups, func(a, b *group) int { return cmp.Compare(len(b.members), len(a.members)) })
	checks, gap, members := maxChecks, 0, 0
	for _, g := range groups {
		members += len(g.members)
	}
	for _, g := range groups {
		left, err := g.merge(ctx, share(opt, len(g.members), members), &checks)
		if err != nil {
			return Result{}, d.file.Errorf(g.members[0].Line, "%w", err)
		}
		gap += left
	}
	for _, t := range d.tables {
		result.collect(t)
	}
	result.Bound = len(result.Flows) - gap
	return result, nil
}

// share splits the effort and the time, so that many groups take little longer than a few.
func share(opt compress.Options, members, all int) compress.Options {
	const fullEfforts = 8
	part := float64(members) / float64(all)
	opt.Effort = cmp.Or(opt.Effort, 1) * min(1, fullEfforts*part)
	opt.TimeLimit = max(time.Millisecond, time.Duration(part*float64(opt.TimeLimit)))
	return opt
}

func tablesOf(f *userfile.File, flows []flowdump.Flow) (tables []*table, err error) {
	type identity struct {
		table, match string
		priority     int
	}
	named, seen := map[string]*table{}, make(map[identity]*item, len(flows))
	var repeats []int
	for _, flow := range flows {
		it := &item{Flow: flow, pattern: flow.Match.Pattern()}
		id := identity{table: flow.Table, match: it.pattern.Key(), priority: flow.Priority}
		if earlier := seen[id]; earlier != nil {
			if earlier.Actions != flow.Actions {
				return nil, f.Errorf(flow.Line, "the flow has actions=%.60s, but line %d has actions=%.60s for the same table, priority and match: remove one",
					flow.Actions, earlier.Line, earlier.Actions)
			}
			// As in a switch, the later one's cookie and timeouts count.
			earlier.Cookie, earlier.Settings = flow.Cookie, flow.Settings
			repeats = append(repeats, flow.Line)
			continue
		}
		seen[id] = it
		if named[flow.Table] == nil {
			named[flow.Table] = &table{byField: map[string]map[flowdump.Test][]*item{}}
			tables = append(tables, named[flow.Table])
		}
		named[flow.Table].add(it)
	}
	if len(repeats) > 0 {
		f.Warnf(repeats[0], "repeated flows count once: %d, from this line on", len(repeats))
	}
	return tables, nil
}

// obstacle says what ties a flow's effect to its being a flow of its own. An exception that expired
// would leave its pair to a wildcard with other actions.
func (it *item) obstacle() Reason {
	switch actions := strings.ToLower(it.Actions); {
	case len(it.Settings) > 0:
		return hasSettings
	case strings.Contains(actions, "conjunction(") || strings.Contains(actions, "fin_timeout("):
		return ownActions
	}
	return ""
}

func (r *Result) collect(t *table) {
	first := len(r.Flows)
	for _, it := range t.items {
		if !it.merged {
			r.Flows = append(r.Flows, it.Flow)
		}
		if it.kept == "" {
			continue
		}
		at := slices.IndexFunc(r.Kept, func(k Kept) bool { return k.Reason == it.kept })
		if at < 0 {
			at = len(r.Kept)
			r.Kept = append(r.Kept, Kept{Reason: it.kept, FirstLine: it.Line})
		}
		r.Kept[at].Flows++
		r.Kept[at].FirstLine = min(r.Kept[at].FirstLine, it.Line)
	}
	slices.SortStableFunc(r.Flows[first:], func(a, b flowdump.Flow) int { return cmp.Compare(b.Priority, a.Priority) })
}
