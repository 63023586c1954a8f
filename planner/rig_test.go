package planner

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/google/go-cmp/cmp"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// memory is a store that outlasts its server.
type memory struct{ state store.State }

func (m *memory) Close() error { return nil }

func (m *memory) Commit(change store.Change) error {
	for _, section := range change.Clear {
		delete(m.state, section)
	}
	for section, values := range change.Set {
		if m.state[section] == nil {
			m.state[section] = map[string][]byte{}
		}
		maps.Copy(m.state[section], values)
		maps.DeleteFunc(m.state[section], func(_ string, value []byte) bool { return value == nil })
	}
	return nil
}

// rig is a server whose loops do not run, and whose sessions are read by hand. A test that takes steps runs in a bubble.
type rig struct {
	*server
	t         *testing.T
	receivers map[string]*rpc.Receiver
	held      map[string]*flow.Pipeline
}

func newRig(t *testing.T, db *memory) *rig {
	r := &rig{newServer(db, slog.New(slog.DiscardHandler)), t, map[string]*rpc.Receiver{}, map[string]*flow.Pipeline{}}
	testenv.Check(t, r.restore(t.Context(), db.state))
	return r
}

func (r *rig) applyFile(file string, options *api.PlanOptions) {
	r.t.Helper()
	_, err := r.Apply(r.t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: file, Options: options}))
	testenv.Check(r.t, err)
}

// deliver takes what is due to a node, and acknowledges it.
func (r *rig) deliver(node string) {
	r.t.Helper()
	if r.sessions[node] == nil {
		r.join(node, newSession(helloWithout("")))
		r.receivers[node], r.held[node] = &rpc.Receiver{}, &flow.Pipeline{}
	}
	f := streamSender{server: r.server, node: node, own: r.sessions[node], begun: true, brief: true}
	update, delta := f.next()
	var err error
	for part := range delta.Split() {
		_, err = r.receivers[node].Apply(part)
		testenv.Check(r.t, err)
	}
	delta.AddTo(update)
	r.held[node], err = r.receivers[node].Apply(update)
	testenv.Check(r.t, err)
	r.noteReport(node, &api.Report{Generation: update.GetGeneration(), EndpointsUp: slices.Clone(r.current.up[node])})
}

func (r *rig) deliverAll() {
	for _, node := range r.current.applied.Fabric.Nodes {
		r.deliver(node.Name)
	}
}

// advance lets frames drain, and takes the step that is then due of one kind of change.
func (r *rig) advance(next func(*applied) (*applied, error)) {
	r.t.Helper()
	for before, tries := r.current, 0; r.current == before && tries < 2; tries++ {
		r.assess()
		testenv.Check(r.t, r.take(next))
		r.loops.Wait()
		time.Sleep(rollout.DrainTime)
	}
}

func (r *rig) replanAroundFaults() {
	r.advance(func(a *applied) (*applied, error) { return r.stepPower(r.t.Context(), a), nil })
}

func (r *rig) comeToRest() {
	for r.current.applied.inSteps() {
		r.deliverAll()
		r.advance(r.stepPaths)
		r.advance(r.stepTree)
	}
}

func describe(p flow.Pipeline) (lines []string) {
	for _, rule := range p.Rules {
		lines = append(lines, fmt.Sprint(rule, rule.NextHops))
	}
	for _, endpoint := range p.Endpoints {
		lines = append(lines, fmt.Sprint(endpoint))
	}
	for _, neighbour := range p.Neighbours {
		lines = append(lines, fmt.Sprint(neighbour))
	}
	for _, owner := range p.Owners {
		lines = append(lines, fmt.Sprint(owner))
	}
	for _, station := range p.Stations {
		lines = append(lines, fmt.Sprint(station))
	}
	for _, attachment := range p.Attachments {
		lines = append(lines, fmt.Sprint(attachment))
	}
	for _, paths := range p.Paths {
		lines = append(lines, fmt.Sprint(paths))
	}
	slices.Sort(lines)
	return append(lines, fmt.Sprint(p.Ports))
}

func (r *rig) expectSame(what string, want *generation, got func(node string) flow.Pipeline) {
	r.t.Helper()
	for _, node := range want.applied.Fabric.Nodes {
		pipeline, _ := want.pipeline(node.Name)
		if diff := cmp.Diff(describe(pipeline), describe(got(node.Name))); diff != "" {
			r.t.Fatalf("%s, on %s:\n%s", what, node.Name, diff)
		}
	}
}

func pipelinesOf(g *generation) func(string) flow.Pipeline {
	return func(node string) flow.Pipeline {
		pipeline, _ := g.pipeline(node)
		return pipeline
	}
}
