package cni

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"connectrpc.com/connect"
	"github.com/containernetworking/cni/pkg/skel"
	"github.com/containernetworking/cni/pkg/types"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// configWith returns a valid configuration, but for some more members.
func configWith(more string) []byte {
	return fmt.Appendf(nil, `{"cniVersion": "1.1.0", "name": "net", "type": "tinyfib-cni", "node": "h1", "ipam": {"type": "host-local"}%s}`, more)
}

func TestBadConfigurationsAreExplained(t *testing.T) {
	for more, want := range map[string]string{
		`, "cni.dev/valid-attachments": []`: "<nil>",
		`, "tenant": "red"`:                 `no key "tenant"`,
		`, "node": "a b"`:                   "node's name",
		`, "ipam": {"type": ""}`:            `needs a "type"`,
		`, "mtu": 1279`:                     `"mtu" must be`,
		`, "mtu": "big"`:                    "cannot read",
		`, "timeoutSeconds": 601`:           `"timeoutSeconds" must be`,
		`, "planner": "nowhere"`:            `cannot use "planner"`,
	} {
		c, err := parseConfig(configWith(more))
		if err == nil {
			err = c.validate()
		}
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("with %s: got %v, want %q", more, err, want)
		}
	}
}

// DEL and GC find what an earlier version's ADD made by these names.
func TestNamesNeverChange(t *testing.T) {
	r, err := newRequest(&skel.CmdArgs{StdinData: configWith(""), ContainerID: "abc.1", IfName: "eth0"})
	testenv.Check(t, err)
	if got := fmt.Sprint(r.name, " ", r.hostInterface(), " ", r.mac); got != "cni1-9e075301da.abc.1.eth0 cni86719c30d113 9a:86:71:9c:30:d1" {
		t.Error(got)
	}
	r.Node = "h2"
	if _, ours := parseAttachment(r.scope(), r.key()); ours {
		t.Error("GC would take another node's endpoint for its own")
	}
}

func TestWhatRuntimesPass(t *testing.T) {
	const hash, defaultMAC = ".86719c30", "9a:86:71:9c:30:d1"
	for _, c := range []struct{ args, more, name, mac string }{
		{"IgnoreUnknown=1;K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web-0;K8S_POD_UID=1", "", "shop.web-0" + hash, defaultMAC},
		{"IgnoreUnknown=1;K8S_POD_NAMESPACE=web;K8S_POD_NAME=web;MAC=02:00:00:00:00:0A", "", "web" + hash, "02:00:00:00:00:0a"},
		{"NERDCTL_CNI_DHCP_HOSTNAME=box;MAC=02:00:00:00:00:01", `, "runtimeConfig": {"mac": "02:00:00:00:00:02"}`, "box" + hash, "02:00:00:00:00:02"},
		{"K8S_POD_NAME=-a b/c;;junk;MAC=", "", "a-b-c" + hash, defaultMAC},
		{"K8S_POD_NAME=x;MAC=zz", "", "x" + hash, "zz"},
		{"K8S_POD_NAME=x;MAC=01:00:5e:00:00:01", "", "x" + hash, "unicast"},
		{"K8S_POD_NAME=x", `, "runtimeConfig": {"mac": "00:00:00:00:00:00"}`, "x" + hash, "unicast"},
	} {
		r, err := newRequest(&skel.CmdArgs{StdinData: configWith(c.more), ContainerID: "abc.1", IfName: "eth0", Args: c.args})
		testenv.Check(t, err)
		err = r.useMAC(r.wantedMAC())
		if r.name != c.name || !strings.Contains(fmt.Sprint(err, r.mac), c.mac) {
			t.Errorf("%s gives %s, %s and %v", c.args, r.name, r.mac, err)
		}
	}
}

func FuzzArgs(f *testing.F) {
	f.Add("K8S_POD_NAMESPACE=\xff;K8S_POD_NAME=" + strings.Repeat("n", 253))
	f.Fuzz(func(t *testing.T, args string) {
		a := attachment{prefix: "cni1-0123456789", containerID: "abc", ifName: "eth0"}
		if name := a.endpointName(parseArgs(args).name); !fabric.ValidName(name) {
			t.Errorf("%q is no name", name)
		}
	})
}

func TestErrorsSayWhetherToTryAgain(t *testing.T) {
	for code, want := range map[connect.Code]uint{
		connect.CodeInvalidArgument: types.ErrInvalidNetworkConfig, connect.CodePermissionDenied: types.ErrInvalidNetworkConfig,
		connect.CodeUnavailable: types.ErrTryAgainLater, connect.CodeDeadlineExceeded: types.ErrTryAgainLater,
	} {
		err := new(request).explain(connect.NewError(code, errors.New("why")))
		if got, ok := errors.AsType[*types.Error](err); !ok || got.Code != want || got.Details != "why" {
			t.Errorf("%s becomes %v", code, err)
		}
	}
}

func TestACallWaitsOutOnlyTheRateLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		codes := []connect.Code{connect.CodeResourceExhausted, connect.CodeResourceExhausted, connect.CodeNotFound, connect.CodeInternal}
		method := func(context.Context, *connect.Request[api.DeleteEndpointRequest]) (*connect.Response[api.DeleteEndpointResponse], error) {
			code := codes[0]
			codes = codes[1:]
			return nil, connect.NewError(code, errors.New("no"))
		}
		if _, err := call(t.Context(), method, &api.DeleteEndpointRequest{}); connect.CodeOf(err) != connect.CodeNotFound {
			t.Error(err)
		}
	})
}

func TestAnOlderIPAMIsSpokenToInItsVersion(t *testing.T) {
	var fields object
	testenv.Check(t, json.Unmarshal([]byte(`{"cniVersion": "1.1.0", "name": "net", "prevResult": {"cniVersion": "1.1.0", "ips": []}}`), &fields))
	text, err := asVersion1(fields)
	if want := `{"cniVersion":"1.0.0","name":"net","prevResult":{"cniVersion":"1.0.0","ips":[]}}`; err != nil || string(text) != want {
		t.Errorf("got %s and %v", text, err)
	}
}

func FuzzAttachment(f *testing.F) {
	f.Add("abc.1", "eth0")
	f.Fuzz(func(t *testing.T, containerID, ifName string) {
		a := attachment{prefix: "cni1-0123456789", containerID: containerID, ifName: ifName}
		// The CNI library refuses an empty id.
		if a.validate() != nil || containerID == "" {
			return
		}
		if again, ours := parseAttachment(a.prefix, a.key()); !ours || again != a || !fabric.ValidInterface(a.hostInterface()) {
			t.Errorf("%v is read back as %v, and has the interface %s", a, again, a.hostInterface())
		}
	})
}

func FuzzConfig(f *testing.F) {
	f.Add(configWith(`, "prevResult": {"cniVersion": "1.1.0", "ips": [{"address": "10.0.0.2/24"}]}`))
	f.Add(configWith(`, "cniVersion": "0.4.0", "prevResult": {"cniVersion": "0.4.0", "interfaces": [null], "ips": [null]}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		// That key names a folder to read.
		var keys struct{ Certs string }
		if json.Unmarshal(text, &keys) == nil && keys.Certs != "" {
			return
		}
		c, err := parseConfig(text)
		if err != nil || c.validate() != nil {
			return
		}
		result, err := c.previous()
		if (result == nil) == (err == nil) || c.timeout().Seconds() != float64(c.TimeoutSeconds) {
			t.Errorf("got %v and %v, with the timeout %s", result, err, c.timeout())
		}
	})
}
