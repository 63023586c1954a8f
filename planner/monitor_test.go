package planner

import (
	"context"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

type monitorStream = connect.ServerStreamForClient[api.MonitorResponse]

func (p running) connectInspecting(node string) *fakeAgent {
	a := &fakeAgent{t: p.t, stream: p.Sync(p.t.Context())}
	testenv.Check(p.t, a.stream.Send(new(rpc.Reporter).Hello(node)))
	a.until(1)
	return a
}

func (a *fakeAgent) nextWatch() *api.Watch {
	for {
		message, err := a.stream.Receive()
		testenv.Check(a.t, err)
		if message.GetWatch() != nil {
			return message.GetWatch()
		}
	}
}

func (a *fakeAgent) sendCaptures(captures *api.Captures) {
	testenv.Check(a.t, a.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Captures{Captures: captures}}))
}

// monitor returns a stream that holds its first response, or its error.
func (p running) monitor(ctx context.Context, nodes ...string) *monitorStream {
	stream, err := p.Monitor(ctx, connect.NewRequest(&api.MonitorRequest{Nodes: nodes}))
	testenv.Check(p.t, err)
	stream.Receive()
	return stream
}

func TestAnOlderAgentIsNeverAskedWhatItCannotAnswer(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	testenv.Check(t, p.apply(base))
	old := p.connect("h1")
	old.until(1)
	if unwatched := p.monitor(t.Context()).Msg().GetCoverage().GetUnwatched(); !strings.Contains(unwatched["h1"], "upgrade it") || !strings.Contains(unwatched["h2"], "no agent") {
		t.Errorf("got %v", unwatched)
	}
	dump, err := p.Dump(t.Context(), connect.NewRequest(&api.DumpRequest{Node: "h1"}))
	testenv.Check(t, err)
	if dump.Receive() || !strings.Contains(dump.Err().Error(), "upgrade it") {
		t.Errorf("got %v", dump.Err())
	}
	testenv.Check(t, p.apply(withB))
	if message, err := old.stream.Receive(); message.GetUpdate() == nil {
		t.Errorf("it is sent %v (%v)", message, err)
	}
}

func TestWatchersAreFew(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	testenv.Check(t, p.apply(base))
	for range mostWatchers {
		testenv.Check(t, p.monitor(t.Context()).Err())
	}
	if err := p.monitor(t.Context()).Err(); connect.CodeOf(err) != connect.CodeResourceExhausted {
		t.Errorf("got %v", err)
	}
}

func TestAnAgentIsHeldToItsLimitsAndReleased(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	testenv.Check(t, p.apply(base))
	h1 := p.connectInspecting("h1")
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	opened := make(chan *monitorStream)
	go func() { opened <- p.monitor(ctx, "h1") }()
	watch := h1.nextWatch()
	if reasons := inspect.Reasons(watch.GetReasons()); !reasons.Has(flow.Denied) || reasons.Has(flow.NoListener) || watch.GetPerSecond() != nodeDropRate {
		t.Errorf("it is asked for %v", watch)
	}
	const sent = 5 * nodeDropRate
	batch := &api.Captures{Watch: watch.GetId()}
	for range sent {
		batch.Captures = append(batch.Captures, &api.Capture{Reason: uint32(flow.Denied), Frame: make([]byte, 2*inspect.SnapLength)})
	}
	h1.sendCaptures(batch)
	shown, leftOut := 0, 0
	for stream := <-opened; shown+leftOut < sent && stream.Receive(); {
		shown, leftOut = shown+len(stream.Msg().GetDrops()), leftOut+int(stream.Msg().GetLeftOut()["h1"])
		for _, drop := range stream.Msg().GetDrops() {
			if len(drop.GetFrame()) != inspect.SnapLength || drop.GetNode() != "h1" {
				t.Fatalf("got %v", drop)
			}
		}
	}
	if shown != 2*nodeDropRate || shown+leftOut != sent {
		t.Errorf("%d are shown, and %d left out", shown, leftOut)
	}
	hangUp()
	if h1.nextWatch().GetReasons() != 0 {
		t.Error("the watch outlasts its watcher")
	}
}
