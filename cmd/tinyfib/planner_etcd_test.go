package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// plannerGroup is planners on one etcd. They listen on sockets, which an agent reaches from any namespace.
type plannerGroup struct {
	site
	etcd      *testenv.Etcd
	addresses []string
	daemons   []siteDaemon
	all       string
}

func startPlanners(t *testing.T, count int) *plannerGroup {
	g := &plannerGroup{site: site{t: t}, etcd: testenv.StartEtcd(t, "http"), daemons: make([]siteDaemon, count)}
	dir := testenv.ShortDir(t)
	for i := range count {
		g.addresses = append(g.addresses, "unix:"+filepath.Join(dir, fmt.Sprint(i)))
		g.startPlanner(i)
	}
	g.all = "--planner=" + strings.Join(g.addresses, ",")
	return g
}

func (g *plannerGroup) startPlanner(i int) {
	g.daemons[i] = g.start("planner", "--etcd", g.etcd.URL, "--lease", "3s", "--listen", g.addresses[i])
}

func (g *plannerGroup) leader() (leader int) {
	g.t.Helper()
	testenv.Eventually(g.t, func() (err error) {
		for leader = range g.addresses {
			_, err = g.try("status", "--planner", g.addresses[leader])
			if err == nil {
				break
			}
		}
		return err
	})
	return leader
}

// apply returns the generation. A loaded machine may cost a leader its lease, so it tries again.
func (g *plannerGroup) apply(endpoints int) (generation uint64) {
	g.t.Helper()
	file := fabricOf(g.t, endpoints)
	testenv.Eventually(g.t, func() error {
		out, err := g.try("apply", file, g.all)
		if _, number, found := strings.Cut(out, "stored as generation "); found {
			_, err = fmt.Sscan(number, &generation)
		}
		return err
	})
	return generation
}

// expectFabric fails unless the leader holds the fabric with that many endpoints.
func (g *plannerGroup) expectFabric(endpoints int) {
	g.t.Helper()
	var out string
	testenv.Eventually(g.t, func() (err error) {
		out, err = g.try("apply", fabricOf(g.t, endpoints), "--dry-run", g.all)
		return err
	})
	if !strings.Contains(out, "the rules of 0 nodes would change") {
		g.t.Errorf("the fabric is not the one with %d endpoints:\n%s", endpoints, out)
	}
}

func TestAnAgentFollowsTheLeaderAndNoChangeIsLost(t *testing.T) {
	t.Parallel()
	ns, ovsDir := testenv.OVS(t)
	g := startPlanners(t, 3)
	site{t, ns}.startAgent(ovsDir, g.all)
	g.awaitStatus(h1Has(g.apply(1)), g.all)
	first := g.leader()
	standby := (first + 1) % 3
	g.daemons[standby].awaitLog("standing by")
	g.refused(fmt.Sprintf("stands by, as the planner at %s (process %d", g.addresses[first], g.daemons[first].process.Pid), "apply", fabricOf(t, 9), "--planner", g.addresses[standby])

	acknowledged := g.apply(2)
	g.daemons[g.leader()].kill()
	g.expectFabric(2)
	g.awaitStatus(h1Has(acknowledged), g.all)

	// Now everything dies at once.
	acknowledged = g.apply(3)
	g.etcd.Kill()
	for _, planner := range g.daemons {
		planner.kill()
	}
	g.refused("no planner leads", "status", g.all)
	g.startPlanner(first)
	g.daemons[first].awaitLog("connection refused")
	g.etcd.Start()
	g.expectFabric(3)
	g.awaitStatus(h1Has(acknowledged), g.all)

	g.startPlanner(standby)
	g.daemons[first].signal(syscall.SIGTERM)
	testenv.Check(t, g.daemons[first].wait())
	g.awaitStatus(h1Has(g.apply(4)), g.all)
}

func TestAFrozenLeaderNeitherWritesNorCommandsWhenItWakes(t *testing.T) {
	t.Parallel()
	ns, ovsDir := testenv.OVS(t)
	g := startPlanners(t, 2)
	site{t, ns}.startAgent(ovsDir, g.all)
	g.awaitStatus(h1Has(g.apply(1)), g.all)
	old := g.leader()
	client, err := rpc.Dial(rpc.Address(g.addresses[old]))
	testenv.Check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	stream := client.Sync(ctx)
	testenv.Check(t, stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: "h2"}}}))
	_, err = stream.Receive()
	testenv.Check(t, err)

	g.daemons[old].signal(syscall.SIGSTOP)
	testenv.Eventually(t, func() error {
		var status syscall.WaitStatus
		if _, err := syscall.Wait4(g.daemons[old].process.Pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil); err != nil || status.Stopped() {
			return err
		}
		return errors.New("it still runs")
	})
	// This waits in the socket, and is the first thing that the planner sees when it wakes.
	text, err := os.ReadFile(fabricOf(t, 9))
	testenv.Check(t, err)
	stale := make(chan error, 1)
	go func() {
		_, err := client.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: string(text)}))
		stale <- err
	}()
	acknowledged := g.apply(2)
	g.daemons[old].signal(syscall.SIGCONT)

	if err := <-stale; connect.CodeOf(err) != connect.CodeUnavailable {
		t.Errorf("an apply on the deposed leader gives %v", err)
	}
	// It may have sent earlier generations before it froze.
	for err == nil {
		var message *api.PlannerMessage
		message, err = stream.Receive()
		if message.GetUpdate().GetGeneration() >= acknowledged {
			t.Errorf("the deposed leader commands %v", message)
		}
	}
	if ctx.Err() != nil {
		t.Error("the deposed leader keeps its stream open")
	}
	g.daemons[old].awaitLog("no longer leads")
	g.awaitStatus(h1Has(acknowledged), g.all)

	// It may lead again, and then knows what happened meanwhile. The agent leaves a leader that never wakes.
	g.daemons[1-old].signal(syscall.SIGSTOP)
	g.expectFabric(2)
	g.awaitStatus(h1Has(acknowledged), g.all)
}
