package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

// discoverWith returns the file and all else that the command prints.
func discoverWith(t *testing.T, args ...string) (file, said string) {
	t.Helper()
	var complaint bytes.Buffer
	cmd := exec.Command("tinyfib", append([]string{"discover"}, args...)...)
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd.Args, err, &complaint)
	}
	return string(out), complaint.String()
}

// cablingOf lists a file's links in a fixed order, with the roles and kinds of their nodes.
func cablingOf(t *testing.T, file string) (links []string) {
	t.Helper()
	f, _, err := topology.Parse("file", []byte(file))
	testenv.Check(t, err)
	for _, link := range f.Links {
		var ends []string
		for _, end := range []fabric.End{link.A, link.B} {
			node := f.Nodes[end.Node]
			ends = append(ends, strings.TrimPrefix(fmt.Sprintf("%s %s %s:%s", node.Kind, node.Role, node.Name, end.Interface), "programmed "))
		}
		slices.Sort(ends)
		links = append(links, strings.Join(ends, ", "))
	}
	slices.Sort(links)
	return links
}

// bareAgents starts a planner without a fabric, and an agent without Open vSwitch in each of some namespaces.
// It returns the flag for that planner.
func bareAgents(t *testing.T, nodes map[string]nspace.Name) string {
	dir := testenv.ShortDir(t)
	socket := "unix:" + filepath.Join(dir, "planner.sock")
	daemon(t, currentProgram.command("planner", "--state", filepath.Join(dir, "state.db"), "--listen", socket))
	for name, ns := range nodes {
		testenv.Check(t, ns.Do(func() error {
			daemon(t, currentProgram.command("agent", "--node", name, "--planner", socket, "--datapath=ovs", "--state-dir=", "--ovs-rundir", dir))
			return nil
		}))
	}
	site{t: t}.awaitStatus(func(s fabricStatus) bool { return len(s.UnknownAgents) == len(nodes) }, "--planner", socket)
	return "--planner=" + socket
}

func TestAFatTreeIsDiscoveredBeforeAnyFabric(t *testing.T) {
	t.Parallel()
	name := lab.Name(newLabName(t))
	f, _, err := topology.Load("fattree:k=4")
	testenv.Check(t, err)
	f.Endpoints = nil
	wired, err := lab.Wire(t.Context(), f, lab.Options{Name: name, Datapath: agent.OVS})
	testenv.Check(t, err)
	nodes := map[string]nspace.Name{}
	for _, node := range wired.Nodes {
		nodes[node.Name] = node.Netns
	}
	planner := bareAgents(t, nodes)
	file, said := discoverWith(t, planner, "--interface", "p*")
	if diff := cmp.Diff(cablingOf(t, string(topology.Format(f))), cablingOf(t, file)); diff != "" || !strings.Contains(said, "guessed: 16 hosts") || strings.Contains(said, "warning") {
		t.Fatalf("%s\n%s", said, diff)
	}
	if out := currentProgram.must(t, "apply", writeFabric(t, file), planner); !strings.Contains(out, "20 switches") {
		t.Error(out)
	}
}

