package access

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// mirror answers with the node that a request is narrowed to. The rest is unimplemented, which shows that it was reached.
type mirror struct {
	api.UnimplementedPlannerHandler
}

func narrowedTo(node string) error { return refusal(connect.CodeAborted, "[%s]", node) }

func (mirror) ListEndpoints(_ context.Context, r *connect.Request[api.ListEndpointsRequest]) (*connect.Response[api.ListEndpointsResponse], error) {
	return nil, narrowedTo(r.Msg.GetNode())
}

func (mirror) PutEndpoint(_ context.Context, r *connect.Request[api.PutEndpointRequest]) (*connect.Response[api.PutEndpointResponse], error) {
	return nil, narrowedTo(r.Msg.GetOnlyNode())
}

func (mirror) DeleteEndpoint(_ context.Context, r *connect.Request[api.DeleteEndpointRequest]) (*connect.Response[api.DeleteEndpointResponse], error) {
	return nil, narrowedTo(r.Msg.GetOnlyNode())
}

func (mirror) Watch(_ context.Context, r *connect.Request[api.ListEndpointsRequest], _ *connect.ServerStream[api.ListEndpointsResponse]) error {
	return narrowedTo(r.Msg.GetNode())
}

// Sync answers each hello with the number of messages so far.
func (mirror) Sync(_ context.Context, stream *connect.BidiStream[api.AgentMessage, api.PlannerMessage]) error {
	for count := uint64(1); ; count++ {
		message, err := stream.Receive()
		if message.GetHello() != nil {
			err = stream.Send(&api.PlannerMessage{Kind: &api.PlannerMessage_Update{Update: &api.Update{Generation: count}}})
		}
		if err != nil {
			return err
		}
	}
}

type guarded struct {
	t         *testing.T
	guard     *Guard
	authority *certs.Authority
	address   string
	pin       certs.Pin
}

func (g guarded) folder(role certs.Role, name string) string {
	dir := g.t.TempDir()
	_, err := g.authority.Issue(dir, certs.Identity{Role: role, Name: name}, nil, time.Hour)
	testenv.Check(g.t, err)
	return dir
}

func startGuarded(t *testing.T, kind ListenerKind) (g guarded) {
	dir := filepath.Join(t.TempDir(), "ca")
	testenv.Check(t, certs.CreateAuthority(dir))
	authority, err := certs.OpenAuthority(dir)
	testenv.Check(t, err)
	g = guarded{t: t, authority: authority}
	folder, err := certs.Open(g.folder(certs.Planner, "p"))
	testenv.Check(t, err)
	testenv.Check(t, folder.UseSigner(g.folder(certs.Signer, "s")))
	g.pin, g.guard = folder.Pin(), NewGuard(folder, slog.New(slog.DiscardHandler))
	calls := http.NewServeMux()
	calls.Handle(api.NewPlannerHandler(mirror{}, HandlerOptions()))
	calls.Handle(api.NewBackupsHandler(api.UnimplementedBackupsHandler{}, HandlerOptions()))
	calls.Handle(api.NewEndpointsHandler(mirror{}, HandlerOptions()))
	calls.HandleFunc("/", func(http.ResponseWriter, *http.Request) {})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	server := &http.Server{Handler: g.guard.API(calls), Protocols: new(http.Protocols), BaseContext: func(net.Listener) context.Context { return Through(t.Context(), kind) }}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	go server.Serve(g.guard.Listen(listener, kind)) //nolint:errcheck // it ends with Close
	t.Cleanup(func() { testenv.Check(t, errors.Join(server.Close(), authority.Close())) })
	g.address = listener.Addr().String()
	return g
}

func (g guarded) client(role certs.Role, name string) *rpc.Client {
	client, err := rpc.DialPlanners(g.address, g.folder(role, name))
	testenv.Check(g.t, err)
	return client
}

// curl returns a plain HTTP client with a certificate of h1, and the planner's URL. A role of "" has no certificate.
func (g guarded) curl(role certs.Role) (*http.Client, string) {
	transport, scheme := &http.Transport{DisableKeepAlives: true}, "http://"
	if role != "" {
		config, err := g.clientConfig(role)
		testenv.Check(g.t, err)
		transport.TLSClientConfig = config
		transport.TLSClientConfig.NextProtos, scheme = nil, "https://"
	}
	return &http.Client{Transport: transport}, scheme + g.address
}

