package energy

import (
	"bytes"
	"errors"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/wildcard"
)

// simplePaths lists every way of a demand from a node on.
func (c checker) simplePaths(d fabric.Demand, at fabric.NodeID, before []wildcard.Hop) (paths [][]wildcard.Hop) {
	switch {
	case at == d.Dst && c.isSwitch(at):
		return [][]wildcard.Hop{append(before, wildcard.Hop{Node: at, Port: fabric.LocalPort})}
	case at == d.Dst:
		return [][]wildcard.Hop{before}
	case at != d.Src && !c.isSwitch(at), slices.ContainsFunc(before, func(h wildcard.Hop) bool { return h.Node == at }):
		return nil
	}
	for arc := range 2 * len(c.Links) {
		if near, far := c.ends(arc); near.Node == at {
			paths = append(paths, c.simplePaths(d, far.Node, append(slices.Clone(before), wildcard.Hop{Node: at, Port: near.Port}))...)
		}
	}
	return paths
}

// fitsIn tries every first rule: one that matches some flows, all of which leave by the same port.
func (c checker) fitsIn(rules int, flows []wildcard.Transit) bool {
	if len(flows) <= rules || rules == 0 || c.opt.NoCompression {
		return len(flows) <= rules
	}
	for _, first := range flows {
		shapes := [][2]bool{{true, true}, {false, false}, {true, false}, {false, true}}
		if c.opt.Method == ILPDefault {
			shapes = shapes[:2]
		}
		for _, exact := range shapes {
			matches := func(f wildcard.Transit) bool {
				return (!exact[0] || f.Src == first.Src) && (!exact[1] || f.Dst == first.Dst)
			}
			if !slices.ContainsFunc(flows, func(f wildcard.Transit) bool { return matches(f) && f.Port != first.Port }) &&
				c.fitsIn(rules-1, slices.DeleteFunc(slices.Clone(flows), matches)) {
				return true
			}
		}
	}
	return false
}

// routable tries every choice of paths over the awake arcs.
func (c checker) routable(asleep []bool) bool {
	loads, transits, from := make([]float64, len(asleep)), make([][]wildcard.Transit, len(c.Nodes)), c.distances(asleep)
	var place func(demands []fabric.Demand) bool
	place = func(demands []fabric.Demand) bool {
		if len(demands) == 0 {
			return true
		}
		d := demands[0]
		return slices.ContainsFunc(c.simplePaths(d, d.Src, nil), func(path []wildcard.Hop) bool {
			arcs, _ := c.walk(d, path)
			_, err := c.limits(d, arcs, asleep, from)
			fits := err == nil
			for _, arc := range arcs {
				loads[arc] += d.Load
				fits = fits && !c.overloads(arc, loads[arc])
				defer func() { loads[arc] -= d.Load }()
			}
			for _, hop := range path {
				before := transits[hop.Node]
				transits[hop.Node] = append(before, wildcard.Transit{Src: d.Src, Dst: d.Dst, Port: hop.Port})
				fits = fits && c.fitsIn(c.room(hop.Node), transits[hop.Node])
				defer func() { transits[hop.Node] = before }()
			}
			return fits && place(demands[1:])
		})
	}
	return place(c.demands)
}

// bruteForce returns the fewest awake arcs of any plan, or math.MaxInt.
func (c checker) bruteForce() int {
	fewest, asleep := math.MaxInt, c.allOn()
	var decide func(arc, awake int)
	decide = func(arc, awake int) {
		switch {
		case awake >= fewest:
		case arc == len(asleep):
			if c.connectivity(asleep, c.opt.Survive) == nil && c.routable(asleep) {
				fewest = awake
			}
		case !c.isTrunk(arc):
			decide(arc+1, awake)
		default:
			for cost, sleeps := range []bool{true, false} {
				asleep[arc] = sleeps
				if c.opt.Arcs || arc%2 == 0 || sleeps == asleep[arc-1] {
					decide(arc+1, awake+cost)
				}
			}
		}
	}
	decide(0, 0)
	return fewest
}

func TestProgramsAgreeWithBruteForce(t *testing.T) {
	testenv.Need(t, milp.Installed())
	testenv.PropertyFew(t, 30, func(t *rapid.T) {
		c := drawCase(t, 4, 4, 6)
		c.opt.Method = rapid.SampledFrom([]Method{ILPDefault, ILPMulti}).Draw(t, "method")
		want := c.bruteForce()
		result, err := Plan(t.Context(), c.Fabric, c.demands, c.opt)
		if _, unfit := errors.AsType[*UnfitError](err); unfit && want == math.MaxInt {
			return
		}
		if err != nil || result.Routed.AwakeArcs != want || !result.Optimal {
			t.Fatalf("the fewest awake arcs are %d; got %d with the bound %d, and %v", want, result.Routed.AwakeArcs, result.Bound, err)
		}
		if err := c.check(result); err != nil {
			t.Fatal(err)
		}
	})
}

// Two hosts send to two others, which takes two rules with wildcards, and three without.
func TestWildcardsFitWhereADefaultRuleDoesNot(t *testing.T) {
	testenv.Need(t, milp.Installed())
	c := parse(t, `switches: [{name: s, table_size: 2}, t]
hosts: [a, b, c, d]
links: [[a, s], [b, s], [c, s], [d, t], [s, t]]
demands: [[a, c], [b, c], [a, d], [b, d]]`)
	c.opt.Method = ILPDefault
	if _, err := Plan(t.Context(), c.Fabric, c.demands, c.opt); err == nil || !strings.Contains(err.Error(), "the table of s") {
		t.Errorf("with a default rule: %v", err)
	}
	c.opt.Method = ILPMulti
	if result := c.plan(t); !result.Optimal {
		t.Errorf("with wildcards: %+v", result)
	}
}

func TestLPFileIsWrittenWithoutASolverAndSolvesAlike(t *testing.T) {
	testenv.Need(t, milp.Installed())
	cbc, err := exec.LookPath("cbc")
	testenv.Check(t, err)
	t.Setenv("PATH", "")
	var file bytes.Buffer
	c := parse(t, square+"demands: [[a, b, 8], [a, c, 8]]")
	if _, err := Plan(t.Context(), c.Fabric, c.demands, Options{Arcs: true, Method: ILPDefault, LP: &file}); !errors.Is(err, milp.ErrNoSolver) {
		t.Fatalf("got %v", err)
	}
	path := filepath.Join(t.TempDir(), "square.lp")
	testenv.Check(t, os.WriteFile(path, file.Bytes(), 0o600))
	log, err := exec.CommandContext(t.Context(), cbc, path, "solve").Output()
	if err != nil || !strings.Contains(strings.Join(strings.Fields(string(log)), " "), "Objective value: 3.000") {
		t.Errorf("%v\n%s", err, log)
	}
}
