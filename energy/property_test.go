package energy

import (
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// drawCase draws cables at random: there may be parallel ones, hosts with several, bare metal,
// switches that serve no one, and parts that are cut off.
func drawCase(t *rapid.T, mostSwitches, mostTrunks, mostDemands int) checker {
	f := &fabric.Fabric{}
	switches, hosts := rapid.IntRange(2, mostSwitches).Draw(t, "switches"), rapid.IntRange(2, mostSwitches+1).Draw(t, "hosts")
	lastPort := make([]fabric.Port, switches+hosts)
	end := func(node int) fabric.End {
		lastPort[node]++
		return fabric.End{Node: fabric.NodeID(node), Port: lastPort[node]}
	}
	cable := func(a, b int, capacities ...float64) {
		f.Links = append(f.Links, fabric.Link{
			A: end(a), B: end(b), Capacity: rapid.SampledFrom(capacities).Draw(t, "capacity"),
			Delay: time.Duration(rapid.IntRange(1, 4).Draw(t, "delay")) * time.Millisecond,
		})
	}
	var terminals []fabric.NodeID
	for id := range switches {
		f.Nodes = append(f.Nodes, fabric.Node{TableSize: rapid.SampledFrom([]int{0, 3, 4, 6, 2}).Draw(t, "table")})
		if rapid.IntRange(0, 5).Draw(t, "bare metal") == 5 {
			f.Endpoints = append(f.Endpoints, fabric.Endpoint{Node: fabric.NodeID(id), Port: end(id).Port})
			terminals = append(terminals, fabric.NodeID(id))
		}
	}
	for i := range mostTrunks - rapid.IntRange(0, mostTrunks/2).Draw(t, "missing") {
		cable(i%switches, (i+rapid.IntRange(1, switches-1).Draw(t, "far"))%switches, 4, 6, 10, 0)
	}
	for id := switches; id < switches+hosts; id++ {
		f.Nodes = append(f.Nodes, fabric.Node{Role: fabric.Host})
		terminals = append(terminals, fabric.NodeID(id))
		for range rapid.SampledFrom([]int{1, 1, 1, 2}).Draw(t, "cables") {
			cable((id+rapid.IntRange(0, switches).Draw(t, "gateway"))%switches, id, 0, 0, 12)
		}
	}
	return checker{f, drawDemands(t, terminals, mostDemands), Options{
		Arcs:          rapid.Bool().Draw(t, "arcs"),
		Ceiling:       rapid.SampledFrom([]float64{0, 0, 0.75}).Draw(t, "ceiling"),
		MaxStretch:    rapid.SampledFrom([]float64{0, 0, 2, 1}).Draw(t, "stretch"),
		MaxDelay:      rapid.SampledFrom([]time.Duration{0, 0, 12 * time.Millisecond}).Draw(t, "max delay"),
		Survive:       rapid.SampledFrom([]bool{false, false, true}).Draw(t, "survive"),
		ShortestOnly:  rapid.SampledFrom([]bool{false, false, false, true}).Draw(t, "shortest"),
		NoCompression: rapid.SampledFrom([]bool{false, false, false, true}).Draw(t, "per hop"),
	}}
}

func drawDemands(t *rapid.T, terminals []fabric.NodeID, most int) (demands []fabric.Demand) {
	for _, src := range terminals {
		for _, dst := range terminals {
			if src != dst {
				demands = append(demands, fabric.Demand{Src: src, Dst: dst, Load: float64(rapid.IntRange(0, 3).Draw(t, "load"))})
			}
		}
	}
	return rapid.Permutation(demands).Draw(t, "demands")[:min(len(demands), most-rapid.IntRange(0, most-1).Draw(t, "fewer"))]
}

func TestEveryPlanKeepsItsLimits(t *testing.T) {
	const effort = 0.1
	testenv.Property(t, func(t *rapid.T) {
		c := drawCase(t, 6, 9, 16)
		c.opt.Method = rapid.SampledFrom([]Method{Best, Best, Paper}).Draw(t, "method")
		c.opt.Compressor = rapid.SampledFrom([]compress.Method{"", compress.Direction, compress.Greedy, compress.Default}).Draw(t, "compressor")
		reserved := rapid.IntRange(0, 1).Draw(t, "reserved")
		c.opt.Reserved = func(fabric.NodeID) int { return reserved }
		result, err := c.hurry(t.Context(), effort)
		for err != nil { // what is left without the unfit demands is a case too
			unfit, ok := errors.AsType[*UnfitError](err)
			if !ok || len(unfit.Unfit) == 0 {
				t.Fatal(err)
			}
			for _, u := range unfit.Unfit {
				_, cabled := c.trunksFrom(u.Src, c.allOn(), noFailure)[u.Dst]
				if cabled == (u.Why == Unreachable) || (u.Arc >= 0) != (u.Why == NoCapacity) || (u.Switch >= 0) != (u.Why == NoTableRoom) ||
					u.Arc >= 0 && c.Links[u.Arc/2].Capacity == 0 || !slices.Contains(c.demands, u.Demand) {
					t.Fatalf("%+v is no explanation", u)
				}
				c.demands = slices.DeleteFunc(c.demands, func(d fabric.Demand) bool { return d == u.Demand })
			}
			result, err = c.hurry(t.Context(), effort)
		}
		if err := c.check(result); err != nil {
			t.Fatal(err)
		}
		if again, err := c.hurry(t.Context(), effort); err != nil || !reflect.DeepEqual(again, result) {
			t.Fatalf("two runs with one seed differ: %v", err)
		}
	})
}

func TestEveryDayKeepsItsLimits(t *testing.T) {
	testenv.PropertyFew(t, 20, func(t *rapid.T) {
		c := drawCase(t, 5, 7, 9)
		c.opt.Method = rapid.SampledFrom([]Method{Best, Best, Paper}).Draw(t, "method")
		periods := make([][]fabric.Demand, 3)
		for i, d := range c.demands {
			periods[i%3] = append(periods[i%3], d)
		}
		results, err := PlanDay(t.Context(), c.Fabric, periods, c.opt)
		if unfit, ok := errors.AsType[*UnfitError](err); ok && slices.Contains(periods[unfit.Period], unfit.Unfit[0].Demand) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		if err := c.checkDay(periods, results); err != nil {
			t.Fatal(err)
		}
	})
}

func (c checker) checkDay(periods [][]fabric.Demand, results []Result) (err error) {
	everAsleep := c.allOn()
	for i, result := range results {
		c.demands = periods[i]
		err = errors.Join(err, c.check(result))
		for arc, asleep := range result.Asleep {
			everAsleep[arc] = everAsleep[arc] || asleep
		}
	}
	if c.opt.Arcs {
		return err
	}
	return errors.Join(err, c.connectivity(everAsleep, false))
}
