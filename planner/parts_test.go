package planner

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// editor calls the service Fabrics of a running planner.
type editor struct {
	running
	fabrics api.FabricsClient
}

func startEditor(t *testing.T, dir string) editor {
	p := start(t, dir)
	return editor{running: p, fabrics: p.PlannerClient.(*rpc.Client)}
}

func (e editor) get(all bool) *api.GetFabricResponse {
	e.t.Helper()
	response, err := e.fabrics.GetFabric(e.t.Context(), connect.NewRequest(&api.GetFabricRequest{AllEndpoints: all}))
	testenv.Check(e.t, err)
	return response.Msg
}

// outcome is the differences of a change, or its error.
func outcome(response *connect.Response[api.ApplyResponse], err error) string {
	if err != nil {
		return err.Error()
	}
	return strings.Join(response.Msg.GetDifferences(), "; ")
}

func (e editor) putHost(request *api.PutHostRequest) string {
	return outcome(e.fabrics.PutHost(e.t.Context(), connect.NewRequest(request)))
}

func (e editor) deleteHost(name string, force bool) string {
	return outcome(e.fabrics.DeleteHost(e.t.Context(), connect.NewRequest(&api.DeletePartRequest{Name: name, Force: force})))
}

func (e editor) putNetwork(request *api.PutNetworkRequest) string {
	return outcome(e.fabrics.PutNetwork(e.t.Context(), connect.NewRequest(request)))
}

func (e editor) deleteNetwork(name string, force bool) string {
	return outcome(e.fabrics.DeleteNetwork(e.t.Context(), connect.NewRequest(&api.DeletePartRequest{Name: name, Force: force})))
}

func (e editor) addEndpoint(name, node, network string) error {
	_, err := e.PutEndpoint(e.t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: name, Node: node, Network: network}}))
	return err
}

func hostOn(name, far string) *api.PutHostRequest {
	return &api.PutHostRequest{Name: name, Links: []*api.HostLink{{Interface: "eth0", Switch: far}}}
}

func TestOneHostOrNetworkIsChangedAtATime(t *testing.T) {
	dir := testenv.ShortDir(t)
	e := startEditor(t, dir)
	if got := e.putHost(hostOn("h4", "s1")); !strings.Contains(got, "no fabric has been applied") {
		t.Errorf("without a fabric: %s", got)
	}
	options := &api.PlanOptions{Spread: true, Seed: 7}
	_, err := e.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: base, Options: options}))
	testenv.Check(t, err)
	testenv.Check(t, e.addEndpoint("x", "h3", "blue"))
	testenv.Check(t, e.addEndpoint("y", "h1", "blue"))
	moved := func(replace, dryRun bool) *api.PutHostRequest {
		return &api.PutHostRequest{Name: "h4", Links: []*api.HostLink{{Interface: "eth0", Switch: "s1", SwitchInterface: "swp9"}}, Replace: replace, DryRun: dryRun}
	}
	const denyAll = "default: deny\n"
	for i, step := range []struct{ got, want string }{
		{e.putHost(hostOn("h4", "s1")), "+ host h4; + link h4:eth0-s1:p4"},
		{e.putHost(hostOn("h4", "s1")), ""},
		{e.putHost(moved(false, false)), "already_exists"},
		{e.putHost(moved(true, true)), "- link h4:eth0-s1:p4; + link h4:eth0-s1:swp9"},
		{e.putHost(moved(true, false)), "- link h4:eth0-s1:p4; + link h4:eth0-s1:swp9"},
		{e.putHost(hostOn("h5", "h1")), "invalid_argument: there is no switch"},
		{e.putHost(hostOn("s1", "s1")), "invalid_argument: host name \"s1\" is already in use"},
		{e.putHost(hostOn("x", "s1")), "invalid_argument: endpoint name \"x\" is already in use"},
		{e.putHost(hostOn("a b", "s1")), "invalid_argument: host name"},
		{e.putHost(&api.PutHostRequest{Name: "h5"}), "invalid_argument: a host needs"},
		{e.deleteHost("s1", true), "invalid_argument: s1 is a switch"},
		{e.deleteHost("h2", false), "- host h2; - link h2:p1-s1:p2"},
		{e.deleteHost("h2", false), ""},
		{e.deleteHost("h3", false), "failed_precondition: h3 still has the endpoints c, x"},
		{e.deleteHost("h3", true), "- endpoint c; - endpoint x; - host h3; - link h3:p1-s1:p3"},
		{e.putNetwork(&api.PutNetworkRequest{Name: "green", Policy: denyAll}), "+ network green"},
		{e.putNetwork(&api.PutNetworkRequest{Name: "green", Policy: denyAll}), ""},
		{e.putNetwork(&api.PutNetworkRequest{Name: "green"}), "already_exists"},
		{e.putNetwork(&api.PutNetworkRequest{Name: "green", Policy: "rules: []", Replace: true}), "invalid_argument: policy:1"},
		{e.putNetwork(&api.PutNetworkRequest{Name: "green", Policy: denyAll, Slaac: true, Replace: true}), "~ network green: slaac false becomes true"},
		{e.deleteNetwork("red", false), "failed_precondition: red still has the endpoint a"},
		{e.deleteNetwork("red", true), "- endpoint a; - network red"},
		{e.deleteNetwork("red", false), ""},
	} {
		isRefusal := step.want != "" && !strings.ContainsAny(step.want[:1], "+-~")
		if step.got != step.want && (!isRefusal || !strings.HasPrefix(step.got, step.want)) {
			t.Errorf("step %d gives %q, want %q", i, step.got, step.want)
		}
	}
	whole, file := e.get(true), e.get(false)
	if !strings.Contains(whole.GetFabric(), `{name: "y", host: h1, network: blue`) || !strings.Contains(file.GetFabric(), "endpoints: []") || !proto.Equal(file.GetOptions(), options) {
		t.Fatalf("y should be left, as one that the API has added, and the options should stay:\n%v\n%v", whole, file)
	}
	e.stop()
	e = startEditor(t, dir)
	before := e.get(true).GetGeneration()
	_, err = e.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: file.GetFabric(), Options: file.GetOptions()}))
	testenv.Check(t, err)
	if after := e.get(true); after.GetFabric() != whole.GetFabric() || after.GetGeneration() != before {
		t.Errorf("a restart and an apply of the running fabric's file turn\n%v\ninto\n%v", whole, after)
	}
}

