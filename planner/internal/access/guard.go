package access

import (
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/internal/control/certs"
)

// ListenerKind says who a caller without a certificate is.
type ListenerKind int

const (
	// MutualTLS has no such callers.
	MutualTLS ListenerKind = iota
	// Local is a socket or loopback, whose callers may do everything.
	Local
	// InsecureAgents takes every caller for the agent that it says it is.
	InsecureAgents
)

type (
	kindKey   struct{}
	callerKey struct{}
)

// Through returns the base context for a listener's requests.
func Through(ctx context.Context, kind ListenerKind) context.Context {
	return context.WithValue(ctx, kindKey{}, kind)
}

// caller is in the context of a request that has been admitted.
type caller struct {
	certs.Identity
	// cert is what it has shown, or nil. An applicant's says nothing but its key.
	cert *x509.Certificate
	// joined is set if the certificate is from the signer.
	joined  bool
	dismiss context.CancelCauseFunc
}

// Guard admits requests.
type Guard struct {
	certs *certs.Folder
	log   *slog.Logger
	// warnings keeps strangers from filling the log.
	warnings *rate.Limiter

	// mu guards what follows.
	mu       sync.Mutex
	accounts map[certs.Identity]*account
	// sweepAt is the number of accounts at which the idle ones go.
	sweepAt int
	heavy   int
}

type account struct {
	tokens  *rate.Limiter
	running int
}

// NewGuard takes a planner's folder, or nil if it has no TLS.
func NewGuard(folder *certs.Folder, log *slog.Logger) *Guard {
	return &Guard{certs: folder, log: log, warnings: rate.NewLimiter(1, 20), accounts: map[certs.Identity]*account{}}
}

func refusal(code connect.Code, format string, args ...any) *connect.Error {
	return connect.NewError(code, fmt.Errorf(format, args...))
}

// API guards a handler by the rule for each path. It refuses before a request's body is read. The handler must
// have been made with [HandlerOptions].
func (g *Guard) API(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if rule, known := rules[r.URL.Path]; !known {
			Refuse(w, r, refusal(connect.CodeUnimplemented, "this planner has no procedure %.100q", r.URL.Path))
		} else {
			g.serve(rule, next, w, r)
		}
	})
}

func (g *Guard) serve(rule rule, next http.Handler, w http.ResponseWriter, r *http.Request) {
	who, refused := g.identify(r)
	if refused != nil || who.Role == applicant {
		w.Header().Set("Connection", "close") // a new one may bring a renewed certificate, and a stranger keeps none
	}
	switch {
	case refused != nil:
	case who.Role != local && who.Role != certs.Admin && !slices.Contains(rule.others, who.Role):
		refused = refusal(connect.CodePermissionDenied, "%s may not call %.100s: use %s certificate", who.Identity, r.URL.Path, rule.holders())
	default:
		refused = g.enter(who.Identity, rule)
	}
	if refused != nil {
		g.warn("refused a request", "from", r.RemoteAddr, "error", refused)
		Refuse(w, r, refused)
		return
	}
	defer g.leave(who.Identity, rule)
	ctx, dismiss := context.WithCancelCause(r.Context())
	defer dismiss(nil)
	who.dismiss = dismiss
	timeout := arrivalTime
	if who.Role == applicant {
		timeout = HandshakeTime
	}
	if !rule.endless {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(timeout)) // it fails only on a closed connection
	}
	if who.joined {
		// A host may renew as long as it is a member, so its stream need not end with the certificate that opened it.
		go who.recheck(ctx, g.certs.CheckSigner)
	} else if who.cert != nil && who.Role != applicant {
		go who.recheck(ctx, func() error { return g.certs.Current(who.cert) })
	}
	next.ServeHTTP(w, r.WithContext(context.WithValue(ctx, callerKey{}, who)))
}

