package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"
	"github.com/containernetworking/cni/pkg/types"
	current "github.com/containernetworking/cni/pkg/types/100"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/cni"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const (
	debianPlugins = "/usr/lib/cni"
	//	web - h1 - s1 - h2 - db
	cniFabric = `version: 1
switches: [s1]
hosts: [h1, h2]
links: [[h1, s1], [h2, s1]]
networks: [red, blue]
endpoints:
  - {name: web, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: db, host: h2, network: red, addresses: [10.0.0.2/24, "fd00::2/64"]}
`
)

// runtimeLab plays the container runtime of a lab's h1.
type runtimeLab struct {
	testLab
	cnitool, path string
	// dir has the network's configuration, and host-local's leases.
	dir string
}

var buildCNITool = sync.OnceValues(func() ([]byte, error) { return exec.Command("go", "tool", "-n", "cnitool").Output() })

func newRuntimeLab(l testLab) *runtimeLab {
	_, err := os.Stat(filepath.Join(debianPlugins, "host-local"))
	testenv.Need(l.t, err)
	plugin, err := exec.LookPath(cni.Name)
	testenv.Check(l.t, err)
	cnitool, err := buildCNITool()
	testenv.Need(l.t, err)
	return &runtimeLab{testLab: l, cnitool: strings.TrimSpace(string(cnitool)), path: filepath.Dir(plugin) + ":" + debianPlugins, dir: l.t.TempDir()}
}

func TestCNI(t *testing.T) {
	t.Parallel()
	shared := startLab(t, writeFabric(t, cniFabric))
	for _, step := range []struct {
		name string
		run  func(*runtimeLab)
	}{
		{"a container talks at once, and leaves nothing", containerComesAndGoes},
		{"CHECK notices each fault", checkNoticesFaults},
		{"a failed ADD leaves nothing", failedAddLeavesNothing},
		{"containers start together, and GC takes only the stale", gcTakesOnlyTheStale},
		{"it works in a chain, and in older versions", pluginWorksInAChain},
		{"a container has the name and the MAC that its runtime gives", runtimeNamesItsContainers},
		{"damaged leases are explained", damagedLeasesAreExplained},
		{"podman runs a container", podmanRunsAContainer},
		{"the agent or the planner is away", pluginCopesWithAbsence},
	} {
		t.Run(step.name, func(t *testing.T) {
			r := newRuntimeLab(testLab{shared.Lab, t})
			r.configure("1.1.0", r.entry())
			step.run(r)
			r.expectAttached(0)
		})
	}
}

// entry returns the plugin's part of a configuration, after replacing pairs of old and new text.
func (r *runtimeLab) entry(changes ...string) string {
	return strings.NewReplacer(changes...).Replace(fmt.Sprintf(`{"type": "tinyfib-cni", "planner": %q, "node": "h1", "network": "red", "mtu": 1400,
		"ipam": {"type": "host-local", "dataDir": %q, "routes": [{"dst": "0.0.0.0/0"}],
			"ranges": [[{"subnet": "10.0.0.0/24", "rangeStart": "10.0.0.100"}], [{"subnet": "fd00::/64", "rangeStart": "fd00::100"}]]}}`, r.Planner, r.dir))
}

func (r *runtimeLab) configure(version string, entries ...string) {
	text := fmt.Sprintf(`{"cniVersion": %q, "name": "fabric", "plugins": [%s]}`, version, strings.Join(entries, ","))
	testenv.Check(r.t, os.WriteFile(filepath.Join(r.dir, "fabric.conflist"), []byte(text), 0o644))
}

// container returns a new namespace, in which IPv6 is off until the plugin needs it.
func (r *runtimeLab) container() string { return string(testenv.Namespace(r.t)) }

