package rollout

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func stalled(count int, connected bool, d time.Duration) Progress {
	laggards := Laggards{Count: count, Connected: connected}
	return Progress{}.Observe(1, laggards, start).Observe(1, laggards, start.Add(d))
}

func TestProgressStartsAfreshWithEachStepAndEachNodeThatCatchesUp(t *testing.T) {
	p := stalled(3, true, time.Minute)
	for i, c := range []struct {
		generation uint64
		count      int
		want       time.Duration
	}{{1, 4, 61 * time.Second}, {1, 3, 62 * time.Second}, {1, 2, 0}, {1, 2, time.Second}, {2, 9, 0}} {
		p = p.Observe(c.generation, Laggards{Count: c.count}, start.Add(time.Duration(61+i)*time.Second))
		if p.Stalled != c.want {
			t.Errorf("after observation %d it has stalled for %s, want %s", i, p.Stalled, c.want)
		}
	}
}

func TestPaths(t *testing.T) {
	acknowledged, drained := stalled(0, false, 0), stalled(0, false, DrainTime)
	away, slow, stuck := stalled(1, false, 4*time.Second), stalled(1, true, 4*time.Second), stalled(1, true, time.Hour)
	for name, c := range map[string]struct {
		paths Paths
		o     PathObservations
		want  PathPhase
	}{
		"moves once all have prepared":          {Paths{Preparing, ByApply}, PathObservations{Progress: acknowledged}, Moving},
		"lets frames drain":                     {Paths{Moving, ByApply}, PathObservations{Progress: acknowledged}, Moving},
		"then removes the old rules":            {Paths{Moving, ByApply}, PathObservations{Progress: drained}, Retiring},
		"ends once all have done so":            {Paths{Retiring, ByApply}, PathObservations{Progress: acknowledged}, Done},
		"goes on without an agent that is away": {Paths{Preparing, ByApply}, PathObservations{Progress: away}, Moving},
		"but keeps the old labels for it":       {Paths{Preparing, ByApply}, PathObservations{Progress: away, Stragglers: true}, Holding},
		"until it is back":                      {Paths{Holding, ByApply}, PathObservations{Progress: drained}, Moving},
		"or a plan needs the room":              {Paths{Holding, ByApply}, PathObservations{Progress: drained, Stragglers: true, Displaced: true}, Moving},
		"retreats for one that fits":            {Paths{Holding, ByApply}, PathObservations{Progress: drained, Stragglers: true, Replaced: true}, Retreating},
		"lets the new labels drain":             {Paths{Retreating, ByApply}, PathObservations{Progress: acknowledged, Stragglers: true, Replaced: true}, Retreating},
		"before it gives way":                   {Paths{Retreating, ByApply}, PathObservations{Progress: drained, Stragglers: true, Replaced: true}, Retreated},
		"holds again if that plan is given up":  {Paths{Retreated, ByApply}, PathObservations{Progress: drained, Stragglers: true}, Holding},
		"waits longer for a slow one":           {Paths{Preparing, ByApply}, PathObservations{Progress: slow}, Preparing},
		"but not for ever":                      {Paths{Preparing, ByApply}, PathObservations{Progress: stuck}, Moving},
		"nor while a repair waits":              {Paths{Preparing, ByApply}, PathObservations{Progress: slow, Repair: true}, Moving},
		"nor if it is a repair":                 {Paths{Preparing, ByFailure}, PathObservations{Progress: slow}, Moving},
		"saves energy only with every node":     {Paths{Preparing, ByEnergy}, PathObservations{Progress: stuck}, Preparing},
		"gives that up for an apply":            {Paths{Preparing, ByEnergy}, PathObservations{Progress: slow, Awaited: true}, Abandoned},
		"or for another period":                 {Paths{Preparing, ByEnergy}, PathObservations{Progress: acknowledged, Outdated: true}, Abandoned},
		"but not once it moves":                 {Paths{Moving, ByEnergy}, PathObservations{Progress: stuck, Awaited: true}, Retiring},
	} {
		if got := c.paths.Step(c.o); got != c.want {
			t.Errorf("%s: got phase %d, want %d", name, got, c.want)
		}
	}
}

func TestASchemeWaitsOnlyForConnectedAgents(t *testing.T) {
	if Clearing.Step(stalled(1, true, time.Second), true) != Clearing || Clearing.Step(stalled(9, false, time.Hour), false) != Clearing {
		t.Error("it does not wait")
	}
	if Clearing.Step(stalled(1, false, 0), true) != Running || Clearing.Step(stalled(1, true, time.Minute), true) != Running {
		t.Error("it waits for ever")
	}
}