func (g guarded) clientConfig(role certs.Role) (*tls.Config, error) {
	if role == applicant {
		key, err := certs.NewApplicant(g.t.TempDir(), g.pin)
		testenv.Check(g.t, err)
		return key.ClientConfig()
	}
	folder, err := certs.Open(g.folder(role, "h1"))
	testenv.Check(g.t, err)
	return folder.ClientConfig()
}

// reaches reports whether a request gets past the guard.
func (g guarded) reaches(role certs.Role, path string) bool {
	client, base := g.curl(role)
	response, err := client.Post(base+path, "application/json", strings.NewReader("{}"))
	testenv.Check(g.t, err)
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode != http.StatusForbidden && !bytes.Contains(body, []byte("has no procedure"))
}

func TestWhoMayCallWhat(t *testing.T) {
	paths := []string{rpc.ViewPath, "/new"}
	for _, file := range []protoreflect.FileDescriptor{api.File_tinyfib_proto, api.File_backup_proto, api.File_endpoints_proto, api.File_fabrics_proto, api.File_discovery_proto, api.File_joining_proto} {
		for s := range file.Services().Len() {
			service := file.Services().Get(s)
			for i := range service.Methods().Len() {
				paths = append(paths, fmt.Sprintf("/%s/%s", service.FullName(), service.Methods().Get(i).Name()))
			}
		}
	}
	reached := func(g guarded, role certs.Role) (names []string) {
		for _, path := range paths {
			if g.reaches(role, path) {
				names = append(names, filepath.Base(path))
			}
		}
		slices.Sort(names)
		return names
	}
	secure, loopback := startGuarded(t, MutualTLS), startGuarded(t, Local)
	for _, names := range [][]string{reached(secure, certs.Admin), reached(loopback, "")} {
		if len(names) != len(paths)-1 || slices.Contains(names, "new") {
			t.Errorf("an admin reaches %v: every procedure needs a rule, and nothing without one is served", names)
		}
	}
	for role, want := range map[certs.Role]string{
		certs.Viewer: "/ Dump GetFabric ListEndpoints Status Trace Watch",
		applicant:    "Certify Join Leave",
		certs.Agent:  "ListEndpoints Sync Watch",
		certs.CNI:    "DeleteEndpoint ListEndpoints PutEndpoint Watch",
	} {
		for _, g := range []guarded{secure, loopback} {
			if got := strings.Join(reached(g, role), " "); got != want {
				t.Errorf("%s reaches %s, want %s", role, got, want)
			}
		}
	}
	if got := reached(startGuarded(t, InsecureAgents), ""); !slices.Equal(got, []string{"Sync"}) {
		t.Errorf("an insecure listener serves %v", got)
	}
}

type syncStream = connect.BidiStreamForClient[api.AgentMessage, api.PlannerMessage]

func hello(stream *syncStream, node string) (count uint64, err error) {
	_ = stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: node}}}) // Receive tells
	message, err := stream.Receive()
	return message.GetUpdate().GetGeneration(), err
}

func failure[T any](_ T, err error) error { return err }

func TestACertificateIsForOneNode(t *testing.T) {
	g, ctx := startGuarded(t, MutualTLS), t.Context()
	agent, cni, viewer := g.client(certs.Agent, "h1"), g.client(certs.CNI, "h1"), g.client(certs.Viewer, "h1")
	list := func(client *rpc.Client, node string) error {
		return failure(client.ListEndpoints(ctx, connect.NewRequest(&api.ListEndpointsRequest{Node: node})))
	}
	put := func(node, only string) error {
		return failure(cni.PutEndpoint(ctx, connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Node: node}, OnlyNode: only})))
	}
	remove := func(only string) error {
		return failure(cni.DeleteEndpoint(ctx, connect.NewRequest(&api.DeleteEndpointRequest{OnlyNode: only})))
	}
	stream := agent.Sync(ctx)
	testenv.Check(t, failure(hello(stream, "h1")))
	for want, errs := range map[string][]error{
		"aborted: [h1]":      {list(agent, ""), list(cni, "h1"), put("h1", ""), put("", "h2"), remove("")},
		"aborted: []":        {list(viewer, "")},
		"for that node only": {list(agent, "h2"), list(cni, "h2"), put("h2", "h2"), remove("h2"), failure(hello(agent.Sync(ctx), "h2")), failure(hello(stream, "h2"))},
	} {
		for i, err := range errs {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("call %d: got %v, want %q", i, err, want)
			}
		}
	}
}

