package openflow

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

func compile(t *testing.T, rules ...flow.Rule) Table {
	t.Helper()
	table, err := Compile(rules)
	testenv.Check(t, err)
	return table
}

func pairRule(priority int, src, srcMask, dst, dstMask uint64, port fabric.Port) flow.Rule {
	return flow.Rule{
		Priority: uint16(priority), Actions: []flow.Action{flow.Output(port)},
		Match: flow.All(flow.Masked(flow.EthSrc, src, srcMask), flow.Masked(flow.EthDst, dst, dstMask)),
	}
}

// allPairs returns a frame for each pair of addresses below n.
func allPairs(n fabric.MAC) (all [][]byte) {
	for i := range n * n {
		all = append(all, frames.Plain(i/n, i%n))
	}
	return all
}

func verdict(in *flow.Interpreter, frame []byte) fabric.Port {
	if sent := in.Run(9999, frame).Sent; len(sent) > 0 {
		return sent[0].Port
	}
	return 0
}

// replay takes a change through a model of a switch, which carries out each batch in a random order and breaks ties
// at random. It checks every frame after every step, and returns how many rules were deleted early.
func replay(t *testing.T, random *rand.Rand, from, to []flow.Rule, room int, traffic [][]byte) (early int) {
	t.Helper()
	bySlot := func(rules []flow.Rule) map[slot]flow.Rule {
		all := map[slot]flow.Rule{}
		for _, rule := range rules {
			m, _ := newMatch(rule.Match)
			all[slot{rule.Priority, m}] = rule
		}
		return all
	}
	held, wanted, table := bySlot(from), bySlot(to), compile(t, from...).entries
	before, after, excused := flow.NewInterpreter(from), flow.NewInterpreter(to), make([]bool, len(traffic))
	steps := order(table, compile(t, to...).entries, room)
	for _, batch := range batches(steps) {
		random.Shuffle(len(batch), func(i, j int) { batch[i], batch[j] = batch[j], batch[i] })
		for _, s := range batch {
			if _, there := held[s.slot]; there == (s.command == ofp.Add) {
				t.Fatalf("step %+v does not suit the table", s)
			}
			concerned := wanted[s.slot]
			if s.command == ofp.DeleteStrict {
				concerned = held[s.slot]
				delete(held, s.slot)
				delete(table, s.slot)
			} else {
				held[s.slot], table[s.slot] = concerned, s.actions
			}
			if len(held) > room {
				t.Fatalf("%d rules in a table of %d", len(held), room)
			}
			if s.early {
				early++
			}
			var rules []flow.Rule
			for _, at := range slices.SortedFunc(maps.Keys(held), highestFirst) {
				rules = append(rules, held[at])
			}
			random.Shuffle(len(rules), func(i, j int) { rules[i], rules[j] = rules[j], rules[i] })
			now, only := flow.NewInterpreter(rules), flow.NewInterpreter([]flow.Rule{concerned})
			for i, frame := range traffic {
				excused[i] = excused[i] || s.early && verdict(only, frame) != 0
				if excused[i] {
					continue
				}
				if got := verdict(now, frame); got != verdict(before, frame) && got != verdict(after, frame) {
					t.Fatalf("after command %d on %s, frame %x goes to %d, not %d or %d", s.command, concerned, frame[:12], got, verdict(before, frame), verdict(after, frame))
				}
			}
		}
	}
	if !maps.Equal(table, compile(t, to...).entries) {
		t.Fatal("the steps do not lead to the new table")
	}
	if union := len(bySlot(slices.Concat(from, to))); early > 0 && union <= room {
		t.Fatalf("%d rules were deleted early, with room for both tables", early)
	}
	return early
}