func TestABranchOpensOnlyOnceTheOldOneIsGuardedAndHasDrained(t *testing.T) {
	link := func(a, b string) Branch { return Branch{Link: a + b, Ends: [2]string{a, b}} }
	ab, bc, ac := link("a", "b"), link("b", "c"), link("a", "c")
	forest := Grow([]Branch{ab, bc}, []Branch{ab, ac})
	if !slices.Equal(forest.Stale, []Branch{bc}) || !slices.Equal(forest.Withheld, []Branch{ac}) {
		t.Fatalf("the forest is %+v", forest)
	}
	stale := []BranchState{{Branch: bc, Present: 2, Released: 1, Failed: true}}
	tree, gone := Tree{}.Step(forest, stale, start)
	fences := Fences{}.Step(stale, gone)
	if tree.Phase != Closing || gone != nil || !slices.Equal(fences.Guarded, []Branch{bc}) {
		t.Fatalf("with an end that may come back: %+v, %v, %+v", tree, gone, fences)
	}
	stale[0].Guarded = true
	tree, gone = tree.Step(forest, stale, start.Add(time.Second))
	if tree.Phase != Draining || gone != nil {
		t.Fatalf("once it is guarded: %+v, %v", tree, gone)
	}
	_, gone = tree.Step(forest, stale, start.Add(time.Second+DrainTime))
	if !slices.Equal(gone, []Branch{bc}) || !fences.Step(stale, gone).Equal(fences) {
		t.Errorf("after draining, %v is gone, and the fences are %+v", gone, fences.Step(stale, gone))
	}
}

func TestChangesThatNeverStopPutAResponseOffOnlyForAWhile(t *testing.T) {
	var burst Burst
	var made time.Time
	var times []time.Duration
	for at := time.Duration(0); at < 2*time.Second; at += 10 * time.Millisecond {
		if at <= 1200*time.Millisecond && at%(100*time.Millisecond) == 0 {
			burst = burst.Note(start.Add(at))
		}
		if made.Before(burst.last) && Repair.Phase(burst, made, start.Add(at)) == Due {
			made = start.Add(at)
			times = append(times, at/time.Millisecond)
		}
	}
	if !slices.Equal(times, []time.Duration{500, 1000, 1350}) {
		t.Errorf("it is made at %d ms", times)
	}
}

func TestLinksWakeBeforeThePathsChangeAndSleepAfter(t *testing.T) {
	day := Links{Power: plan.Power{Period: 0, Sleeping: []int{1, 2}}, Asleep: []int{1, 2}}
	night := Links{Power: plan.Power{Period: 1, Sleeping: []int{2, 3}}, Asleep: []int{2, 3}}
	ready := SleepObservations{Progress: stalled(0, false, 0)}
	phase, held := Steady, day
	for i, c := range []struct {
		o              SleepObservations
		phase          SleepPhase
		unused, asleep []int
	}{
		{SleepObservations{Progress: stalled(1, false, time.Hour)}, Steady, day.Sleeping, day.Asleep},
		{ready, Waking, day.Sleeping, []int{2}},
		{SleepObservations{Progress: ready.Progress, Dark: true}, Waking, day.Sleeping, []int{2}},
		{ready, Rerouting, night.Sleeping, []int{2}},
		{SleepObservations{Progress: ready.Progress, FlowsRemain: true}, Emptying, night.Sleeping, []int{2}},
		{ready, Steady, night.Sleeping, night.Asleep},
	} {
		phase, held = phase.Step(held, night, c.o)
		if phase != c.phase || !slices.Equal(held.Excluded(), c.unused) || !slices.Equal(held.Asleep, c.asleep) {
			t.Fatalf("step %d gives phase %d and %+v", i, phase, held)
		}
	}
}

func TestNodesThatLeaveUnheardAreNotListedForEver(t *testing.T) {
	var fences Fences
	stays := func(node string) bool { return node == "late" }
	fences = fences.LeaveBehind([]string{"late"})
	if fences.Admit([]string{"new"}, stays).IsFenced("new") {
		t.Error("a node that the fabric has never had is fenced")
	}
	for i := range 10 * mostRemoved {
		fences = fences.Remove([]string{fmt.Sprint("gone", i)}).Admit(nil, stays)
	}
	if len(fences.Behind) > mostRemoved+1 || len(fences.Fenced) > mostRemoved || !fences.IsBehind("late") {
		t.Errorf("%d are behind, and %d fenced", len(fences.Behind), len(fences.Fenced))
	}
	if !fences.Admit([]string{"gone0"}, stays).IsFenced("gone0") {
		t.Error("one that was forgotten comes back with its old rules")
	}
}

func TestANodeThatLeavesKeepsItsFilter(t *testing.T) {
	nodes := []string{"late"}
	if fences := (Fences{}).LeaveBehind(nodes).Filter().Remove(nodes).Filter(); !fences.IsFiltered("late") {
		t.Errorf("the fences are %+v", fences)
	}
}
