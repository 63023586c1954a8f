package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The flags of this lab fill in the most keys and metrics.
var releasedLabFlags = []string{"--scheme=wildcard", "--energy"}

func TestReleasedOutputOfARunningFabricRemains(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f fixtures) {
		l := f.observed.startLab(t, writeFabric(t, releasedFabric), releasedLabFlags...)
		l.need("ping")
		// This gives flows, and drops by a policy for as long as the test runs.
		l.await("y", "ping -c 1 -W 1 10.0.0.1", " 1 received")
		stop := l.load(l.endpoint("y"), l.endpoint("x"), 0.5)
		testenv.Eventually(t, func() error {
			if l.counters("h1").Dropped["denied"] == 0 {
				return errors.New("h1 has denied nothing")
			}
			return nil
		})
		testenv.Eventually(t, func() error {
			var facts []string
			for _, line := range []string{
				"status --counters --policy",
				"endpoint add new h3 --network red --address 10.0.0.9/24 --replace",
				"endpoint list",
				"trace y x",
				"dump h1",
				"monitor --node h1 --reason denied --count 1 --duration 10s",
				"doctor p1",
				"lab show --name NAME",
				"lab pingall --name NAME", // the policy makes some checks fail
			} {
				args := strings.Fields(strings.ReplaceAll(line, "NAME", string(l.Name)) + " --json")
				cmd, err := l.Command(t.Context(), "h1", append([]string{string(f.observed)}, args...)...)
				testenv.Check(t, err)
				keys, err := describeOutput(line, cmd)
				if err != nil {
					return err
				}
				facts = append(facts, keys...)
			}
			return f.remain("json-running.txt", facts)
		})
		testenv.Eventually(t, func() error {
			planner := describeRoutes(t, l.Planner, "/", "/leader", "/healthz", "/readyz", "/metrics", "/metrics/nodes")
			agent := describeRoutes(t, l.Node("leaf2").Metrics, "/healthz", "/readyz", "/metrics")
			return f.remain("routes.txt", append(prefixed("planner", planner), prefixed("agent", agent)...))
		})
		testenv.Check(t, stop())
	})
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (tinyfib_\w+ \w+)$`)
	labelled    = regexp.MustCompile(`(?m)^(tinyfib_\w+)\{(.*)\} `)
	metricLabel = regexp.MustCompile(`(\w+)="[^"]*"`)
)

// describeRoutes lists the routes that answer, and the names, types and labels of the metrics that they serve.
func describeRoutes(t *testing.T, at rpc.Address, paths ...string) (facts []string) {
	for _, path := range paths {
		status, body := testenv.Get(t, at, path)
		if status != http.StatusOK {
			continue
		}
		facts = append(facts, "GET "+path)
		for _, match := range metricType.FindAllStringSubmatch(body, -1) {
			facts = append(facts, path+" "+match[1])
		}
		for _, series := range labelled.FindAllStringSubmatch(body, -1) {
			for _, label := range metricLabel.FindAllStringSubmatch(series[2], -1) {
				// The values of these are fixed words, which alerts rely on.
				fixed := label[1] == "state" || label[1] == "role" || label[1] == "result" || label[1] == "table"
				if fixed {
					facts = append(facts, fmt.Sprintf("%s %s{%s}", path, series[1], label[0]))
				} else {
					facts = append(facts, fmt.Sprintf("%s %s{%s}", path, series[1], label[1]))
				}
			}
		}
	}
	return facts
}

// recordedLabName takes the place of a lab's random name in its record.
const recordedLabName = "RECORDED"

func TestReleasedLabRecordOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f fixtures) {
		if f.recording {
			l := f.observed.startLab(t, writeFabric(t, releasedFabric))
			record, err := os.ReadFile(labRecord(l.Name))
			testenv.Check(t, err)
			f.write("state/lab.json", []byte(strings.ReplaceAll(string(record), string(l.Name), recordedLabName)))
		}
		name := newLabName(t)
		record := strings.ReplaceAll(string(f.read("state/lab.json")), recordedLabName, name)
		// Another lab that ends may take the empty folder of all labs away.
		testenv.Eventually(t, func() error { return os.MkdirAll(filepath.Dir(labRecord(lab.Name(name))), 0o755) })
		testenv.Check(t, os.WriteFile(labRecord(lab.Name(name)), []byte(record), 0o644))
		shown := f.observed.must(t, "lab", "show", "--name", name, "--json")
		if lost := without(leavesOf(t, record), leavesOf(t, shown)); len(lost) > 0 {
			t.Errorf("lab show has lost:\n%s", strings.Join(lost, "\n"))
		}
	})
}

func labRecord(name lab.Name) string {
	return filepath.Join("/run/tinyfib/labs", string(name), "lab.json")
}

// leavesOf lists the values in a JSON document, each with its path.
func leavesOf(t *testing.T, document string) (leaves []string) {
	var visit func(path string, value any)
	visit = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for key, inner := range value {
				visit(path+"."+key, inner)
			}
		case []any:
			for i, inner := range value {
				visit(fmt.Sprintf("%s[%d]", path, i), inner)
			}
		default:
			leaves = append(leaves, fmt.Sprintf("%s = %v", path, value))
		}
	}
	var value any
	testenv.Check(t, json.Unmarshal([]byte(document), &value))
	visit("", value)
	return leaves
}

// After a reboot, an agent with no planner installs the flows that the release's agent last had.
func TestReleasedAgentStateOpensWhole(t *testing.T) {
	const stateFile = "agent-tinyfib.state"
	forEachRelease(t, func(t *testing.T, f fixtures) {
		if f.recording {
			l := f.observed.startLab(t, writeFabric(t, releasedFabric), "--datapath=ovs")
			h2 := l.Node("h2")
			facts, err := describeNode(t, h2.Netns, h2.Dir, h2.Metrics)
			testenv.Check(t, err)
			f.recorded("state/agent.txt.gz", facts)
			testenv.Check(t, l.StopControl())
			f.keep("state/"+stateFile+".gz", filepath.Join(h2.Dir, stateFile))
		}
		ns, dir := testenv.OVS(t)
		far := testenv.Namespace(t)
		for _, name := range []string{"p1", "ep-b", "ep-x"} {
			testenv.Veth(t, ns, far, name)
		}
		testenv.Check(t, os.WriteFile(filepath.Join(dir, stateFile), f.read("state/"+stateFile+".gz"), 0o600))
		metrics := rpc.Address("unix:" + filepath.Join(dir, "metrics"))
		daemon(t, exec.Command("ip", "netns", "exec", string(ns), string(f.observed), "agent", "--node=h2", "--planner=unix:"+filepath.Join(dir, "nowhere"),
			"--datapath=ovs", "--ovs-userspace", "--ovs-rundir="+dir, "--state-dir="+dir, "--pin-dir="+testenv.PinDir(t), "--metrics-listen="+string(metrics)))
		want := strings.Split(strings.TrimSpace(string(f.read("state/agent.txt.gz"))), "\n")
		testenv.Eventually(t, func() error {
			facts, err := describeNode(t, ns, dir, metrics)
			if err != nil {
				return err
			}
			return compareFacts(want, facts)
		})
	})
}

// describeNode lists the flows in a node's Open vSwitch, with their cookies, and the generation of its agent.
func describeNode(t *testing.T, ns nspace.Name, ovsDir string, metrics rpc.Address) ([]string, error) {
	cmd := exec.Command("ip", "netns", "exec", string(ns), "ovs-ofctl", "-O", "OpenFlow15", "--no-names", "--no-stats", "dump-flows", lab.Bridge)
	cmd.Env = append(os.Environ(), ovsd.Env(ovsDir)...)
	flows, err := outputOf(cmd)
	if err != nil {
		return nil, err
	}
	generation := testenv.Scrape(t, metrics, "/metrics")["agent_generation"]
	return append(strings.Split(strings.ReplaceAll(strings.TrimSpace(flows), "\n ", "\n"), "\n"), fmt.Sprint("generation ", generation)), nil
}