func TestEveryFrameMeetsTheOldTableOrTheNew(t *testing.T) {
	traffic := allPairs(8)
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		fresh := func() flow.Rule {
			return pairRule(0, random.Uint64(), random.Uint64N(8), random.Uint64(), random.Uint64N(8), fabric.Port(1+random.IntN(4)))
		}
		var from, to []flow.Rule
		for range random.IntN(14) {
			rule := fresh()
			from = append(from, rule)
			switch random.IntN(6) {
			case 0:
			case 1:
				to = append(to, fresh())
			case 2:
				to = append(to, fresh(), rule)
			case 3:
				rule.Actions = fresh().Actions
				fallthrough
			default:
				to = append(to, rule)
			}
		}
		for _, rules := range [][]flow.Rule{from, to} {
			for i := range rules {
				rules[i].Priority = uint16(i)
			}
		}
		for _, spare := range []int{0, 1, 3, 100} {
			t.Run(fmt.Sprint(seed, "+", spare), func(t *testing.T) { replay(t, random, from, to, max(len(from), len(to))+spare, traffic) })
		}
	}
}

func TestOneSpareSlotIsEnoughToShiftPriorities(t *testing.T) {
	// Each rule overlaps all the others, and has another port than its neighbours.
	nested := func(lowest int) (rules []flow.Rule) {
		for i := range 8 {
			rules = append(rules, pairRule(lowest+i, 0, 1<<(i/2)-1, 0, 1<<((i+1)/2)-1, fabric.Port(1+i)))
		}
		return rules
	}
	for _, shift := range []int{-20, -3, -1, 1, 3, 20} {
		if early := replay(t, rand.New(rand.NewPCG(1, 0)), nested(50), nested(50+shift), 9, allPairs(16)); early > 0 {
			t.Errorf("a shift by %d deletes %d rules early", shift, early)
		}
	}
}

// The tables are those that a planner gives the switches while flows come and go.
func TestWildcardRecompression(t *testing.T) {
	const size = 8
	f, _, err := topology.Load("fattree:k=4")
	testenv.Check(t, err)
	var hosts []fabric.NodeID
	for id, node := range f.Nodes {
		if node.Role == fabric.Switch {
			f.Nodes[id].TableSize = size
		} else {
			hosts = append(hosts, fabric.NodeID(id))
		}
	}
	p, err := plan.Compile(t.Context(), f, plan.Options{PlanOptions: &api.PlanOptions{Scheme: string(plan.Wildcard)}})
	testenv.Check(t, err)
	live, random := p.GoLive(), rand.New(rand.NewPCG(1, 0))
	var traffic [][]byte
	for src := range uint64(len(hosts)) {
		for dst := range uint64(len(hosts)) {
			traffic = append(traffic, frames.Plain(level0.Label(src, 0), level0.Label(dst, 0)))
		}
	}
	tables, routed := map[fabric.NodeID][]flow.Rule{}, map[perflow.Pair]bool{}
	recompressions, shifts, early := 0, 0, map[int]int{}
	for range 600 {
		pair := perflow.Pair{Src: hosts[random.IntN(len(hosts))], Dst: hosts[random.IntN(len(hosts))]}
		if routed[pair] {
			live.Remove(pair)
			routed[pair] = false
		} else if pair.Src != pair.Dst {
			routed[pair] = live.Add(pair, func(fabric.NodeID) bool { return false }) == nil
		}
		changes, err := live.Changes()
		testenv.Check(t, err)
		for _, node := range slices.Sorted(maps.Keys(changes)) {
			from, to := tables[node], changes[node].Rules
			tables[node] = to
			if len(to) < len(from)-1 {
				recompressions++
			}
			if slices.ContainsFunc(from, func(old flow.Rule) bool {
				return slices.ContainsFunc(to, func(r flow.Rule) bool { return r.Priority != old.Priority && slices.Equal(r.Match, old.Match) })
			}) {
				shifts++
			}
			// One slot is for broadcast.
			for _, spare := range []int{0, 1, size} {
				early[spare] += replay(t, random, from, to, size-1+spare, traffic)
			}
		}
	}
	t.Logf("%d recompressions, %d shifts of priority; rules deleted early, by spare slots: %v", recompressions, shifts, early)
	if recompressions == 0 || shifts == 0 || early[0] > recompressions/2 || early[1] > 0 {
		t.Error("want recompressions and shifts, which seldom cost a rule in a full table, and none with a spare slot")
	}
}
