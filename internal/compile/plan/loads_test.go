package plan

import (
	"math"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

func TestLoadsAreTheSumsOfTheRoutes(t *testing.T) {
	f := testfabric.Load(t, "random:switches=12,links=22", 0)
	for i, demand := range testfabric.AllPairs(f) {
		f.Demands = append(f.Demands, fabric.Demand{Src: demand.Src, Dst: demand.Dst, Load: float64(1 + i%7)})
	}
	for _, c := range candidates {
		p, err := Compile(t.Context(), f, Options{PlanOptions: &api.PlanOptions{Scheme: string(c.scheme)}})
		testenv.Check(t, err)
		want := map[[2]fabric.NodeID]float64{}
		for route := range p.Routes() {
			from := route.Src
			for _, to := range append(route.Switches, route.Dst) {
				want[[2]fabric.NodeID{from, to}] += route.Load
				from = to
			}
		}
		loads, estimated := p.Loads()
		for i, link := range f.Links {
			a, b := link.A.Node, link.B.Node
			if estimated || loads[2*i] != want[[2]fabric.NodeID{a, b}] || loads[2*i+1] != want[[2]fabric.NodeID{b, a}] {
				t.Errorf("%s: link %d carries %v, want %v and %v", c.scheme, i, loads[2*i:2*i+2], want[[2]fabric.NodeID{a, b}], want[[2]fabric.NodeID{b, a}])
			}
		}
	}
}

func TestLoadsOfVeryManyPairsAreEstimated(t *testing.T) {
	testenv.Slow(t)
	const spines, leaves, hosts = 4, 12, 100
	f := testfabric.Load(t, "leafspine:spines=4,leaves=12,hosts=100", 0)
	p, err := Compile(t.Context(), f, Options{PlanOptions: &api.PlanOptions{UnitLoad: 2}})
	testenv.Check(t, err)
	loads, estimated := p.Loads()
	for arc, load := range loads {
		if want := 2.0 * hosts * hosts * (leaves - 1) / spines; f.JoinsSwitches(f.Links[arc/2]) && (!estimated || math.Abs(load/want-1) > 0.05) {
			t.Fatalf("arc %d carries %v, want about %v", arc, load, want)
		}
	}
}