func TestOrdinarySwitchesAreDiscovered(t *testing.T) {
	t.Parallel()
	needLab(t)
	testenv.NeedPrograms(t, "lldpd", "ip", "unshare")
	sh := func(ns nspace.Name, script string) (out string) {
		t.Helper()
		testenv.Check(t, ns.Do(func() (err error) {
			out, err = outputOf(exec.Command("sh", "-ec", script))
			return err
		}))
		return out
	}
	// Each host has a cable to a switch that speaks LLDP, one to a silent one, and one that is not to be touched.
	tor, silent := testenv.Namespace(t), testenv.Namespace(t)
	hosts := map[string]nspace.Name{"h1": testenv.Namespace(t), "h2": testenv.Namespace(t)}
	for _, ns := range []nspace.Name{tor, silent} {
		sh(ns, "ip link add br0 up type bridge")
		for i, host := range []string{"h1", "h2"} {
			near, far := map[nspace.Name]string{tor: "eth0", silent: "eth1"}[ns], fmt.Sprint("swp", i+1)
			sh(ns, fmt.Sprintf("ip link add %s up master br0 type veth peer name %s netns %s", far, near, hosts[host]))
			sh(hosts[host], "ip link set up "+near)
		}
	}
	testenv.Veth(t, hosts["h1"], hosts["h2"], "mgmt")
	unnamed := testenv.NewTap(t, hosts["h2"], "mgmt")
	// It reads its settings as a user of its own. The namespace's end stops it.
	const lldpd = `mount -t tmpfs run /run; umask 022
cat >/run/settings.conf <<END
configure system hostname "rack [7].example.net"
configure lldp portidsubtype ifname
configure lldp tx-interval 1
END
exec lldpd -d -I 'swp*' -O /run/settings.conf`
	log := filepath.Join(t.TempDir(), "lldpd.log")
	_, err := tor.Start(log, "unshare", "--mount", "sh", "-ec", lldpd)
	testenv.Check(t, err)
	planner := bareAgents(t, hosts)
	const look = "ip -details address show eth0 | grep -v inet6; ip route"
	sh(hosts["h1"], "ip address add 192.0.2.1/24 dev eth0")
	want := []string{
		"host h1:eth0, plain switch rack-7:swp1", "host h1:eth1, plain switch segment:p1",
		"host h2:eth0, plain switch rack-7:swp2", "host h2:eth1, plain switch segment:p2",
	}
	before := sh(hosts["h1"], look)
	testenv.Eventually(t, func() error {
		file, err := tinyfib("discover", planner, "--interface", "h?:eth*", "--wait", "0")
		if err == nil && !slices.Equal(want, cablingOf(t, file)) {
			said, _ := os.ReadFile(log)
			err = fmt.Errorf("it finds\n%s\nand lldpd says\n%s", file, said)
		}
		return err
	})
	if after := sh(hosts["h1"], look); after != before {
		t.Errorf("the interface was\n%s\nand is\n%s", before, after)
	}
	if frames := unnamed.Take(); len(frames) > 0 {
		t.Errorf("an interface that was not named has sent %x", frames)
	}
}

func TestARunningFabricIsRecabledAndEdited(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, `version: 1
switches: [s1, s2]
hosts: [h1, h2, h3]
links: [[h1, s1:1], [h2, s2:1], [h3, s1:2, 10], [s1:3, s2:3]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24]}
  - {name: b, host: h2, addresses: [10.0.0.2/24]}
  - {name: c, host: h3, addresses: [10.0.0.3/24]}
`), "--spread")
	target := "--lab=" + string(l.Name)
	exported, guest := l.must("export", target), testenv.NewTap(t, l.endpoint("c").Netns, lab.GuestInterface)
	// A switch would flood a frame from this MAC.
	l.sh("h3", "ip link set p1 address 8e:00:00:00:00:01")
	l.stream("a", "b", func() {
		if file, said := discoverWith(t, target, "--interface", "*p*"); file != exported || !strings.HasSuffix(said, "no difference from the running fabric\n") {
			t.Errorf("as it is cabled, discover says %s\n%s", said, file)
		}
		l.sh("s1", fmt.Sprintf("ip link set p2 name p7 netns %s", l.Node("s2").Netns))
		l.sh("s2", "ip link set p7 up")
		file, said := discoverWith(t, target, "--interface", "p*")
		if !strings.HasSuffix(said, "- link h3:p1-s1:p2\n+ link h3:p1-s2:p7\n") || !strings.Contains(file, "{a: h3:1, b: s2:7, capacity: 10}") {
			t.Errorf("with a cable moved, discover says %s\n%s", said, file)
		}
		l.apply(writeFabric(t, file), "--keep-options")
		l.awaitPing("c", "a")

		l.must("network", "add", "green", target)
		l.must("host", "remove", "h3", "--force", target, "--wait=60s")
		if out := l.must("host", "add", "h3", "p1=s2:7", target, "--wait=60s", "--json"); !strings.Contains(out, `"+ host h3"`) {
			t.Error(out)
		}
		l.must("endpoint", "add", "c", "h3", "--address=10.0.0.3/24", target, "--wait=60s")
		l.awaitPing("c", "b")
	})
	if slices.ContainsFunc(guest.Take(), func(frame []byte) bool { return bytes.Contains(frame, []byte("tinyfib discover")) }) {
		t.Error("a guest has got a hello")
	}
	generation := l.status().Generation
	if out := l.must("apply", writeFabric(t, l.must("export", target)), "--keep-options", target); l.status().Generation != generation || strings.Count(out, "\n") != 2 {
		t.Errorf("the running fabric's own file changes it: %s", out)
	}
}
