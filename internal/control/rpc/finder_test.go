package rpc

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// pretender says that it leads in a term, or stands by if that is nil.
type pretender struct {
	api.UnimplementedPlannerHandler
	term    atomic.Pointer[Term]
	applies atomic.Int32
	address string
}

func (p *pretender) Apply(_ context.Context, request *connect.Request[api.ApplyRequest]) (*connect.Response[api.ApplyResponse], error) {
	p.applies.Add(1)
	if request.Msg.GetFabric() == "die" {
		panic(http.ErrAbortHandler)
	}
	return connect.NewResponse(&api.ApplyResponse{Reason: request.Msg.GetFabric()}), nil
}

func (p *pretender) Sync(_ context.Context, stream *connect.BidiStream[api.AgentMessage, api.PlannerMessage]) error {
	return stream.Send(&api.PlannerMessage{})
}

func pretend(t *testing.T, term *Term) *pretender {
	p := &pretender{}
	p.term.Store(term)
	_, handler := api.NewPlannerHandler(p)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		term := p.term.Load()
		if term == nil {
			w.Header().Set(StandbyHeader, "1")
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		w.Header().Set(TermHeader, term.String())
		if r.URL.Path != LeaderPath {
			handler.ServeHTTP(w, r)
		}
	}))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	p.address = server.Listener.Addr().String()
	return p
}

func TestACallReachesTheLeaderOnce(t *testing.T) {
	hung, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer hung.Close()
	a, b := pretend(t, &Term{"s", 1}), pretend(t, nil)
	client, err := DialPlanners(strings.Join([]string{hung.Addr().String(), testenv.FreeAddress(t), b.address, a.address}, ", "), "")
	testenv.Check(t, err)
	apply := func(text string, wantA, wantB int32) {
		t.Helper()
		response, err := client.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: text}))
		if (err != nil) != (text == "die") || (err == nil && response.Msg.GetReason() != text) || a.applies.Load() != wantA || b.applies.Load() != wantB {
			t.Fatalf("%.10s: %v, after %d and %d applies", text, err, a.applies.Load(), b.applies.Load())
		}
	}
	apply("first", 1, 0)
	a.term.Store(nil)
	b.term.Store(&Term{"s", 2})
	apply("second", 1, 1)
	apply("die", 1, 2)

	// A planner that stands by refuses a large request while it is still being sent.
	large := strings.Repeat("x", 1<<20)
	for round := range int32(20) {
		a.term.Store(nil)
		b.term.Store(&Term{"s", 3 + 2*int64(round)})
		apply(large, 1+round, 3+round)
		b.term.Store(nil)
		a.term.Store(&Term{"s", 4 + 2*int64(round)})
		apply(large, 2+round, 3+round)
	}
}

func TestALowerTermIsRefusedButNotForEver(t *testing.T) {
	p := pretend(t, nil)
	client, err := DialPlanners(p.address, "")
	testenv.Check(t, err)
	obeys := func(term Term) bool {
		p.term.Store(&term)
		stream := client.Sync(t.Context())
		_, _ = stream.Send(&api.AgentMessage{}), stream.CloseRequest() // Receive tells
		_, err := stream.Receive()
		if err != nil && !strings.Contains(err.Error(), "was deposed") {
			t.Error(err)
		}
		return err == nil
	}
	got := []bool{obeys(Term{"a", 7}), obeys(Term{"a", 7}), obeys(Term{"a", 6}), obeys(Term{"a", 9}), obeys(Term{"a", 7}), obeys(Term{"b", 2}), obeys(Term{"b", 1})}
	client.finder.terms.refusingSince = client.finder.terms.refusingSince.Add(-termMemory)
	got = append(got, obeys(Term{"b", 1}))
	if !slices.Equal(got, []bool{true, true, false, true, false, true, false, true}) {
		t.Errorf("got %v", got)
	}
}

func TestAddressLists(t *testing.T) {
	for list, want := range map[string][]Address{
		"a:1, [::1]:2,unix:/s": {"a:1", "[::1]:2", "unix:/s"}, "unix:/a,b/s": {"unix:/a,b/s"}, "a:1,": nil, "": nil, "a:1,b": nil,
	} {
		if got, err := ParseAddresses(list); !slices.Equal(got, want) || (err == nil) != (want != nil) {
			t.Errorf("%q gives %q, %v", list, got, err)
		}
	}
}
