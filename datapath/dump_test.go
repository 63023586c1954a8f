package datapath

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

var threeDevices = map[fabric.Port]Device{1: {Index: 11}, 2: {Index: 12, Direct: true}, 3: {Index: 13}}

// anyRule draws one whose match no rule of another number has, with the text of its actions.
func anyRule(t *rapid.T, table flow.Table, n int) (rule flow.Rule, actions string) {
	const all = 1<<48 - 1
	mac, port := fabric.MAC(rapid.Uint64Range(1, all).Draw(t, "mac")), fabric.Port(rapid.IntRange(1, 3).Draw(t, "port"))
	own := fabric.MAC(n) << 8
	rule = flow.Rule{Table: table, Priority: uint16(1000 - n)}
	switch table {
	case flow.TableForward:
		srcMask := rapid.SampledFrom([]fabric.MAC{all, all, 0xff0000, 0x810000000018}).Draw(t, "mask")
		rule.Match = flow.All(flow.Masked(flow.EthSrc, mac, srcMask), flow.Masked(flow.EthDst, own, 0xffff00))
	case flow.TableRoute:
		rule.Match = flow.All(flow.Is(flow.Network, rapid.IntRange(1, 1<<20).Draw(t, "network")), flow.Is(flow.EthDst, own))
	case flow.TableSpread:
		rule.Match = flow.All(flow.Is(flow.Bucket, rapid.IntRange(0, 15).Draw(t, "bucket")), flow.Is(flow.EthDst, own))
	case flow.TableResolve:
		target := flow.Is(flow.Target, n)
		rule.Match = flow.All(flow.Is(flow.Network, 7), flow.Is(flow.EthType, flow.TypeARP), flow.Is(flow.ARPOp, 1), target)
	default:
		rule.Match = flow.All(flow.Masked(flow.EthDst, own, 0xffff00))
	}
	switch rapid.IntRange(0, 4).Draw(t, "actions") {
	case 0:
		why := rapid.SampledFrom(inspect.AllReasons.Known()).Draw(t, "reason")
		rule.Actions, actions = []flow.Action{flow.Drop(why)}, "drop:"+why.String()
	case 1:
		rule.Actions, actions = []flow.Action{flow.SetEthDst(mac), flow.Output(port)}, fmt.Sprintf("set_field:%s->eth_dst,output:%d", mac, port)
	case 2:
		rule.Actions, actions = []flow.Action{flow.PushVID(uint16(n + 1)), flow.Output(port)}, fmt.Sprintf("push_vid:%d,output:%d", n+1, port)
	case 3:
		rule.Actions, actions = []flow.Action{flow.Output(1), flow.Output(2)}, "ovs"
		if rule.Table == flow.TableForward || rule.Table == flow.TableDeliver {
			actions = "output:1,output:2"
		}
	default:
		rule.Actions, actions = []flow.Action{flow.Output(1), flow.SetEthDst(mac), flow.Output(2)}, "ovs"
	}
	return rule, actions
}

func TestDecodingGivesBackTheRules(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		table := rapid.SampledFrom([]flow.Table{flow.TableForward, flow.TableRoute, flow.TableSpread, flow.TableResolve, flow.TableFlow, flow.TableDeliver}).Draw(t, "table")
		var rules []flow.Rule
		var want, got []string
		// A long table of a switch has both tuples and blocks.
		for n := range rapid.SampledFrom([]int{1, 5, 63, 150}).Draw(t, "rules") {
			rule, actions := anyRule(t, table, n)
			rules, want = append(rules, rule), append(want, rule.Match.String()+" actions="+actions)
		}
		l := newLayout(rules, threeDevices, nil, 0)
		for _, rule := range decode(l.bytes, l.settings.Level0, threeDevices) {
			// Each port may have a copy of a rule, and each table ends with one for the frames that are left.
			if words := strings.Fields(rule.key); words[0] == "table="+table.String() && strings.Contains(words[len(words)-1], ",") || strings.Contains(rule.key, " dl_dst=") {
				got = append(got, words[len(words)-1]+" actions="+rule.action)
			}
		}
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(slices.Compact(got), want) {
			t.Fatalf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	})
}