// tool runs cnitool. Its cache goes to the test's folder, as each command has mounts of its own.
func (r *runtimeLab) tool(command, container string) (string, error) {
	return r.try("h1", fmt.Sprintf("mount --bind %s /var/lib && NETCONFPATH=%[1]s CNI_PATH=%s %s %s fabric /run/netns/%s", r.dir, r.path, r.cnitool, command, container))
}

func (r *runtimeLab) mustTool(command, container string) string {
	r.t.Helper()
	out, err := r.tool(command, container)
	testenv.Check(r.t, err)
	return out
}

// add returns the name by which the lab's helpers know the container.
func (r *runtimeLab) add(container string) string {
	r.t.Helper()
	var result current.Result
	testenv.Check(r.t, json.Unmarshal([]byte(r.mustTool("add", container)), &result))
	own := result.Interfaces[*result.IPs[0].Interface]
	if own.Name != "eth0" || own.Sandbox != "/run/netns/"+container || len(result.IPs) != 2 {
		r.t.Fatalf("%+v", result)
	}
	r.Endpoints = append(r.Endpoints, lab.Endpoint{Name: container, Netns: nspace.Name(container), HostIf: result.Interfaces[0].Name,
		IPv4: result.IPs[0].Address.IP.String(), IPv6: result.IPs[1].Address.IP.String()})
	return container
}

// call runs the plugin itself, for what cnitool cannot ask or does not show.
func (r *runtimeLab) call(variables, entry string) (failure types.Error, out string) {
	input := filepath.Join(r.t.TempDir(), "input")
	testenv.Check(r.t, os.WriteFile(input, []byte(`{"cniVersion": "1.1.0", "name": "fabric", `+entry[1:]), 0o644))
	out, err := r.try("h1", "CNI_IFNAME=eth0 CNI_PATH="+r.path+" "+variables+" "+cni.Name+" <"+input)
	if err != nil {
		testenv.Check(r.t, json.Unmarshal([]byte(out), &failure))
	}
	return failure, out
}

func adding(id, container string) string {
	return "CNI_COMMAND=ADD CNI_CONTAINERID=" + id + " CNI_NETNS=/run/netns/" + container
}

func (r *runtimeLab) client() api.PlannerClient {
	client, err := rpc.Dial(r.Planner)
	testenv.Check(r.t, err)
	return client
}

func (r *runtimeLab) added() (names []string) {
	response, err := r.client().ListEndpoints(r.t.Context(), connect.NewRequest(&api.ListEndpointsRequest{}))
	testenv.Check(r.t, err)
	for _, status := range response.Msg.GetEndpoints() {
		if status.GetDynamic() {
			names = append(names, status.GetEndpoint().GetName())
		}
	}
	return names
}

func (r *runtimeLab) leases() int {
	files, _ := filepath.Glob(filepath.Join(r.dir, "fabric", "10.*"))
	return len(files)
}

func (r *runtimeLab) veths() int { return strings.Count(r.sh("h1", "ip -br link"), "\ncni") }

func (r *runtimeLab) expectAttached(want int) {
	r.t.Helper()
	if endpoints, veths, leases := r.added(), r.veths(), r.leases(); len(endpoints) != want || veths != want || leases != want {
		r.t.Errorf("want %d of each, and there are %d veths, %d leases and the endpoints %v", want, veths, leases, endpoints)
	}
}

