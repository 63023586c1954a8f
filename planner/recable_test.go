package planner

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/topology"
)

const floodSwitches = 6

// recabled has the same cables on the same ports every time, but only some of them, and in any order.
func recabled(random *rand.Rand) string {
	var links []string
	for i := range floodSwitches {
		for j := range i {
			if j == i-1 || random.IntN(2) == 0 {
				links = append(links, fmt.Sprintf("[s%d:%d, s%d:%d]", i, j+1, j, i+1))
			}
		}
	}
	random.Shuffle(len(links), func(i, j int) { links[i], links[j] = links[j], links[i] })
	return fmt.Sprintf("version: 1\nswitches: [s0, s1, s2, s3, s4, s5]\nlinks: [%s]\n", strings.Join(links, ", "))
}

// floodsTo lists the switches to which one copies a broadcast, and cabledTo those from which it takes any.
func floodsTo(a *applied, name string) (to, cabledTo []int) {
	pipeline, _ := a.pipeline(name, endpointStatus{})
	id, _ := a.node(name)
	for _, action := range pipeline.Rules[slices.IndexFunc(pipeline.Rules, level0.IsFloodRule)].Actions {
		if plug := a.plugs.At(id, fabric.Port(action.Arg)); action.Op == flow.OpOutput && plug != nil && a.hosts.IsSwitch(plug.Far.Node) {
			to = append(to, int(action.Arg)-1)
		}
	}
	for _, plug := range a.plugs[id] {
		if a.Fabric.Nodes[plug.Far.Node].Role == fabric.Switch {
			cabledTo = append(cabledTo, int(plug.Near.Port)-1)
		}
	}
	return to, cabledTo
}

func TestRecabledSwitchesTakeNoneOfTheOldLabels(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ring = "version: 1\nswitches: [a, b, c, d]\nlinks: [[a, b], [b, c], [c, d], [d, a]%s]\n"
		r := newRig(t, &memory{store.State{}})
		var before []flow.Rule
		for i, step := range []struct {
			file    string
			overlap bool
		}{{fmt.Sprintf(ring, ""), false}, {fmt.Sprintf(ring, "") + "table_size: 9\n", true}, {fmt.Sprintf(ring, ", [a, c]"), false}} {
			r.applyFile(step.file, nil)
			r.comeToRest()
			r.deliver("a")
			now, overlap := slices.DeleteFunc(slices.Clone(r.held["a"].Rules), level0.IsFloodRule), false
			for _, old := range before {
				for _, rule := range now {
					x, _ := old.Match.Find(flow.EthDst)
					y, _ := rule.Match.Find(flow.EthDst)
					overlap = overlap || (x.Value.Lo^y.Value.Lo)&x.Mask.Lo&y.Mask.Lo == 0
				}
			}
			before = now
			if overlap != step.overlap {
				t.Errorf("step %d: some label matches both an old rule and a new one: %t", i, overlap)
			}
		}
	})
}

func TestANewSchemeWaitsUntilTheOldOneIsGone(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	_, err := p.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: withB, Options: &api.PlanOptions{Scheme: "wildcard"}}))
	testenv.Check(t, err)
	s1, h1 := p.connect("s1"), p.connect("h1")
	s1.until(1)
	h1.until(1)
	testenv.Check(t, p.apply(withB))
	s1.until(2)
	if slices.ContainsFunc(s1.pipeline.Rules, level0.IsSchemeRule) {
		t.Errorf("s1 has labels beside h1's old scheme: %v", s1.rules())
	}
	s1.report(2)
	h1.report(2)
	s1.until(3)
	if !slices.ContainsFunc(s1.pipeline.Rules, level0.IsSchemeRule) {
		t.Errorf("s1 has no labels: %v", s1.rules())
	}
}

func TestNoMixOfGenerationsFloodsInALoop(t *testing.T) {
	for seed := range uint64(testenv.Cases(20)) {
		random, s := rand.New(rand.NewPCG(seed, 1)), newServer(nil, nil)
		var to, cabledTo [floodSwitches][]int
		var copies func(from, at, hops int) int
		copies = func(from, at, hops int) int {
			if from >= 0 && !slices.Contains(cabledTo[at], from) {
				return 0
			}
			if hops > floodSwitches {
				t.Fatalf("seed %d: broadcasts loop: %v", seed, to)
			}
			count := 1
			for _, next := range to[at] {
				if next != from {
					count += copies(at, next, hops+1)
				}
			}
			return count
		}
		install := func(i int) {
			name := fmt.Sprint("s", i)
			to[i], cabledTo[i] = floodsTo(s.current.applied, name)
			s.sessions[name], s.reports[name] = &session{}, &api.Report{Generation: s.current.number}
			for source := range floodSwitches {
				copies(-1, source, 0)
			}
			closed := map[rollout.Branch]bool{}
			for _, state := range s.observeBranches(s.current.applied) {
				if state.Closed() {
					closed[state.Branch] = true
				}
			}
			if len(closed) > 0 {
				next := *s.current.applied
				next.growFrom(slices.DeleteFunc(slices.Clone(next.forest.Branches), func(b rollout.Branch) bool { return closed[b] }))
				s.current = &generation{number: s.current.number + 1, applied: &next}
				s.wholeAt, s.steppedAt = s.current.number, s.current.number
			}
		}
		for range 8 {
			f, _, err := topology.Parse("fabric", []byte(recabled(random)))
			testenv.Check(t, err)
			a, _, err := s.compile(t.Context(), f, plan.Options{}, s.current.applied.ownProgress(), false)
			testenv.Check(t, err)
			s.current = &generation{number: s.current.number + 1, applied: a}
			s.wholeAt, s.steppedAt = s.current.number, s.current.number
			for range random.IntN(12) {
				install(random.IntN(floodSwitches))
			}
		}
		for i := range 10 * floodSwitches {
			install(i % floodSwitches)
		}
		if reached := copies(-1, 0, 0); reached != floodSwitches {
			t.Errorf("seed %d: in the end a broadcast makes %d copies: %v", seed, reached, to)
		}
	}
}
