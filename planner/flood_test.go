package planner

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/internal/testenv"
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
	pipeline, _ := a.pipeline(name, nil)
	for _, action := range pipeline.Rules[slices.IndexFunc(pipeline.Rules, floods)].Actions {
		if _, ok := a.outputLink(a.nodes[name], action); ok {
			to = append(to, int(action.Arg)-1)
		}
	}
	for _, plug := range a.plugs[a.nodes[name]] {
		if a.Fabric.Nodes[plug.Far.Node].Role == fabric.Switch {
			cabledTo = append(cabledTo, int(plug.Near.Port)-1)
		}
	}
	return to, cabledTo
}

func TestNoMixOfGenerationsFloodsInALoop(t *testing.T) {
	for seed := range uint64(20) {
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
			if closed := s.closedBranches(s.current.applied); len(closed) > 0 {
				next := *s.current.applied
				next.growFrom(slices.DeleteFunc(slices.Clone(next.branches), func(b branch) bool { return closed[b] }))
				s.current = newGeneration(s.current.number+1, &next, nil)
			}
		}
		for range 8 {
			a, _, err := s.compile(t.Context(), []byte(recabled(random)), plan.Options{}, s.current.applied.power())
			testenv.Check(t, err)
			s.current = newGeneration(s.current.number+1, a, nil)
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
