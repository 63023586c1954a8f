package flowmerge

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

func merged(t rapid.TB, text string, method compress.Method) Result {
	t.Helper()
	dump, err := Read(&userfile.File{Text: text})
	if err != nil {
		t.Fatal(err)
	}
	result, err := dump.Merge(context.Background(), compress.Options{Method: method, Effort: 0.01})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func (r *Result) text() string {
	var text strings.Builder
	_ = r.Write(&text)
	return text.String()
}

// verdicts returns the actions of the highest flows that match, judging by the text alone. A packet
// is the fields that it would match.
func verdicts(flows []flowdump.Flow, packet []string) (actions []string, missed bool) {
	top, found := -1, map[string]bool{}
	missed = true
	for _, flow := range flows {
		if flow.Priority < top || slices.ContainsFunc(flow.Match, func(f flowdump.Field) bool { return !slices.Contains(packet, f.String()) }) {
			continue
		}
		if flow.Priority > top {
			top, found, missed = flow.Priority, map[string]bool{}, true
		}
		found[flow.Actions], missed = true, missed && len(flow.Match) == 0
	}
	return slices.Sorted(maps.Keys(found)), missed
}

const hosts = 5

func dumps(t *rapid.T) string {
	flows := map[string]string{}
	add := func(priority int, match, extra string) {
		flows[fmt.Sprintf("priority=%d%s", priority, match)] = fmt.Sprintf("%s actions=output:%d", extra, rapid.IntRange(1, 3).Draw(t, "port"))
	}
	priorities := rapid.SampledFrom([]int{0, 1, 2, 3, 5, 9, 10, 65535})
	for range rapid.IntRange(1, 3).Draw(t, "groups") {
		shared := rapid.SampledFrom([]string{",ip", ",ip,in_port=1", ",ip,in_port=2"}).Draw(t, "shared")
		priority := priorities.Draw(t, "priority")
		for pair := range hosts * hosts {
			match := fmt.Sprintf("%s,nw_src=10.0.0.%d,nw_dst=10.0.0.%d", shared, pair/hosts, pair%hosts)
			switch rapid.IntRange(0, 19).Draw(t, "kind") {
			case 10, 11, 12, 13:
			case 14:
				add(priority, match, ",cookie=7")
			case 15:
				add(priority, match, ",idle_timeout=7")
			case 16:
				add(priorities.Draw(t, "own priority"), match, "")
			default:
				add(priority, match, "")
			}
		}
	}
	others := []string{"", ",ip,nw_dst=10.0.0.1", ",ip,nw_src=10.0.0.2/31", ",arp", ",ip,in_port=1,nw_src=10.0.0.0", ",in_port=2", ",ip"}
	for _, match := range rapid.SliceOfN(rapid.SampledFrom(others), 0, 3).Draw(t, "others") {
		add(priorities.Draw(t, "other priority"), match, "")
	}
	text := "NXST_FLOW reply (xid=0x4):\n"
	for _, flow := range slices.Sorted(maps.Keys(flows)) {
		text += flow + flows[flow] + "\n"
	}
	return text
}

func TestOnlyPacketsThatMissedChangeCourse(t *testing.T) {
	const runs = 300
	shrunk := 0
	for seed := range runs {
		text := rapid.Custom(dumps).Example(seed)
		before, err := flowdump.Read(&userfile.File{Text: text})
		if err != nil {
			t.Fatal(err)
		}
		result := merged(t, text, []compress.Method{compress.Direction, compress.Greedy, compress.Best}[seed%3])
		after, err := flowdump.Read(&userfile.File{Text: result.text()})
		if err != nil || len(after) > len(before) {
			t.Fatalf("%s\nbecame\n%s\n%v", text, result.text(), err)
		}
		if len(after) < len(before) {
			shrunk++
		}
		for n := range 3 * (hosts + 1) * (hosts + 1) {
			port, src, dst := n%3+1, n/3%(hosts+1), n/3/(hosts+1)
			packet := strings.Fields(fmt.Sprintf("ip in_port=%d nw_src=10.0.0.%d nw_src=10.0.0.%d/31 nw_dst=10.0.0.%d", port, src, src&^1, dst))
			want, missed := verdicts(before, packet)
			if got, _ := verdicts(after, packet); !missed && !slices.Equal(got, want) {
				t.Fatalf("%s gets %s, not %s, once\n%s\nhas become\n%s", packet, got, want, text, result.text())
			}
		}
	}
	if shrunk < runs/2 {
		t.Errorf("only %d of %d dumps shrank", shrunk, runs)
	}
}

func TestReasons(t *testing.T) {
	const pairs = "priority=2,ip,nw_src=10.0.0.1,nw_dst=10.0.0.2 actions=output:1\npriority=2,ip,nw_src=10.0.0.1,nw_dst=10.0.0.3 actions=output:1\n"
	for text, want := range map[string]Reason{
		pairs + "priority=1,ip actions=drop":                           overlapped,
		pairs + "priority=0,hard_timeout=5 actions=drop":               overlapped,
		pairs + "priority=2 actions=drop":                              noRoom,
		strings.ReplaceAll(pairs, ",ip", ""):                           notPair,
		strings.ReplaceAll(pairs, ",ip", ",ip,send_flow_rem"):          hasSettings,
		strings.ReplaceAll(pairs, "output:1", "conjunction(1,1/2)"):    ownActions,
		"cookie=1," + pairs:                                            noSaving,
		pairs + "priority=1 actions=drop\npriority=1,tcp actions=drop": overlapped,
	} {
		if result := merged(t, text, compress.Best); len(result.Flows) != result.Before || result.Kept[0] != (Kept{want, result.Kept[0].Flows, 1}) {
			t.Errorf("%s\ngave %+v, want %q", text, result, want)
		}
	}
	dump, err := Read(&userfile.File{Text: pairs})
	if err != nil {
		t.Fatal(err)
	}
	g, checks := dump.tables[0].groups()[0], 1
	if _, err := g.merge(t.Context(), compress.Options{}, &checks); err != nil || g.members[1].kept != tooMany || len(g.table.items) != 2 {
		t.Errorf("past the limit, a flow is %+v: %v", g.members[1], err)
	}
}
