package bench

import (
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

func TestEnergyChoosesACapacity(t *testing.T) {
	for _, c := range []struct {
		inFile     string
		given      float64
		want       float64
		origin     CapacityOrigin
		night, day int
	}{
		{"100", 70, 70, CapacityGiven, 2, 3},
		{"200", 0, 200, CapacityInFile, 2, 2},
		{"5", 0, 130, CapacityByRule, 2, 2},
		{"0", 0, 130, CapacityByRule, 2, 2},
	} {
		links := "[[a, b, " + c.inFile + "], [b, c, " + c.inFile + "], [a, c, " + c.inFile + "]]"
		f, _, err := topology.Parse("triangle", []byte("version: 1\nswitches: [a, b, c]\nlinks: "+links+"\ndemands: [[a, b, 61], [a, c, 61], [b, c, 61]]"))
		testenv.Check(t, err)
		rows, err := Energy(t.Context(), "triangle", f, EnergyOptions{Capacity: c.given, TableSize: 3, Progress: func(float64) {}})
		testenv.Check(t, err)
		night, day := rows[0], rows[1]
		if day.Capacity != c.want || day.Origin != c.origin || night.Ours.AwakeArcs != c.night || day.Ours.AwakeArcs != c.day ||
			len(day.Paper) != 3 || day.Paper[0].AwakeArcs < c.day || day.Bound > c.day {
			t.Errorf("%+v: got %+v", c, rows)
		}
	}
}