func TestANodeWatchesOnlyItsOwnEndpoints(t *testing.T) {
	g := startGuarded(t, MutualTLS)
	for _, c := range []struct {
		role       certs.Role
		node, want string
	}{
		{certs.Agent, "", "aborted: [h1]"},
		{certs.Agent, "h1", "aborted: [h1]"},
		{certs.Agent, "h2", "permission_denied: "},
		{certs.CNI, "", "aborted: [h1]"},
		{certs.CNI, "h2", "permission_denied: "},
		{certs.Viewer, "", "aborted: []"},
		{certs.Viewer, "h2", "aborted: [h2]"},
		{certs.Admin, "h2", "aborted: [h2]"},
	} {
		request := connect.NewRequest(&api.ListEndpointsRequest{Name: "a", Node: c.node})
		stream, err := api.NewEndpointsClient(g.curl(c.role)).Watch(t.Context(), request)
		testenv.Check(t, err)
		if stream.Receive() || !strings.HasPrefix(fmt.Sprint(stream.Err()), c.want) {
			t.Errorf("the %s h1 asks for the node %q: got %v, want %q", c.role, c.node, stream.Err(), c.want)
		}
	}
}

func TestSizeLimits(t *testing.T) {
	g, ctx := startGuarded(t, Local), t.Context()
	admin, large := g.client(certs.Admin, "a"), strings.Repeat("x", 65<<20)
	for code, errs := range map[connect.Code][]error{
		connect.CodeUnimplemented: {failure(admin.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: large[:9<<20]})))},
		connect.CodeResourceExhausted: {
			failure(admin.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: large}))),
			failure(admin.Trace(ctx, connect.NewRequest(&api.TraceRequest{Src: large[:smallRequest]}))),
			failure(hello(admin.Sync(ctx), large[:9<<20])),
		},
	} {
		for i, err := range errs {
			if connect.CodeOf(err) != code {
				t.Errorf("call %d: got %v, want %v", i, err, code)
			}
		}
	}
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	fmt.Fprintf(packer, `{"src": "%s"}`, large[:1<<20])
	testenv.Check(t, packer.Close())
	for header, want := range map[[2]string]int{{"Content-Encoding", "gzip"}: http.StatusTooManyRequests, {"Origin", "http://example.org"}: http.StatusForbidden} {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+g.address+api.PlannerTraceProcedure, bytes.NewReader(packed.Bytes()))
		testenv.Check(t, err)
		request.Header = http.Header{"Content-Type": {"application/json"}, header[0]: {header[1]}}
		response, err := http.DefaultClient.Do(request)
		testenv.Check(t, err)
		testenv.Check(t, response.Body.Close())
		if response.StatusCode != want {
			t.Errorf("with %v: %s", header, response.Status)
		}
	}
}

func TestOneIdentityExhaustsOnlyItsOwnAllowance(t *testing.T) {
	g, ctx := startGuarded(t, MutualTLS), t.Context()
	list := func(client *rpc.Client) connect.Code {
		return connect.CodeOf(failure(client.ListEndpoints(ctx, connect.NewRequest(&api.ListEndpointsRequest{}))))
	}
	hasty, served := g.client(certs.Agent, "h1"), 0
	for ; list(hasty) == connect.CodeAborted; served++ {
		if served > 20_000 {
			t.Fatal("nothing is refused")
		}
	}
	if served < allowances[certs.Agent].burst {
		t.Errorf("only %d requests are served", served)
	}
	greedy := g.client(certs.Agent, "h2")
	var stream *syncStream
	for range allowances[certs.Agent].atOnce {
		stream = greedy.Sync(ctx)
		testenv.Check(t, failure(hello(stream, "h2")))
	}
	if code := list(g.client(certs.Agent, "h2")); code != connect.CodeResourceExhausted {
		t.Errorf("with all its streams open, another certificate of h2 gets %v", code)
	}
	testenv.Check(t, stream.CloseRequest())
	testenv.Eventually(t, func() error {
		if list(hasty) != connect.CodeAborted || list(greedy) != connect.CodeAborted {
			return errors.New("an allowance does not come back")
		}
		return nil
	})
}

