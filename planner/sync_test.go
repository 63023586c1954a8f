package planner

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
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

func (r *rig) isListedReady(name string) bool {
	list, err := r.ListEndpoints(r.t.Context(), connect.NewRequest(&api.ListEndpointsRequest{Name: name}))
	testenv.Check(r.t, err)
	return list.Msg.GetEndpoints()[0].GetReady()
}

// bringUp has a node install what is due, and report all of its endpoints up.
func (r *rig) bringUp(node string) {
	r.deliver(node)
	report := &api.Report{Generation: r.reports[node].GetGeneration()}
	for _, port := range r.held[node].Ports {
		if port.Endpoint != "" {
			report.EndpointsUp = append(report.EndpointsUp, port.Endpoint)
		}
	}
	r.noteReport(node, report)
	testenv.Check(r.t, r.commitStatus())
}

func TestReadinessWaitsForASlowPeerButNotForEver(t *testing.T) {
	for _, peerCatchesUp := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, &memory{store.State{}})
			r.applyFile(withB, nil)
			r.deliverAll()
			_, err := r.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: "d", Node: "h2", Network: "red"}}))
			testenv.Check(t, err)
			r.bringUp("h2")
			if r.isListedReady("d") {
				t.Error("it is ready before its own host answers for it")
			}
			r.deliver("h2")
			if r.isListedReady("d") {
				t.Error("it is ready at once, beside a stalled h1")
			}
			if peerCatchesUp {
				r.deliver("h1")
			} else {
				time.Sleep(readyTimeout + time.Millisecond)
			}
			if !r.isListedReady("d") {
				t.Errorf("it is not ready; h1 has caught up: %t", peerCatchesUp)
			}
		})
	}
}

func TestAnEndpointThatIsAddedAgainIsNotUpUntilItsAgentSaysSo(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(chain, nil)
	put := &api.Endpoint{Name: "d", Node: "h2", Network: "red"}
	for _, request := range []*api.Endpoint{put, nil, put} {
		_, err := r.editEndpoint(t.Context(), editRequest{name: "d", put: request}, func(*applied, int) error { return nil })
		testenv.Check(t, err)
		if slices.Contains(r.current.up["h2"], "d") {
			t.Fatal("it is up")
		}
		if r.current.number == 2 {
			r.bringUp("h2")
		}
	}
	// The agent has skipped both edits, so its list has not changed.
	r.noteReport("h2", &api.Report{Generation: r.current.number, SameEndpoints: true})
	testenv.Check(t, r.commitStatus())
	if !slices.Contains(r.current.up["h2"], "d") {
		t.Error("it stays down")
	}
}

func TestAnEditHoldsAtOnceWhileNodesGoByTheEarlierFabric(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memory{store.State{}}
		r := newRig(t, db)
		r.applyFile(fmt.Sprintf(twoSpines, ""), nil)
		r.deliverAll()
		r.applyFile(strings.Replace(fmt.Sprintf(twoSpines, ", [l1, l3], [h6, l3]"), "h5]", "h5, h6]", 1), nil)
		if a := r.current.applied; a.leading() == a {
			t.Fatal("the new cable needs no rollout")
		}
		for name, node := range map[string]string{"early": "h4", "late": "h6"} {
			_, err := r.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: name, Node: node, Network: "red"}}))
			testenv.Check(t, err)
		}
		r.bringUp("h4")
		r.bringUp("h6")
		r.deliverAll()
		if !r.isListedReady("early") || r.isListedReady("late") {
			t.Fatal("only the endpoint on a host of the earlier fabric should be ready")
		}
		// Both guests keep the labels that they are given now.
		routes := func(node string) (matches []string) {
			for _, rule := range r.held[node].Rules {
				if rule.Table == flow.TableRoute && rule.Priority == 300 {
					matches = append(matches, rule.Match.String())
				}
			}
			return matches
		}
		given := map[string][]string{"h1": routes("h1"), "h4": routes("h4")}
		r = newRig(t, db)
		r.comeToRest()
		r.deliverAll()
		for node, matches := range given {
			for _, match := range matches {
				if !slices.Contains(routes(node), match) {
					t.Errorf("%s no longer takes %s", node, match)
				}
			}
			if len(matches) != 4 {
				t.Errorf("%s had %v", node, matches)
			}
		}
		r.expectReachable("after the rollout", nil)
	})
}