func containerComesAndGoes(r *runtimeLab) {
	if _, out := r.call("CNI_COMMAND=VERSION", r.entry()); !strings.Contains(out, `"0.4.0","1.0.0","1.1.0"]`) {
		r.t.Error(out)
	}
	c := r.container()
	r.mustTool("status", c)
	r.add(c)
	// With one ARP request, and one ping.
	r.sh("db", "ping -c 1 -W 20 "+r.endpoint(c).IPv4)
	if dropped := r.counters("h2").Dropped; dropped["unknown_address"] != 0 {
		r.t.Errorf("ADD returned before the peer's host knew the container: %v", dropped)
	}
	// As on a bridge, the container gets no frame that is longer than its own MTU allows.
	r.sh("db", "ip link set eth0 mtu 1400")
	r.talk(c, "db")
	if out := r.sh("h1", "ip -n "+c+" route; ip -n "+c+" link show eth0"); !strings.Contains(out, "default via 10.0.0.1 dev eth0") || !strings.Contains(out, "mtu 1400") {
		r.t.Error(out)
	}
	if _, err := r.tool("add", c); err == nil || !strings.Contains(err.Error(), "DEL it first") {
		r.t.Errorf("a second ADD gives %v", err)
	}
	r.mustTool("check", c)
	r.expectAttached(1)
	r.mustTool("del", c)
	r.mustTool("del", c)
	r.expectAttached(0)

	r.add(c)
	testenv.Check(r.t, nspace.Destroy(nspace.Name(c)))
	r.mustTool("del", c)
}

func checkNoticesFaults(r *runtimeLab) {
	c := r.add(r.container())
	ip, guest := "ip -n "+c+" ", r.endpoint(c)
	lease, mac := filepath.Join(r.dir, "fabric"), strings.Fields(r.sh("h1", ip+"-br link show eth0"))[2]
	for _, fault := range [][3]string{
		{ip + "route del default", "lost the route to 0.0.0.0/0", ip + "route add default via 10.0.0.1"},
		{ip + "address del " + guest.IPv6 + "/64 dev eth0", "lost the address " + guest.IPv6, ip + "address add " + guest.IPv6 + "/64 dev eth0"},
		{ip + "link set eth0 address 02:00:00:00:00:09", "the fabric admits only " + mac, ip + "link set eth0 address " + mac},
		{ip + "link set eth0 mtu 1500", "its peer only 1400", ip + "link set eth0 mtu 1400"},
		{"ip link set " + guest.HostIf + " down", "is down", "ip link set " + guest.HostIf + " up"},
		{"mv " + lease + " " + lease + ".away", "host-local", "rm -r " + lease + " && mv " + lease + ".away " + lease},
	} {
		r.sh("h1", fault[0])
		if _, err := r.tool("check", c); err == nil || !strings.Contains(err.Error(), fault[1]) {
			r.t.Errorf("after %q, want %q: %v", fault[0], fault[1], err)
		}
		r.sh("h1", fault[2])
		r.mustTool("check", c)
	}
	_, err := r.client().DeleteEndpoint(r.t.Context(), connect.NewRequest(&api.DeleteEndpointRequest{Name: r.added()[0]}))
	testenv.Check(r.t, err)
	if _, err := r.tool("check", c); err == nil || !strings.Contains(err.Error(), "the planner has no endpoint") {
		r.t.Errorf("without the endpoint: %v", err)
	}
	r.mustTool("del", c)
}

func failedAddLeavesNothing(r *runtimeLab) {
	add := adding("c1", r.container())
	for _, c := range []struct{ variables, old, new, want string }{
		{add, `"network"`, `"tenant"`, `no key "tenant"`},
		{add, "1400", `"big"`, "cannot read the network's configuration"},
		{add, "1400", "70000", "from 1280 to 9216"},
		{add, `"host-local"`, `"absent"`, "failed to find plugin"},
		{add, `"red"`, `"green"`, "green"},
		{add, `"h1"`, `"h9"`, "h9"},
		{add, `"10.0.0.100"`, `"10.0.0.2", "rangeEnd": "10.0.0.2"`, "10.0.0.2"}, // which db has
		{add, `"0.0.0.0/0"`, `"0.0.0.0/0", "gw": "192.0.2.1"`, "add the route"},
		{add + " CNI_IFNAME=a.b", "", "", "cannot name the interface"},
		{adding(strings.Repeat("c", 97), "none"), "", "", "may have 96 characters"},
		{adding("c1", "none"), "", "", "cannot open the namespace"},
		{adding("c1", string(r.Node("h1").Netns)), "", "", "not the network namespace of a container"},
	} {
		if failure, out := r.call(c.variables, r.entry(c.old, c.new)); !strings.Contains(failure.Error(), c.want) || failure.Code == types.ErrTryAgainLater {
			r.t.Errorf("want a lasting failure with %q: %s", c.want, out)
		}
		r.expectAttached(0)
	}
}

