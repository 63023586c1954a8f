package planner

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

func generated(t *testing.T, source string) string {
	f, _, err := topology.Load(source)
	testenv.Check(t, err)
	return string(topology.Format(f))
}

// arrives follows a frame through what the nodes hold, over the cables that their ports name. Some are cut.
func (r *rig) arrives(from, to *fabric.Endpoint, f *fabric.Fabric, cut map[flow.Link]flow.Trouble) error {
	node, in, frame := f.Nodes[from.Node].Name, from.Interface, frames.Plain(from.MAC, to.MAC)
	for range 20 {
		held, _ := r.held[node].Avoiding(cut)
		at := slices.IndexFunc(held.Ports, func(p flow.Port) bool { return p.Interface == in })
		if at < 0 {
			return fmt.Errorf("%s has no port %s", node, in)
		}
		result := flow.NewInterpreter(held.Rules).Run(held.Ports[at].Number, frame)
		if len(result.Sent) != 1 {
			return fmt.Errorf("%s drops it: %s", node, result.Dropped)
		}
		out := held.Ports[slices.IndexFunc(held.Ports, func(p flow.Port) bool { return p.Number == result.Sent[0].Port })]
		if out.Endpoint == to.Name {
			return nil
		}
		if out.Endpoint != "" || cut[out.Link] != 0 {
			return fmt.Errorf("%s sends it to %+v", node, out)
		}
		node, in, frame = out.FarNode, out.FarInterface, result.Sent[0].Frame
	}
	return fmt.Errorf("it loops through %s", node)
}

func (r *rig) expectReachable(when string, cut map[flow.Link]flow.Trouble) {
	r.t.Helper()
	f := r.current.applied.Fabric
	for i := range f.Endpoints {
		for j := range f.Endpoints {
			if err := r.arrives(&f.Endpoints[i], &f.Endpoints[j], f, cut); i != j && err != nil {
				r.t.Fatalf("%s, from %s to %s: %v", when, f.Endpoints[i].Name, f.Endpoints[j].Name, err)
			}
		}
	}
}

func TestNoMixOfStepsLosesAFrameToRecabling(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rollouts := 0
		for seed := range uint64(4) {
			random, db := rand.New(rand.NewPCG(seed, 1)), &memory{store.State{}}
			r := newRig(t, db)
			// The hosts' cables stay where they are.
			file := func() string {
				return strings.Replace(recabled(random), "links: [", "hosts: [h0, h3, h5]\nlinks: [[h0, s0:9], [h3, s3:9], [h5, s5:9], ", 1)
			}
			r.applyFile(file(), nil)
			r.deliverAll()
			for range 5 {
				r.applyFile(file(), nil)
				if r.current.applied.change != nil {
					rollouts++
				}
				for a := r.current.applied; ; a = r.current.applied {
					// A restart changes nothing, at whichever step it comes.
					if random.IntN(2) == 0 {
						before, held := r.current, r.held
						r = newRig(t, db)
						r.expectSame("a restart differs", before, pipelinesOf(r.current))
						a, r.held = r.current.applied, held
					}
					for _, node := range random.Perm(len(a.Fabric.Nodes)) {
						r.deliver(a.name(fabric.NodeID(node)))
						r.expectReachable(fmt.Sprintf("seed %d, generation %d", seed, r.current.number), nil)
					}
					if a.change == nil {
						break
					}
					r.advance(r.stepPaths)
				}
				r.comeToRest()
				if db.state[store.Root][rolloutPrefix+keyFabric] != nil {
					t.Fatal("the earlier fabric is still stored")
				}
			}
		}
		if rollouts < 15 {
			t.Errorf("only %d of the applies changed a label", rollouts)
		}
	})
}

func TestHostsOfAFatTreeRouteAroundAnyOneFailureByThemselves(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(generated(t, "fattree:k=4,hosts=1"), nil)
	r.deliverAll()
	for _, node := range r.current.applied.Fabric.Nodes {
		dead := map[flow.Link]flow.Trouble{}
		for _, port := range r.held[node.Name].Ports {
			dead[port.Link] = flow.Failed
			if strings.HasPrefix(node.Name, "agg") {
				r.expectReachable("without a cable of "+node.Name, map[flow.Link]flow.Trouble{port.Link: flow.Failed})
			}
		}
		if strings.HasPrefix(node.Name, "agg") || strings.HasPrefix(node.Name, "core") {
			r.expectReachable("without "+node.Name, dead)
		}
	}
}

func TestLabelsArePlannedAroundAFailureOnlyIfAHostHasNoPathLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memory{store.State{}}
		r := newRig(t, db)
		r.applyFile("version: 1\nswitches: [a, b, c, d, e]\nlinks: [[a:1, b:2], [b:1, c:2], [c:1, d:2], [d:1, e:2], [e:1, a:2]]\n", nil)
		r.deliverAll()
		cut := map[flow.Link]flow.Trouble{r.current.applied.hosts.LinkID(0): flow.Failed}
		_, stranded := r.held["h-a"].Avoiding(cut)
		step := func(reports map[string]*api.Report) []int {
			for node, report := range reports {
				r.noteReport(node, report)
			}
			r.replanAroundFaults()
			r.expectSame("a restart differs", r.current, pipelinesOf(newRig(t, db).current))
			r.comeToRest()
			r.deliverAll()
			return r.current.applied.Power.Failed
		}
		if unused := step(map[string]*api.Report{"a": {PortsDown: []uint32{1}}}); len(unused) > 0 || len(stranded) != 2 {
			t.Fatalf("%v are unused, and %v stranded", unused, stranded)
		}
		if unused := step(map[string]*api.Report{"a": {PortsDown: []uint32{1}}, "h-a": {Stranded: []uint64{uint64(stranded[0])}}}); !slices.Equal(unused, []int{0}) {
			t.Fatalf("%v are unused", unused)
		}
		r.expectReachable("after the failure", cut)
		if unused := step(nil); len(unused) > 0 {
			t.Errorf("%v stay unused", unused)
		}
	})
}

func TestALinkThatMayWorkStaysWhereThereIsNoOtherWay(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(fmt.Sprintf(twoSpines, ""), nil)
	// Links 0 and 1 are h1's, 2 is h2's, and 6 and 7 are l1's to the spines.
	troubles := map[int]flow.Trouble{0: flow.Silent, 2: flow.Silent, 6: flow.Silent, 7: flow.Damped, 3: flow.Failed}
	if failed, _ := r.current.applied.dispensable(troubles); !slices.Equal(failed, []int{0, 3, 6}) {
		t.Errorf("it keeps off %v", failed)
	}
}
