package planner

import (
	"context"
	"net"
	"net/http"
	"path/filepath"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// endpointWatch is a client's end of Endpoints.Watch.
type endpointWatch struct {
	*connect.ServerStreamForClient[api.ListEndpointsResponse]
	t      *testing.T
	cancel context.CancelFunc
}

// startWatch asks the planner that was started in dir.
func startWatch(t *testing.T, dir string, request *api.ListEndpointsRequest) endpointWatch {
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(dir, "sock"))
	}}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	t.Cleanup(cancel)
	stream, err := api.NewEndpointsClient(&http.Client{Transport: transport}, "http://localhost").Watch(ctx, connect.NewRequest(request))
	testenv.Check(t, err)
	return endpointWatch{ServerStreamForClient: stream, t: t, cancel: cancel}
}

// watchedState is what one message says of the endpoint.
type watchedState string

const (
	watchedAbsent watchedState = "absent"
	watchedDown   watchedState = "down"
	watchedUp     watchedState = "up"
	watchedReady  watchedState = "ready"
)

func (w endpointWatch) expectNext(want watchedState) {
	w.t.Helper()
	if !w.Receive() {
		w.t.Fatalf("the watch ends before the endpoint is %s: %v", want, w.Err())
	}
	var got watchedState
	switch endpoints := w.Msg().GetEndpoints(); {
	case len(endpoints) == 0:
		got = watchedAbsent
	case endpoints[0].GetReady():
		got = watchedReady
	case endpoints[0].GetUp():
		got = watchedUp
	default:
		got = watchedDown
	}
	if got != want || len(w.Msg().GetEndpoints()) > 1 {
		w.t.Fatalf("want one endpoint that is %s, got %v", want, w.Msg())
	}
}

func (w endpointWatch) expectEnd(want connect.Code) {
	w.t.Helper()
	if w.Receive() || connect.CodeOf(w.Err()) != want {
		w.t.Errorf("got %v and %v, want the end with %v", w.Msg(), w.Err(), want)
	}
}

// Each step expects the very next message, so one that repeats the last fails too.
func TestAWatchFollowsAnEndpointFromBeforeItIsAddedUntilItIsDeleted(t *testing.T) {
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	testenv.Check(t, p.apply(base))
	h2 := p.connect("h2")
	h2.until(1)
	w := startWatch(t, dir, &api.ListEndpointsRequest{Name: "x"})
	w.expectNext(watchedAbsent)

	endpoint := &api.Endpoint{Name: "x", Node: "h2", Network: "red", Addresses: []string{"10.0.0.9/24"}}
	_, err := p.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: endpoint}))
	testenv.Check(t, err)
	w.expectNext(watchedDown)

	h2.until(2)
	h2.report(1, "x") // its port is up, but its node lacks its rules
	w.expectNext(watchedUp)
	h2.report(h2.until(3).GetGeneration(), "x")
	w.expectNext(watchedReady)
	startWatch(t, dir, &api.ListEndpointsRequest{Name: "x"}).expectNext(watchedReady)

	_, err = p.DeleteEndpoint(t.Context(), connect.NewRequest(&api.DeleteEndpointRequest{Name: "x"}))
	testenv.Check(t, err)
	w.expectNext(watchedAbsent)
}

// The guard keeps a node's certificate to its node by filling in that field.
func TestAWatchOfOneNodeShowsNoOthersEndpoint(t *testing.T) {
	dir := testenv.ShortDir(t)
	testenv.Check(t, start(t, dir).apply(base))
	startWatch(t, dir, &api.ListEndpointsRequest{Name: "a", Node: "h1"}).expectNext(watchedDown)
	startWatch(t, dir, &api.ListEndpointsRequest{Name: "a", Node: "h2"}).expectNext(watchedAbsent)
}

func TestHowAWatchEnds(t *testing.T) {
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	startWatch(t, dir, &api.ListEndpointsRequest{Name: "a"}).expectEnd(connect.CodeFailedPrecondition)
	testenv.Check(t, p.apply(base))
	startWatch(t, dir, &api.ListEndpointsRequest{Node: "h1"}).expectEnd(connect.CodeInvalidArgument)

	cancelled := startWatch(t, dir, &api.ListEndpointsRequest{Name: "b"})
	kept := startWatch(t, dir, &api.ListEndpointsRequest{Name: "b"})
	cancelled.expectNext(watchedAbsent)
	kept.expectNext(watchedAbsent)
	cancelled.cancel()
	cancelled.expectEnd(connect.CodeCanceled)
	testenv.Check(t, p.apply(withB))
	kept.expectNext(watchedDown)

	p.stop()
	if kept.Receive() || kept.Err() == nil || connect.CodeOf(kept.Err()) == connect.CodeDeadlineExceeded {
		t.Errorf("once the planner has stopped, a watch gets %v and %v", kept.Msg(), kept.Err())
	}
}
