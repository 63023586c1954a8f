package milp_test

import (
	"context"
	"errors"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAgainstEnumeration(t *testing.T) {
	testenv.Need(t, milp.Installed())
	testenv.PropertyFew(t, 30, func(t *rapid.T) {
		const vars = 5
		row := rapid.SliceOfN(rapid.IntRange(-4, 4), vars, vars)
		costs, rows := row.Draw(t, "costs"), rapid.SliceOfN(row, 1, 4).Draw(t, "rows")
		bound := rapid.IntRange(-3, 3).Draw(t, "bound")
		var m milp.Model
		for _, cost := range costs {
			m.Binary(float64(cost))
		}
		for _, row := range rows {
			var terms []milp.Term
			for v, coefficient := range row {
				terms = append(terms, milp.Var(v).Times(float64(coefficient)))
			}
			m.AtMost(float64(bound), terms...)
		}
		costOf := func(set int) float64 {
			sum := func(row []int) (total int) {
				for v, coefficient := range row {
					total += coefficient * (set >> v & 1)
				}
				return total
			}
			for _, row := range rows {
				if sum(row) > bound {
					return math.Inf(1)
				}
			}
			return float64(sum(costs))
		}
		want := math.Inf(1)
		for set := range 1 << vars {
			want = min(want, costOf(set))
		}

		got, err := m.Solve(context.Background(), time.Minute)
		if err != nil {
			t.Fatal(err)
		}
		if math.IsInf(want, 1) {
			if got.Status != milp.Infeasible {
				t.Fatalf("got %+v, want no solution", got)
			}
			return
		}
		if got.Status != milp.Optimal || got.Objective != want || got.Bound != want {
			t.Fatalf("got %+v, want the optimum %v", got, want)
		}
		set := 0
		for v := range vars {
			if got.IsSet(milp.Var(v)) {
				set |= 1 << v
			}
		}
		if costOf(set) != want {
			t.Fatalf("the variables %05b cost %v, want %v", set, costOf(set), want)
		}
	})
}

func TestMissingSolver(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	if _, err := new(milp.Model).Solve(context.Background(), time.Minute); !errors.Is(err, milp.ErrNoSolver) {
		t.Fatalf("got %v", err)
	}
}

func TestCancelled(t *testing.T) {
	testenv.Need(t, milp.Installed())
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if _, err := new(milp.Model).Solve(ctx, time.Minute); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
}