func (g *Guard) identify(r *http.Request) (caller, *connect.Error) {
	kind, _ := r.Context().Value(kindKey{}).(ListenerKind)
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	switch {
	case r.Header.Get("Origin") != "":
		// Through a browser any web page could reach a port on loopback, or use its user's certificate.
		return caller{}, refusal(connect.CodePermissionDenied, "the planner's API does not serve other sites' pages")
	case kind == Local && isRebound(r):
		return caller{}, refusal(connect.CodePermissionDenied, "call this planner localhost, or by its address, not %.100q", r.Host)
	case r.TLS != nil && len(r.TLS.VerifiedChains) > 0:
		chain := r.TLS.VerifiedChains[0]
		who, joined, err := g.certs.Identify(chain)
		if err != nil {
			return caller{}, connect.NewError(connect.CodeUnauthenticated, err)
		}
		return caller{Identity: who, cert: chain[0], joined: joined}, nil
	case r.TLS != nil && len(r.TLS.PeerCertificates) > 0:
		return caller{Identity: certs.Identity{Role: applicant, Name: host}, cert: r.TLS.PeerCertificates[0]}, nil
	case kind == Local:
		return caller{Identity: certs.Identity{Role: local, Name: "user"}}, nil
	case kind == InsecureAgents:
		return caller{Identity: certs.Identity{Role: unchecked, Name: host}}, nil
	}
	return caller{}, refusal(connect.CodeUnauthenticated, "this address needs a certificate: give --certs")
}

// isRebound reports a request that may come from a web page whose own name has been made to lead to loopback.
// Such a page sends no Origin when it only reads.
func isRebound(r *http.Request) bool {
	if _, overTCP := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); !overTCP || r.TLS != nil || r.Method != http.MethodGet && r.Method != http.MethodHead {
		return false
	}
	host := (&url.URL{Host: r.Host}).Hostname()
	return host != "localhost" && net.ParseIP(host) == nil
}

// recheck ends a request whose caller loses its right while it runs.
func (c caller) recheck(ctx context.Context, check func() error) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			if err := check(); err != nil {
				c.dismiss(connect.NewError(connect.CodeUnauthenticated, err))
			}
		}
	}
}

func (g *Guard) enter(who certs.Identity, rule rule) *connect.Error {
	g.mu.Lock()
	defer g.mu.Unlock()
	allowed, a := allowances[who.Role], g.accounts[who]
	if a == nil {
		if len(g.accounts) >= g.sweepAt {
			maps.DeleteFunc(g.accounts, func(_ certs.Identity, a *account) bool {
				return a.running == 0 && a.tokens.Tokens() >= float64(a.tokens.Burst())
			})
			g.sweepAt = 2*len(g.accounts) + 64
		}
		a = &account{tokens: rate.NewLimiter(allowed.perSecond, allowed.burst)}
		g.accounts[who] = a
	}
	switch {
	case a.running >= allowed.atOnce:
		return refusal(connect.CodeResourceExhausted, "%s has %d requests and streams open, which is the limit: end some", who, a.running)
	case rule.heavy && g.heavy >= heavyAtOnce:
		return refusal(connect.CodeResourceExhausted, "%d applies, rollbacks and backups are under way, which is the limit: try again later", g.heavy)
	case !a.tokens.Allow():
		return refusal(connect.CodeResourceExhausted, "%s may make %v requests a second: slow down", who, allowed.perSecond)
	}
	a.running++
	if rule.heavy {
		g.heavy++
	}
	return nil
}

func (g *Guard) leave(who certs.Identity, rule rule) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.accounts[who].running--
	if rule.heavy {
		g.heavy--
	}
}

func (g *Guard) warn(message string, attributes ...any) {
	if g.warnings.Allow() {
		g.log.Warn(message, attributes...)
	}
}

// Write logs a complaint of an [http.Server], such as a failed handshake.
func (g *Guard) Write(line []byte) (int, error) {
	g.warn("a connection failed", "error", strings.TrimSpace(string(line)))
	return len(line), nil
}

var (
	errorWriter = connect.NewErrorWriter()
	statuses    = map[connect.Code]int{
		connect.CodeUnauthenticated: http.StatusUnauthorized, connect.CodePermissionDenied: http.StatusForbidden, connect.CodeUnimplemented: http.StatusNotFound,
		connect.CodeResourceExhausted: http.StatusTooManyRequests, connect.CodeUnavailable: http.StatusServiceUnavailable,
	}
)

// Refuse answers in the caller's protocol, or a GET in plain text.
func Refuse(w http.ResponseWriter, r *http.Request, why *connect.Error) {
	if r.Method == http.MethodGet {
		http.Error(w, why.Message(), statuses[why.Code()])
		return
	}
	_ = errorWriter.Write(w, r, why) // the caller has gone
}
