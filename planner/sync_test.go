package planner

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAnAgentThatIsNotBriefGetsOnlyWhatItCanRead(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	testenv.Check(t, p.apply(withB))
	h1 := p.connect("h1")
	first := h1.until(1)
	testenv.Check(t, p.put(&api.Endpoint{Name: "d", Node: "h2", Network: "red"}, ""))
	if next := h1.until(2); next.GetSamePorts() || len(next.GetPorts()) != len(first.GetPorts()) || len(next.GetAdded()) == 0 {
		t.Errorf("its second update is %v", next)
	}

	r := newRig(t, &memory{store.State{}})
	r.applyFile(withB, nil)
	r.deliver("h1")
	isProbe := func(rule flow.Rule) bool { return rule.Actions[0] == flow.Drop(flow.Probe) }
	if old, brief := slices.ContainsFunc(h1.pipeline.Rules, isProbe), slices.ContainsFunc(r.held["h1"].Rules, isProbe); old || !brief {
		t.Errorf("the rule for probes goes to the older agent: %t; to the newer: %t", old, brief)
	}
}

func TestReadinessWaitsForASlowPeerButNotForEver(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(withB, nil)
	r.deliverAll()
	_, err := r.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: "d", Node: "h2", Network: "red"}}))
	testenv.Check(t, err)
	a := r.current.applied
	readyAfter := func(age time.Duration) bool {
		r.mu.Lock()
		r.wholeSince = time.Now().Add(-age)
		r.touched["h2"] = touch{r.current.number, r.wholeSince}
		r.mu.Unlock()
		return r.isKnownEverywhere(a, &a.Fabric.Endpoints[a.endpoint("d")])
	}
	const fresh, old = -time.Hour, 2 * readyPatience
	if readyAfter(old) {
		t.Error("it is ready before its own host has its rules")
	}
	if r.deliver("h2"); readyAfter(fresh) || !readyAfter(old) {
		t.Errorf("beside a stalled h1, it is ready at once: %t; later: %t", readyAfter(fresh), readyAfter(old))
	}
	if r.deliver("h1"); !readyAfter(fresh) {
		t.Error("it is not ready, though its whole network has its rules")
	}
}

func TestAnEditIsNotAcknowledgedWhileNodesGoByTheEarlierFabric(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(fmt.Sprintf(twoSpines, ""), nil)
	r.deliverAll()
	r.applyFile(fmt.Sprintf(twoSpines, ", [l1, l3]"), nil)
	if rollout := r.current.applied.rollout; rollout == nil || !rollout.preparing {
		t.Fatal("the new cable needs no rollout")
	}
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	remove := func(ctx context.Context) error {
		_, err := r.DeleteEndpoint(ctx, connect.NewRequest(&api.DeleteEndpointRequest{Name: "e0"}))
		return err
	}
	if err := remove(impatient); err == nil || !strings.Contains(err.Error(), "nothing was changed") || r.current.applied.endpoint("e0") < 0 {
		t.Fatalf("while no node has prepared: %v", err)
	}
	r.comeToRest()
	testenv.Check(t, remove(t.Context()))
	r.deliver("h1")
	if slices.ContainsFunc(r.held["h1"].Ports, func(port flow.Port) bool { return port.Endpoint == "e0" }) {
		t.Error("h1 still serves the endpoint")
	}
}
