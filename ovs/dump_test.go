package ovs

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestDumpTellsEachKindOfDifference(t *testing.T) {
	b, _ := newBridge(t)
	rules := append(routes(6), toPort(50, 1, 1))
	install(t, b, rules...)
	at := func(peer int) string {
		return fmt.Sprintf("table=104,priority=300,reg0=1,dl_dst=00:00:00:00:00:%02x", peer)
	}
	cookie := func(peer int) string { return fmt.Sprintf("cookie=%#x,", newFlowSet(nil).add(rules[peer])) }
	// Each is known by a word of its text.
	want := map[string]inspect.State{}
	for _, change := range []struct {
		command, word string
		state         inspect.State
	}{
		{"--strict del-flows br0 " + at(1), "dl_dst=00:00:00:00:00:01", inspect.Missing},
		{"--strict mod-flows br0 " + at(2) + ",actions=output:92", "output:92", inspect.Altered},
		{"add-flow br0 " + at(3) + ",actions=output:93", "output:93", inspect.Altered},
		{"add-flow br0 " + cookie(4) + at(4) + ",hard_timeout=999,actions=set_field:00:00:00:00:04:00->eth_dst,output:1", "hard_timeout=999", inspect.Altered},
		{"add-flow br0 " + cookie(5) + "table=104,actions=output:95", "output:95", inspect.Extra},
		{"add-flow br0 table=104,priority=9,actions=output:96", "output:96", inspect.Intruding},
		{"add-flow br0 priority=51,in_port=1,actions=output:97", "output:97", inspect.Intruding},
		{"add-flow br0 priority=51,in_port=2,actions=output:98", "output:98", inspect.Foreign},
		{"add-flow br0 priority=49,actions=output:99", "output:99", inspect.Foreign},
		{"add-flow br0 table=7,actions=output:90", "output:90", inspect.Foreign},
	} {
		tool(t, b, "ovs-ofctl -O OpenFlow15 "+change.command)
		want[change.word] = change.state
	}
	entries, err := b.Dump(t.Context(), []Port{{Number: 1}}, rules)
	testenv.Check(t, err)
	got, fine := map[string]inspect.State{}, 0
	for _, entry := range entries {
		if entry.State == inspect.OK {
			fine++
			continue
		}
		for word := range want {
			if strings.Contains(entry.Found+entry.Planned, word) {
				got[word] = entry.State
			}
		}
	}
	if !maps.Equal(got, want) || fine != 3 || len(entries) != fine+len(want) {
		t.Errorf("got %v, want %v, of %+v", got, want, entries)
	}
}

// The cookie stays the same, so only the text tells a drop that an earlier version has installed.
func TestANewProcessMendsFlowsUnderTheirCookies(t *testing.T) {
	b, _ := newBridge(t)
	rule := flow.Rule{Table: flow.TableRoute, Actions: []flow.Action{flow.Drop(flow.UnknownLabel)}}
	tool(t, b, fmt.Sprintf("ovs-ofctl add-flow br0 cookie=%#x,%s", newFlowSet(nil).add(rule), rule))
	k := b.Keep(t.Context())
	testenv.Check(t, k.Install(t.Context(), nil, []flow.Rule{rule}))
	if entries, err := b.Dump(t.Context(), nil, []flow.Rule{rule}); err != nil || len(entries) != 1 || entries[0].State != inspect.OK || k.Repairs() != nil {
		t.Errorf("%+v, %v", entries, err)
	}
}