func TestAHostTakesItsDemandsAlong(t *testing.T) {
	e := startEditor(t, testenv.ShortDir(t))
	const d = "  - {name: d, host: h3, network: red, addresses: [10.0.0.4/24]}\n"
	testenv.Check(t, e.apply(withB+d+"demands: [[h1, h2, 1], [h3, h1, 2]]\n"))
	got := e.deleteHost("h2", true)
	if file := e.get(false).GetFabric(); !strings.HasSuffix(file, "demands:\n  - [h3, h1, 2]\n") {
		t.Errorf("%s leaves\n%s", got, file)
	}
}

func TestChangesThatComeAtOnceAllStay(t *testing.T) {
	e := startEditor(t, testenv.ShortDir(t))
	testenv.Check(t, e.apply(base))
	const each = 8
	var callers sync.WaitGroup
	for i := range each {
		callers.Go(func() { e.putHost(hostOn(fmt.Sprint("new-host", i), "s1")) })
		callers.Go(func() { e.putNetwork(&api.PutNetworkRequest{Name: fmt.Sprint("new-network", i)}) })
		callers.Go(func() {
			if err := e.addEndpoint(fmt.Sprint("new-guest", i), "h2", "red"); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	file := e.get(true).GetFabric()
	for _, entry := range []string{"- new-host", "- [new-host", "- new-network", "name: new-guest"} {
		if strings.Count(file, entry) != each {
			t.Fatalf("want %d of %q in\n%s", each, entry, file)
		}
	}
}

func TestAnOlderFileSaysWhichHostsItTakesOut(t *testing.T) {
	e := startEditor(t, testenv.ShortDir(t))
	testenv.Check(t, e.apply(base))
	e.putHost(hostOn("h4", "s1"))
	e.connect("h4").until(1)
	response, err := e.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: base, DryRun: true}))
	testenv.Check(t, err)
	if warnings := response.Msg.GetWarnings(); !slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, "takes h4 out") }) {
		t.Errorf("the warnings are %q", warnings)
	}
	testenv.Check(t, e.addEndpoint("x", "h4", "red"))
	if err := e.apply(base); err == nil {
		t.Error("a file has removed a host with its guest")
	}
}