func gcTakesOnlyTheStale(r *runtimeLab) {
	var starting sync.WaitGroup
	for _, id := range []string{"live", "stale.1", "stale-2", "stale_3"} {
		container := r.container()
		starting.Go(func() {
			if failure, out := r.call(adding(id, container), r.entry()); failure.Code != 0 {
				r.t.Error(out)
			}
		})
	}
	starting.Wait()
	r.expectAttached(4)
	// The last of two equal keys holds.
	r.call("CNI_COMMAND=GC", r.entry(`"mtu"`, `"name": "another", "mtu"`))
	r.expectAttached(4)
	r.call("CNI_COMMAND=GC", r.entry(`"mtu"`, `"cni.dev/valid-attachments": [{"containerID": "live", "ifname": "eth0"}], "mtu"`))
	r.expectAttached(1)
	if !strings.HasSuffix(r.added()[0], ".live.eth0") {
		r.t.Errorf("GC left %v", r.added())
	}
	r.mustTool("gc", "none")
}

func pluginWorksInAChain(r *runtimeLab) {
	for _, version := range []string{"0.4.0", "1.0.0"} {
		c := r.container()
		entry := r.entry(`"mtu"`, `"offloads": false, "runtimeConfig": {"mac": "02:00:00:00:00:42"}, "mtu"`)
		r.configure(version, entry, `{"type": "tuning", "mtu": 1300}`)
		r.mustTool("add", c)
		r.mustTool("check", c)
		out := r.sh("h1", "ip netns exec "+c+" sh -c 'ping -c 1 -w 20 10.0.0.2; ip link show eth0; ethtool -k eth0'")
		for _, want := range []string{" 1 received", "mtu 1300", "02:00:00:00:00:42", "tx-checksumming: off"} {
			if !strings.Contains(out, want) {
				r.t.Errorf("in version %s, want %q: %s", version, want, out)
			}
		}
		r.mustTool("del", c)
	}
	earlier := `"prevResult": {"cniVersion": "1.1.0", "interfaces": [{"name": "lo"}], "ips": [{"interface": 0, "address": "127.0.0.1/8"}]}, "mtu"`
	_, out := r.call(adding("c1", r.container()), r.entry(`"mtu"`, earlier))
	var result current.Result
	testenv.Check(r.t, json.Unmarshal([]byte(out), &result))
	if len(result.IPs) != 3 || result.Interfaces[*result.IPs[0].Interface].Name != "lo" || result.Interfaces[*result.IPs[2].Interface].Name != "eth0" {
		r.t.Error(out)
	}
	r.call("CNI_COMMAND=DEL CNI_CONTAINERID=c1", r.entry())
}

func pluginCopesWithAbsence(r *runtimeLab) {
	expect := func(code uint, text, variables, entry string) {
		r.t.Helper()
		if failure, out := r.call(variables, entry); failure.Code != code || !strings.Contains(out, text) {
			r.t.Errorf("%s: want the code %d and %q: %s", variables, code, text, out)
		}
	}
	const del = "CNI_COMMAND=DEL CNI_CONTAINERID=c1"
	first, second := adding("c1", r.container()), adding("c2", r.container())
	expect(0, "10.0.0.100", first, r.entry())

	testenv.Check(r.t, r.Node("h1").Netns.Stop(r.Node("h1").AgentPID, "agent"))
	expect(types.ErrTryAgainLater, "the agent of h1 has not taken its port", second, r.entry(`"mtu"`, `"timeoutSeconds": 4, "mtu"`))
	r.expectAttached(1)

	testenv.Check(r.t, r.StopControl())
	expect(types.ErrPluginNotAvailable, "cannot reach the planner", "CNI_COMMAND=STATUS", r.entry())
	expect(types.ErrTryAgainLater, "cannot reach the planner", second, r.entry())
	expect(types.ErrTryAgainLater, "cannot reach the planner", del, r.entry())
	if veths, leases := r.veths(), r.leases(); veths != 0 || leases != 1 {
		r.t.Errorf("the container must be cut off, and its address kept from others: %d veths, %d leases", veths, leases)
	}
	r.lab("restart", "planner")
	expect(0, "", del, r.entry())
}

