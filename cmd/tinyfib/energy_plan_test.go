package main

import (
	"encoding/json"
	"errors"
	"os/exec"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const triangle = `version: 1
switches: [a, b, c]
hosts: [ha, hb, hc]
links: [[ha, a], [hb, b], [hc, c], [a, b, 100], [b, c, 100], [c, a, 100]]
`

func planEnergy(t *testing.T, text string, flags ...string) (stdout, stderr string, status int) {
	t.Helper()
	cmd := exec.Command("tinyfib", append([]string{"plan", writeFabric(t, text), "--energy"}, flags...)...)
	var complaint strings.Builder
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if exit := new(exec.ExitError); !errors.As(err, &exit) {
		testenv.Check(t, err)
	}
	return string(out), complaint.String(), cmd.ProcessState.ExitCode()
}

func energyReport[T plan.Summary | plan.UnfitSummary](t *testing.T, want int, text string, flags ...string) (report T, stderr string) {
	t.Helper()
	out, stderr, status := planEnergy(t, text, append(flags, "--json")...)
	if status != want {
		t.Fatalf("exit status %d, want %d: %s", status, want, stderr)
	}
	testenv.Check(t, json.Unmarshal([]byte(out), &report))
	return report, stderr
}

func TestEnergyPlanScalesAPeriodsOwnDemands(t *testing.T) {
	text := triangle + `schedule: [{name: backup, start: "03:00", scale: 2, demands: [[ha, hb, 10]]}]`
	if s, _ := energyReport[plan.Summary](t, 0, text, "--scale", "3"); s.PeakLoad != 60 {
		t.Errorf("the peak load is %g, want 60", s.PeakLoad)
	}
}

func TestEnergyPlanWarnsOfBridges(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{"ring", triangle, ""},
		{"parallel", "version: 1\nswitches: [a, b]\nlinks: [[a, b], [a, b]]", ""},
		{"spur without hosts", "version: 1\nswitches: [a, b]\nhosts: [g, h]\nlinks: [[g, a], [h, a], [a, b]]", ""},
		{"spur", "version: 1\nswitches: [a, b, c, d]\nlinks: [[a, b], [b, c], [c, a], ['c:7', 'd:8']]", "every link on: c:7 to d:8\n"},
		{"line", "version: 1\nswitches: [a, b, c, d, e, f, g, h]\nlinks: [[a, b], [b, c], [c, d], [d, e], [e, f], [f, g], [g, h]]", ", and 2 more\n"},
	} {
		for _, scheme := range []string{"labels", "wildcard"} {
			_, stderr := energyReport[plan.Summary](t, 0, c.text, "--survive", "--scheme", scheme)
			if !strings.Contains(stderr, c.want) || strings.Contains(stderr, "splits") != (c.want != "") {
				t.Errorf("%s under %s warns %q, want %q", c.name, scheme, stderr, c.want)
			}
		}
	}
}

func TestEnergyPlanKeepsABoundToItsProgram(t *testing.T) {
	testenv.NeedPrograms(t, "cbc")
	for method, program := range map[string]string{"best": "", "ilp-default": "ilp-default", "ilp-multi": "ilp-multi"} {
		flags := []string{"--scheme", "wildcard", "--energy-method", method}
		if out, _, _ := planEnergy(t, triangle, flags...); strings.Contains(out, "must within the program "+program) != (program != "") {
			t.Errorf("%s says:\n%s", method, out)
		}
		if s, _ := energyReport[plan.Summary](t, 0, triangle, flags...); string(s.Energy.Program) != program {
			t.Errorf("%s reports the program %q", method, s.Energy.Program)
		}
	}
}

func TestEnergyPlanReportsTheStretchOfLabels(t *testing.T) {
	s, _ := energyReport[plan.Summary](t, 0, triangle)
	if want := s.Energy.Routed.Stretch; s.MaxStretch <= 1 || s.MaxStretch != want.Max || s.MeanStretch != want.Mean {
		t.Errorf("the stretch is %g, and at most %g; want %+v", s.MeanStretch, s.MaxStretch, want)
	}
}

func TestEnergyPlanListsUnfitDemands(t *testing.T) {
	s, stderr := energyReport[plan.UnfitSummary](t, exitIncomplete, triangle+`schedule:
  - {name: day, start: "07:00"}
  - {name: backup, start: "22:00", demands: [[ha, hb, 200], [ha, hc, 200], [hb, ha, 200], [hb, hc, 200], [hc, ha, 1]]}
`)
	if s.Scheme != plan.Labels || s.Switches != 3 || s.Period != "backup" || s.Demands != 5 || s.Routed != 1 || len(s.Unfit) != 4 {
		t.Fatalf("the report is %+v", s)
	}
	if u := s.Unfit[3]; u.Src != "hb" || u.Dst != "hc" || u.Load != 200 || u.Limit != "capacity" || u.Reason == "" {
		t.Errorf("the last unfit demand is %+v", u)
	}
	if !strings.Contains(stderr, "in period backup, 4 demands") {
		t.Errorf("the message does not name the period: %s", stderr)
	}
}
