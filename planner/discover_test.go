package planner

import (
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestDiscoveryNamesTheNodesThatCannotListen(t *testing.T) {
	e := startEditor(t, testenv.ShortDir(t))
	discover := func(request *api.DiscoverRequest) (*connect.Response[api.DiscoverResponse], error) {
		return e.PlannerClient.(*rpc.Client).Discover(t.Context(), connect.NewRequest(request))
	}
	for _, bad := range []*api.DiscoverRequest{{}, {Interfaces: []string{"eth["}}, {Interfaces: []string{"h1:"}}, {Interfaces: []string{"*"}, ListenMs: 1}} {
		if _, err := discover(bad); connect.CodeOf(err) != connect.CodeInvalidArgument {
			t.Errorf("%v gives %v", bad, err)
		}
	}
	testenv.Check(t, e.apply(base))
	testenv.Check(t, e.addEndpoint("x", "h1", "red"))
	e.connect("h1").until(1)
	// This one goes away when it is asked.
	leaving := e.Sync(t.Context())
	testenv.Check(t, leaving.Send(new(rpc.Reporter).Hello("h2")))
	_, err := leaving.Receive()
	testenv.Check(t, err)
	go func() {
		defer leaving.CloseRequest() //nolint:errcheck // the planner's answer shows it
		for {
			if message, err := leaving.Receive(); err != nil || message.GetSurvey() != nil {
				return
			}
		}
	}()
	response, err := discover(&api.DiscoverRequest{})
	testenv.Check(t, err)
	said := strings.Join(response.Msg.GetWarnings(), "\n")
	for _, want := range []string{"h1 can hear: the agent is too old", "h2 can hear: the agent has not answered", "h3, s1 can hear: no agent is connected"} {
		if !strings.Contains(said, want) {
			t.Errorf("%q lacks %q", said, want)
		}
	}
	if response.Msg.GetFabric() != e.get(false).GetFabric() || len(response.Msg.GetDifferences()) > 0 {
		t.Errorf("with nothing heard, the result is %v", response.Msg)
	}
}
