package planner

import (
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// answerLiveTraces connects an agent that gives the same answer to each request.
func (p running) answerLiveTraces(node string, hops []*api.LiveHop) {
	stream := p.Sync(p.t.Context())
	hello := &api.Hello{Node: node, Features: []string{rpc.LiveTraceFeature}}
	testenv.Check(p.t, stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: hello}}))
	_, err := stream.Receive()
	testenv.Check(p.t, err)
	go func() {
		for err == nil {
			var message *api.PlannerMessage
			message, err = stream.Receive()
			if request := message.GetLiveTrace(); request != nil {
				result := &api.LiveTraceResult{Id: request.GetId(), Hops: hops}
				err = stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_LiveTrace{LiveTrace: result}})
			}
		}
	}()
}

func TestALiveTraceSaysWhyANodeGivesNoAnswer(t *testing.T) {
	answering := func(hops ...*api.LiveHop) func(running) {
		return func(p running) { p.answerLiveTraces("h1", hops) }
	}
	for name, c := range map[string]struct {
		connect func(running)
		want    string
	}{
		"away":          {func(running) {}, "no agent is connected"},
		"old":           {func(p running) { p.connect("h1").until(1) }, "too old"},
		"failing":       {answering(&api.LiveHop{Error: "its own words"}), "its own words"},
		"too many hops": {answering(&api.LiveHop{}, &api.LiveHop{}), "not for these frames"},
		"too long":      {answering(&api.LiveHop{Note: strings.Repeat("x", largestLiveResult)}), "too long"},
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, testenv.ShortDir(t))
			testenv.Check(t, p.apply(base))
			c.connect(p)
			// No one has that address, so the only hop is that of the ARP request.
			trace, err := p.Trace(t.Context(), connect.NewRequest(&api.TraceRequest{Src: "a", Dst: "10.0.0.99", Live: true}))
			testenv.Check(t, err)
			if live := trace.Msg.GetQuestion().GetLive(); !strings.Contains(live.GetError(), c.want) {
				t.Errorf("got %.200v, want the error %q", live, c.want)
			}
		})
	}
}
