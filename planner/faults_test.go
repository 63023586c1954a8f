package planner

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func (r *rig) addEndpoint(name, node string) error {
	_, err := r.PutEndpoint(r.t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: name, Node: node}}))
	return err
}

func TestADeadSwitchStaysAvoidedThroughEditsAppliesAndRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const file = "version: 1\nswitches: [a, b, c, d, e]\nlinks: [[a:1, b:2], [b:1, c:2], [c:1, d:2], [d:1, e:2], [e:1, a:2]]\n"
		db := &memory{store.State{}}
		r := newRig(t, db)
		r.applyFile(file, nil)
		r.deliverAll()
		hosts, f, report := r.current.applied.hosts, r.current.applied.Fabric, &api.Report{}
		cut := map[flow.Link]flow.Trouble{hosts.LinkID(1): flow.Failed, hosts.LinkID(2): flow.Failed}
		_, stranded := r.held["h-b"].Avoiding(cut)
		for _, label := range stranded {
			report.Stranded = append(report.Stranded, uint64(label))
		}
		r.noteReport("b", &api.Report{PortsDown: []uint32{1}})
		r.noteReport("d", &api.Report{PortsDown: []uint32{2}})
		r.noteReport("h-b", report)
		for i, step := range []func(){
			r.replanAroundFaults,
			func() { testenv.Check(t, r.addEndpoint("pod", "h-a")) },
			func() { r.applyFile(file, &api.PlanOptions{Spread: true}) },
			func() { r = newRig(t, db) },
		} {
			step()
			r.comeToRest()
			r.deliverAll()
			if err := r.arrives(&f.Endpoints[1], &f.Endpoints[3], f, cut); err != nil {
				t.Fatalf("after step %d: %v", i, err)
			}
		}
	})
}

func TestAnEndpointThatAnyPeerCannotReachIsRefused(t *testing.T) {
	for _, scheme := range schemes {
		r := newRig(t, &memory{store.State{}})
		r.applyFile("version: 1\nswitches: [a, b]\nhosts: [h1, h2, both]\nlinks: [[h1, a], [h2, b], [both, a], [both, b]]\n"+
			"endpoints: [{name: e1, host: both}, {name: e2, host: both}, {name: e3, host: h1}, {name: e4, host: both}]\n", &api.PlanOptions{Scheme: scheme})
		if err := r.addEndpoint("x", "h2"); connect.CodeOf(err) != connect.CodeFailedPrecondition || !strings.Contains(err.Error(), "no cables lead from h2 to h1") {
			t.Error(scheme, err)
		}
	}
}

func TestAHostsNewCableIsRolledOut(t *testing.T) {
	const file = "version: 1\nswitches: [l1, l2, l3, s1]\nhosts: [h1, h2, h3]\nlinks: [[h1:1, l1:1], [h2:1, l2:1], [h3:1, l3:1], " +
		"[l1:9, s1:1], [l2:9, s1:2], [l3:9, s1:3], [h3:2, l1:2], [h3:3, l2:2], [h3:4, l1:3], [h3:5, l2:3]%s]\n"
	r := newRig(t, &memory{store.State{}})
	r.applyFile(fmt.Sprintf(file, ""), nil)
	r.applyFile(fmt.Sprintf(file, ", [h1:2, l2:5]"), nil)
	if r.current.applied.change == nil {
		t.Error("h1 could use the cable before l2 does")
	}
}

func TestAClaimMayOutliveItsNetwork(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	file := strings.Replace(fmt.Sprintf(twoSpines, ""), "10.0.0.1/24]", "10.0.0.1/24], virtual: [10.0.0.9]", 1)
	r.applyFile(file, nil)
	r.noteClaim("h1", &api.Claim{Endpoint: "e0", Address: []byte{10, 0, 0, 9}})
	r.applyFile(strings.ReplaceAll(file, "red", "pink"), nil)
	if err := r.commitStatus(); err != nil || len(r.claims)+len(r.current.claimants) > 0 {
		t.Error(err, r.claims, r.current.claimants)
	}
}

func TestRollbackGivesAnAdoptedEndpointBack(t *testing.T) {
	const file = "version: 1\nswitches: [s]\nhosts: [h]\nlinks: [[h, s]]\nendpoints: [{name: a, host: h}%s]\n"
	db := &memory{store.State{}}
	r := newRig(t, db)
	r.applyFile(fmt.Sprintf(file, ""), nil)
	testenv.Check(t, r.addEndpoint("web", "h"))
	r.applyFile(fmt.Sprintf(file, ", {name: web, host: h}"), nil)
	r = newRig(t, db)
	_, err := r.Rollback(t.Context(), connect.NewRequest(&api.RollbackRequest{}))
	if a := r.current.applied; err != nil || a.endpoint("web") < 0 || !a.dynamic[a.endpoint("web")] {
		t.Error(err, a.Fabric.Endpoints, a.dynamic)
	}
}