func TestAHostThatAsksToJoinHasASmallAllowance(t *testing.T) {
	guard, served := NewGuard(nil, slog.New(slog.DiscardHandler)), 0
	handler := guard.API(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { served++ }))
	for status := http.StatusOK; status != http.StatusTooManyRequests; {
		request, reply := httptest.NewRequestWithContext(t.Context(), http.MethodGet, rpc.LeaderPath, nil), httptest.NewRecorder()
		request.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{}}}
		handler.ServeHTTP(reply, request)
		status = reply.Code
		if served > 1000 || reply.Header().Get("Connection") != "close" {
			t.Fatalf("after %d requests: %d, %v", served, status, reply.Header())
		}
	}
	if served < allowances[applicant].burst {
		t.Errorf("only %d requests are served", served)
	}
}

func TestFewHeavyRequestsRunAtOnce(t *testing.T) {
	guard := NewGuard(nil, slog.New(slog.DiscardHandler))
	var depth int
	var nested http.Handler
	nested = guard.API(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		depth++
		if depth < 100 {
			nested.ServeHTTP(w, r)
		}
	}))
	for range 2 {
		depth = 0
		nested.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(Through(t.Context(), Local), http.MethodPost, api.PlannerApplyProcedure, nil))
		if depth != heavyAtOnce {
			t.Errorf("%d run at once", depth)
		}
	}
}

func TestAFloodOnAStreamIsSlowedAndNotCut(t *testing.T) {
	stream := startGuarded(t, MutualTLS).client(certs.Agent, "h1").Sync(t.Context())
	// Each counts for a thousand, so all take a second's allowance beyond the burst.
	const count = (messageBurst + messagesPerSecond) / 1000
	report := &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: &api.Report{Error: strings.Repeat("x", 1000*messageUnit)}}}
	began := time.Now()
	for range count {
		testenv.Check(t, stream.Send(report))
	}
	if got, err := hello(stream, "h1"); got != count+1 || time.Since(began) < time.Second {
		t.Errorf("%d messages arrive in %s: %v", got, time.Since(began), err)
	}
}

func TestConnectionsFromOneAddressAreBounded(t *testing.T) {
	g := startGuarded(t, MutualTLS)
	var conns []net.Conn
	for range connectionsPerAddress + 1 {
		conn, err := net.Dial("tcp", g.address)
		testenv.Check(t, err)
		defer conn.Close()
		conns = append(conns, conn)
	}
	last := conns[connectionsPerAddress]
	testenv.Check(t, last.SetReadDeadline(time.Now().Add(30*time.Second)))
	if _, err := last.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("one too many gets %v", err)
	}
	testenv.Check(t, conns[0].Close())
	agent := g.client(certs.Agent, "h1")
	testenv.Eventually(t, func() error { return failure(hello(agent.Sync(t.Context()), "h1")) })
}

func TestAPageWhoseNameLeadsToLoopbackReadsNothing(t *testing.T) {
	g := startGuarded(t, Local)
	for host, want := range map[string]int{
		g.address: http.StatusOK, "localhost:1": http.StatusOK, "[::1]:1": http.StatusOK,
		"example.org:6670": http.StatusForbidden, "localhost.example.org": http.StatusForbidden, "127.0.0.1.example.org": http.StatusForbidden,
	} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+g.address+rpc.ViewPath, nil)
		testenv.Check(t, err)
		request.Host = host
		response, err := http.DefaultClient.Do(request)
		testenv.Check(t, err)
		testenv.Check(t, response.Body.Close())
		if response.StatusCode != want {
			t.Errorf("as %s: %s", host, response.Status)
		}
	}
}