func runtimeNamesItsContainers(r *runtimeLab) {
	const mac = "02:00:00:00:00:42"
	const args = " CNI_ARGS='K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web-0;MAC=" + mac + "'"
	must := func(variables, entry string) string {
		r.t.Helper()
		failure, out := r.call(variables, entry)
		if failure.Code != 0 {
			r.t.Fatalf("%s: %s", variables, out)
		}
		return out
	}
	// Without arguments, ADD makes what the release made with any.
	for _, c := range []struct{ atAdd, later string }{{args, args}, {args, ""}, {"", args}} {
		for _, removal := range []string{"CNI_COMMAND=DEL CNI_CONTAINERID=c1" + c.later, "CNI_COMMAND=GC"} {
			container := r.container()
			result := must(adding("c1", container)+c.atAdd, r.entry())
			listed := r.must("endpoint", "list", "--lab", string(r.Name))
			if named := c.atAdd != ""; strings.Contains(listed, "\nshop.web-0.") != named || strings.Contains(listed, mac) != named {
				r.t.Errorf("after an ADD with %q:\n%s", c.atAdd, listed)
			}
			r.sh("h1", "ip netns exec "+container+" ping -c 1 -w 20 10.0.0.2")
			must(strings.Replace(adding("c1", container), "ADD", "CHECK", 1)+c.later, r.entry(`"mtu"`, `"prevResult": `+result+`, "mtu"`))
			must("CNI_COMMAND=GC", r.entry(`"mtu"`, `"cni.dev/valid-attachments": [{"containerID": "c1", "ifname": "eth0"}], "mtu"`))
			r.expectAttached(1)
			must(removal, r.entry())
			r.expectAttached(0)
		}
	}
}

func damagedLeasesAreExplained(r *runtimeLab) {
	c := r.add(r.container())
	leases := filepath.Join(r.dir, "fabric")
	lease := filepath.Join(leases, r.endpoint(c).IPv4)
	r.sh("h1", "cp -r "+leases+" "+leases+".sound; cd "+leases+"; for file in 10.* fd00* last*; do printf '\\377' >$file; done")
	if _, err := r.tool("check", c); !strings.Contains(fmt.Sprint(err), "start it again") {
		r.t.Errorf("with a damaged lease: %v", err)
	}
	testenv.Check(r.t, os.Remove(lease))
	if failure, out := r.call(adding("c2", r.container()), r.entry()); !strings.Contains(failure.Error(), "has lost its leases") {
		r.t.Errorf("with the address of a lease that was lost: %s", out)
	}
	r.sh("h1", "rm -r "+leases+"; mv "+leases+".sound "+leases)
	r.mustTool("del", c)
}

func podmanRunsAContainer(r *runtimeLab) {
	r.need("podman", "crun", "busybox")
	r.configure("1.0.0", r.entry())
	script, err := filepath.Abs("testdata/podman.sh")
	testenv.Check(r.t, err)
	out := r.sh("h1", "unshare --mount --pid --fork --mount-proc "+script+" "+r.dir+" "+r.path)
	listed := regexp.MustCompile(`(?m)^shop\.[0-9a-f]{8} +h1 +red +02:00:00:00:00:77 .* ready$`)
	if !listed.MatchString(out) || !strings.Contains(out, "ether 02:00:00:00:00:77") || !strings.Contains(out, "1 packets received") {
		r.t.Error(out)
	}
}
