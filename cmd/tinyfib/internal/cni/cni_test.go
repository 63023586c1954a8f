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
		`, "runtimeConfig": {"mac": "zz"}`:  "zz",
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
	if got := fmt.Sprint(r.endpointName(), " ", r.hostInterface(), " ", r.mac()); got != "cni1-9e075301da.abc.1.eth0 cni86719c30d113 9a:86:71:9c:30:d1" {
		t.Error(got)
	}
	r.Node = "h2"
	if _, ours := parseAttachment(r.scope(), r.endpointName()); ours {
		t.Error("GC would take another node's endpoint for its own")
	}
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
		if again, ours := parseAttachment(a.prefix, a.endpointName()); !ours || again != a || !fabric.ValidInterface(a.hostInterface()) {
			t.Errorf("%v is read back as %v, and has the interface %s", a, again, a.hostInterface())
		}
	})
}

func FuzzConfig(f *testing.F) {
	f.Add(configWith(`, "prevResult": {"cniVersion": "1.1.0", "ips": [{"address": "10.0.0.2/24"}]}`))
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
