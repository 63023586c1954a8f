package planner

import (
	"log/slog"
	"net"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/planner/internal/access"
)

// A process that wakes from a freeze may have an update to send before anything has told it that its term is over.
func TestNothingIsSentOnceTheLeaseMayHaveRunOut(t *testing.T) {
	var late atomic.Bool
	held := &term{db: discardStore{}, ctx: t.Context(), id: "store/7", check: func() error {
		if late.Load() {
			return store.ErrDeposed
		}
		return nil
	}}
	l := newLeadership(slog.New(slog.DiscardHandler))
	testenv.Check(t, l.assume(held, nil))
	go held.server.run(t.Context())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	guard := access.NewGuard(nil, l.log)
	go serve(t.Context(), listener, access.Local, guard, guard.API(l)) //nolint:errcheck // the calls below would fail
	client, err := rpc.Dial(rpc.Address(listener.Addr().String()))
	testenv.Check(t, err)

	const fabric = "version: 1\nswitches: [s1]\nhosts: [h1]\nlinks: [[h1, s1]]\nendpoints:\n  - {name: a, host: h1, addresses: [10.0.0.1/24]}\n"
	_, err = client.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: fabric}))
	testenv.Check(t, err)
	stream := client.Sync(t.Context())
	testenv.Check(t, stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: "h1"}}}))
	_, err = stream.Receive()
	testenv.Check(t, err)
	if term := stream.ResponseHeader().Get(rpc.TermHeader); term != held.id {
		t.Errorf("the stream has the term %q", term)
	}

	late.Store(true)
	applied, err := held.server.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: fabric + "  - {name: b, host: h1, addresses: [10.0.0.2/24]}\n"}))
	for testenv.Check(t, err); err == nil; {
		var message *api.PlannerMessage
		message, err = stream.Receive()
		if message.GetUpdate().GetGeneration() >= applied.Msg.GetGeneration() {
			t.Fatalf("the agent is sent %v", message)
		}
	}
	if connect.CodeOf(err) != connect.CodeUnavailable {
		t.Errorf("the stream ends with %v", err)
	}
}