func TestDecodingSurvivesAnyDamage(t *testing.T) {
	l := newLayout(testframes.New(t, "h1").Rules, threeDevices, nil, 0)
	testenv.Property(t, func(t *rapid.T) {
		// The offsets and the sizes are at the front.
		place := rapid.OneOf(rapid.IntRange(0, sizeOf[fastpathBank]()), rapid.IntRange(0, len(l.bytes)-1))
		bank := slices.Clone(l.bytes)
		for at, bits := range rapid.MapOfN(place, rapid.ByteMin(1), 1, 40).Draw(t, "damage") {
			bank[at] ^= bits
		}
		if rules := decode(bank, true, threeDevices); len(rules) > len(bank) {
			t.Fatalf("%d bytes give %d rules", len(bank), len(rules))
		}
		if entry := compareBank(0, bank, l.bytes); entry.State != inspect.Altered {
			t.Fatalf("the damage goes unseen: %+v", entry)
		}
	})
}

func TestSnapshotShowsAndRepairUndoesChangesByHand(t *testing.T) {
	c := testframes.New(t, "h1-policy")
	b := newBench(t, TCX, c.Ports)
	b.load(c.Rules)
	summarise := func(entries []inspect.Entry) (lines []string) {
		for _, e := range inspect.Damage(entries) {
			lines = append(lines, fmt.Sprintf("%s %s %s%s", e.State, e.Part, e.Found, e.Planned))
		}
		return lines
	}
	differences := func() (lines []string) {
		testenv.Check(t, b.ns.Do(func() error {
			snapshot, err := b.fast.Snapshot(c.Rules, b.devices)
			if err == nil {
				lines = summarise(snapshot.Entries())
			}
			return err
		}))
		return lines
	}
	routes := func() (first, second, free *fastpathEntry) {
		bank := b.fast.loaded.banks.memory[b.fast.loaded.current*b.fast.loaded.room:]
		table := readAt[fastpathBank](bank, 0).Stages[fastpathStageSTAGE_ROUTE]
		for i, entries := 0, view[fastpathEntry](bank[table.Entries:])[:table.size()]; i < len(entries); i++ {
			if entries[i].Action == 0 {
				free = &entries[i]
			} else if first == nil || entries[i].Action != first.Action {
				first, second = &entries[i], first
			}
		}
		return first, second, free
	}
	for want, change := range map[string]func(first, second, free *fastpathEntry){
		"missing maps table=route hashed": func(first, _, _ *fastpathEntry) { *first = fastpathEntry{} },
		"altered maps table=route hashed": func(first, second, _ *fastpathEntry) { first.Action = second.Action },
		"extra maps table=route hashed reg0=1,dl_dst=00:00:00:00:00:09": func(first, _, free *fastpathEntry) {
			*free = fastpathEntry{Key: [3]uint64{1, 9}, Action: first.Action}
		},
		"altered maps policy: 1 of": func(_, _, _ *fastpathEntry) { b.fast.policy.image.memory[70]++ },
		"missing programs port=1 ": func(_, _, _ *fastpathEntry) {
			for _, hook := range []Hook{TCX, Clsact} {
				at := attachment{hook, b.devices[1].Index}
				if _, err := os.Stat(at.pin(b.fast.pins)); err == nil {
					testenv.Check(t, b.ns.Do(func() error { return at.detach(b.fast.pins) }))
				}
			}
		},
	} {
		if lines := differences(); lines != nil {
			t.Fatalf("an intact fast path has the differences %q", lines)
		}
		change(routes())
		shown := differences()
		var repaired []inspect.Entry
		testenv.Check(t, b.ns.Do(func() (err error) {
			repaired, err = b.fast.Repair()
			return err
		}))
		// A change to a bank also shows in its bytes.
		if len(shown) == 0 || len(shown) > 2 || !strings.HasPrefix(shown[len(shown)-1], want) || !slices.Equal(summarise(repaired), shown) || differences() != nil {
			t.Errorf("want %q: shown are %q, repaired %q, and left %q", want, shown, summarise(repaired), differences())
		}
	}
}
