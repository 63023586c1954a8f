package topology

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/fabric"
)

const scheduleHead = "version: 1\nswitches: [s1, s2]\nhosts: [h1, h2]\nschedule:\n"

func TestScheduleIsSortedAndRoundTrips(t *testing.T) {
	f := mustParse(t, scheduleHead+`
- {name: night, start: "22:00", scale: 0.3}
- {name: backup, start: "02:30:15", demands: [[vm2, h1, 7], [h1, h2]]}
- {name: day, start: 6:00}`)
	want := []fabric.Period{
		{Name: "backup", Start: 150*time.Minute + 15*time.Second, Scale: 1, Demands: []fabric.Demand{{Src: 3, Dst: 2, Load: 7}, {Src: 2, Dst: 3, Load: 1}}},
		{Name: "day", Start: 6 * time.Hour, Scale: 1},
		{Name: "night", Start: 22 * time.Hour, Scale: 0.3},
	}
	if diff := cmp.Diff(want, f.Schedule); diff != "" {
		t.Error(diff)
	}
	if diff := diffFabrics(f, mustParse(t, string(Format(f)))); diff != "" {
		t.Error(diff)
	}
}

func TestScheduleErrors(t *testing.T) {
	wantParseErrors(t, map[string]string{
		scheduleHead + "- {start: 1:00}":                                     "f:5: a period needs a name",
		scheduleHead + "- night":                                             "f:5:…needs a start",
		scheduleHead + "- {name: a, start: 24:00}":                           "f:5:…needs a start",
		scheduleHead + "- {name: a, start: 1:00, scale: 0}":                  "f:5:…above 0",
		scheduleHead + "- {name: a, start: 1:00, demands: [[h1, h9]]}":       `f:5: there is no host, endpoint or switch "h9"`,
		scheduleHead + "- {name: a, start: 1:00}\n- {name: b, start: 01:00}": "f:6: period b must start later than period a",
		scheduleHead + "- {name: a, start: 1:00}\n- {name: a, start: 2:00}":  "f:6:",
	})
}
