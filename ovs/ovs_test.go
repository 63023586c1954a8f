package ovs

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func newBridge(t *testing.T) (Bridge, nspace.Name) {
	ns, dir := testenv.OVS(t)
	b := Bridge{Name: "br0", RunDir: dir}
	for range 2 {
		if userspace, err := b.Ensure(t.Context(), true, 0); err != nil || !userspace {
			t.Fatal(userspace, err)
		}
	}
	return b, ns
}

func tool(t *testing.T, b Bridge, command string) string {
	t.Helper()
	args := strings.Fields(command)
	out, err := b.run(t.Context(), nil, args[0], args[1:]...)
	testenv.Check(t, err)
	return string(out)
}

// install does what a process that has just started would.
func install(t *testing.T, b Bridge, rules ...flow.Rule) {
	t.Helper()
	testenv.Check(t, b.Keep(t.Context()).Install(t.Context(), nil, rules))
}

func toPort(priority uint16, mask int, port uint64) flow.Rule {
	return flow.Rule{Priority: priority, Match: flow.All(flow.Masked(flow.EthDst, 0, mask)), Actions: []flow.Action{{Op: flow.OpOutput, Arg: port}}}
}

func TestInstallTouchesOnlyItsOwnFlows(t *testing.T) {
	b, _ := newBridge(t)
	dump := func() string { return tool(t, b, "ovs-ofctl --no-stats --sort dump-flows br0") }
	tool(t, b, "ovs-ofctl add-flow br0 cookie=5,priority=7,dl_dst=00:00:00:00:00:00,actions=output:9")
	foreign := dump()

	k := b.Keep(t.Context())
	first := []flow.Rule{toPort(1, 1, 1), toPort(2, 3, 2), toPort(3, 7, 3)}
	testenv.Check(t, k.Install(t.Context(), nil, first))
	// The first goes without taking narrower flows along, and the second changes its action.
	second := []flow.Rule{toPort(2, 3, 4), toPort(3, 7, 3)}
	testenv.Check(t, k.Install(t.Context(), nil, second))
	installed := dump()
	if strings.Count(installed, "\n") != 3 || !strings.Contains(installed, "output:4") || !strings.Contains(installed, "output:3") || !strings.Contains(installed, foreign) {
		t.Fatal(installed)
	}

	limit := func(size int) {
		_, err := b.Ensure(t.Context(), true, size)
		testenv.Check(t, err)
	}
	limit(3)
	if err := k.Change(t.Context(), first); err == nil || !strings.Contains(err.Error(), "full") || dump() != installed {
		t.Fatalf("a bundle that cannot fit gave %v, and left\n%s", err, dump())
	}
	testenv.Check(t, k.Install(t.Context(), nil, second))
	testenv.Check(t, k.Install(t.Context(), nil, []flow.Rule{toPort(5, 1, 1), toPort(6, 3, 1)})) // a full table can be replaced
	limit(0)
	testenv.Check(t, k.Install(t.Context(), nil, first))
	testenv.Check(t, k.Install(t.Context(), nil, second))

	tool(t, b, "ovs-ofctl --strict del-flows br0 priority=3,dl_dst=00:00:00:00:00:00/00:00:00:00:00:07")
	if k.Holds(t.Context(), nil, true) {
		t.Error("a missing flow goes unnoticed")
	}
	testenv.Check(t, k.Install(t.Context(), nil, second))
	if !k.Holds(t.Context(), nil, true) || dump() != installed {
		t.Error(dump())
	}
	testenv.Check(t, k.Install(t.Context(), nil, nil))
	if dump() != foreign {
		t.Error(dump())
	}
}

func TestSetPortsLeavesOthersAlone(t *testing.T) {
	b, ns := newBridge(t)
	far := testenv.Namespace(t)
	var ports []Port
	for i, name := range []string{"one", "two", "theirs", "elsewhere"} {
		ports = append(ports, Port{Interface: name, Index: testenv.Veth(t, ns, far, name), Number: fabric.Port(i + 1)})
	}
	tool(t, b, "ovs-vsctl add-port br0 theirs -- set Interface theirs ofport_request=2")
	tool(t, b, "ovs-vsctl add-br br1 -- set Bridge br1 datapath_type=netdev -- add-port br1 elsewhere")
	placed, err := b.SetPorts(t.Context(), []Port{ports[0], ports[1], ports[3], {Interface: "absent", Number: 9}})
	if err != nil || placed[0].Number != 1 || placed[1].Number < 3 || tool(t, b, "ovs-vsctl get Interface theirs ofport") != "2\n" {
		t.Fatal(placed, err)
	}
	if !strings.Contains(fmt.Sprint(placed[2].Err), "another bridge") || !strings.Contains(fmt.Sprint(placed[3].Err), "No such device") {
		t.Error(placed)
	}
	holds := func(ports []Port) bool {
		return b.openFlow(t.Context(), func(s session) error { return s.check(ports, flowSet{}) }) == nil
	}
	if !holds(ports[:1]) || holds(ports[1:2]) {
		t.Error("Holds does not go by the ports' numbers")
	}
	if _, err := b.SetPorts(t.Context(), ports[1:2]); err != nil || tool(t, b, "ovs-vsctl list-ports br0") != "theirs\ntwo\n" {
		t.Fatal(err, tool(t, b, "ovs-vsctl list-ports br0"))
	}
}
