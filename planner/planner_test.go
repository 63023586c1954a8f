package planner

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"
	"go.etcd.io/bbolt"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const base = `version: 1
switches: [s1]
hosts: [h1, h2, h3]
links: [[h1, s1], [h2, s1], [h3, s1]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24]}
  - {name: c, host: h3, network: blue, addresses: [10.0.0.3/24]}
`

const withB = base + "  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24]}\n"

type running struct {
	api.PlannerClient
	t    *testing.T
	stop func()
}

func start(t *testing.T, dir string) running {
	ctx, cancel := context.WithCancel(context.Background())
	address := "unix:" + filepath.Join(dir, "sock")
	ended := make(chan error)
	go func() {
		ended <- Run(ctx, Config{State: filepath.Join(dir, "state.db"), Listen: []string{address}, Log: slog.New(slog.DiscardHandler)})
	}()
	client, err := rpc.Dial(rpc.Address(address))
	testenv.Check(t, err)
	p := running{client, t, sync.OnceFunc(func() {
		cancel()
		testenv.Check(t, <-ended)
	})}
	t.Cleanup(p.stop)
	p.await(func(*api.StatusResponse) bool { return true })
	return p
}

func (p running) await(holds func(*api.StatusResponse) bool) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		status, err := p.Status(p.t.Context(), connect.NewRequest(&api.StatusRequest{}))
		if err == nil && !holds(status.Msg) {
			err = fmt.Errorf("the status is still %v", status.Msg)
		}
		return err
	})
}

func (p running) apply(fabric string) error {
	_, err := p.Apply(p.t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: fabric}))
	return err
}

// fakeAgent speaks the agent's side of a stream.
type fakeAgent struct {
	t        *testing.T
	stream   *connect.BidiStreamForClient[api.AgentMessage, api.PlannerMessage]
	receiver rpc.Receiver
	pipeline *flow.Pipeline
}

func (p running) connect(node string) *fakeAgent {
	a := &fakeAgent{t: p.t, stream: p.Sync(p.t.Context())}
	testenv.Check(p.t, a.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: node}}}))
	return a
}

// until returns the update of a generation.
func (a *fakeAgent) until(generation uint64) *api.Update {
	a.t.Helper()
	for {
		message, err := a.stream.Receive()
		testenv.Check(a.t, err)
		a.pipeline, err = a.receiver.Apply(message.GetUpdate())
		testenv.Check(a.t, err)
		if message.GetUpdate().GetGeneration() >= generation {
			return message.GetUpdate()
		}
	}
}

func (a *fakeAgent) report(generation uint64, up ...string) {
	testenv.Check(a.t, a.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Report{Report: &api.Report{Generation: generation, EndpointsUp: up}}}))
}

func (a *fakeAgent) rules() (texts []string) {
	for _, rule := range a.pipeline.Rules {
		texts = append(texts, rule.String())
	}
	slices.Sort(texts)
	return texts
}

func (a *fakeAgent) answers(addr string) bool {
	return slices.ContainsFunc(a.rules(), func(rule string) bool { return strings.HasPrefix(rule, "table=102") && strings.Contains(rule, addr) })
}

func TestEachAgentGetsOnlyItsOwnChanges(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	testenv.Check(t, p.apply(base))
	agents := map[string]*fakeAgent{}
	for _, node := range []string{"s1", "h1", "h2", "h3"} {
		agents[node] = p.connect(node)
		agents[node].until(1)
	}
	testenv.Check(t, p.apply(withB))
	for node, affected := range map[string]bool{"s1": false, "h3": false, "h1": true, "h2": true} {
		if update := agents[node].until(2); (len(update.GetAdded()) > 0) != affected || len(update.GetRemoved()) > 0 {
			t.Errorf("%s gets %v", node, update)
		}
	}
	for _, node := range []string{"s1", "h1", "h3"} {
		agents[node].report(2)
	}
	agents["h2"].report(1)
	p.await(func(s *api.StatusResponse) bool {
		acknowledged := 0
		for _, node := range s.GetNodes() {
			acknowledged += int(node.GetReport().GetGeneration())
		}
		return acknowledged == 7 && !s.GetSettled()
	})
	agents["h2"].report(2)
	p.await((*api.StatusResponse).GetSettled)
}

func TestOnlyAnEndpointsOwnNodeSaysThatItIsUp(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	testenv.Check(t, p.apply(withB))
	h1, h2 := p.connect("h1"), p.connect("h2")
	h1.report(1, "a", "b")
	h1.until(2)
	if h1.answers("10.0.0.2") {
		t.Error("h1 answers for b on its own word")
	}
	h2.report(2, "b")
	h1.until(3)
	if !h1.answers("10.0.0.2") {
		t.Error("h1 does not answer for b")
	}
	h2.report(3)
	h1.until(4)
	if h1.answers("10.0.0.2") {
		t.Error("h1 still answers for b")
	}
	if _, err := p.connect("h1").stream.Receive(); connect.CodeOf(err) != connect.CodeAlreadyExists {
		t.Errorf("a second h1 gets %v", err)
	}
}

func TestARestartChangesNothing(t *testing.T) {
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	testenv.Check(t, p.apply(withB))
	testenv.Check(t, p.apply(strings.Replace(withB, "b, host: h2", "b, host: h3", 1)))
	for code, bad := range map[connect.Code]string{
		connect.CodeInvalidArgument:    withB + "colour: red\n",
		connect.CodeFailedPrecondition: withB + "table_size: 2\n",
	} {
		if err := p.apply(bad); connect.CodeOf(err) != code {
			t.Errorf("got %v, want %v", err, code)
		}
	}
	p.connect("h3").report(2, "b")
	before := p.connect("h1")
	before.until(3)
	p.stop()

	after := start(t, dir).connect("h1")
	if update := after.until(1); update.GetGeneration() != 3 || !slices.Equal(after.rules(), before.rules()) {
		t.Errorf("generation %d has\n%s\nwant\n%s", update.GetGeneration(), strings.Join(after.rules(), "\n"), strings.Join(before.rules(), "\n"))
	}
	if info, err := os.Stat(filepath.Join(dir, "sock")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is open to others: %v %v", info, err)
	}
}

func TestStateThatCannotBeReadIsLeftAlone(t *testing.T) {
	dir := testenv.ShortDir(t)
	later, junk := filepath.Join(dir, "later.db"), filepath.Join(dir, "junk.db")
	db, err := bbolt.Open(later, 0o600, nil)
	testenv.Check(t, err)
	testenv.Check(t, db.Update(func(tx *bbolt.Tx) error {
		bucket, _ := tx.CreateBucket([]byte("planner"))
		return bucket.Put([]byte("format"), []byte("99"))
	}))
	testenv.Check(t, db.Close())
	testenv.Check(t, os.WriteFile(junk, []byte(strings.Repeat(base, 100)), 0o600))
	for path, complaint := range map[string]string{later: "upgrade it", junk: "cannot be opened as planner state"} {
		before, _ := os.ReadFile(path)
		err := Run(t.Context(), Config{State: path})
		if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), complaint) || string(after) != string(before) {
			t.Errorf("%s: %v", path, err)
		}
	}
}
