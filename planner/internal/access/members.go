package access

import (
	"context"
	"crypto/x509"
	"net/http"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/internal/control/certs"
)

// OnlyMembers is the part of [Guard.API] that needs the leader's state. A certificate from the signer counts only while
// check finds its key bound to its name, so the signer's key alone opens nothing.
func OnlyMembers(check func(who certs.Identity, key []byte) error, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if who, _ := r.Context().Value(callerKey{}).(caller); who.joined {
			isMember := func() error { return check(who.Identity, who.cert.RawSubjectPublicKeyInfo) }
			if err := isMember(); err != nil {
				w.Header().Set("Connection", "close")
				Refuse(w, r, connect.NewError(connect.CodeUnauthenticated, err))
				return
			}
			go who.recheck(r.Context(), isMember)
		}
		next.ServeHTTP(w, r)
	})
}

// Applicant returns the certificate of a host that asks to join, of which only the key is proven.
func Applicant(ctx context.Context) (*x509.Certificate, error) {
	who, err := callerOf(ctx)
	if err == nil && who.Role != applicant {
		err = refusal(connect.CodePermissionDenied, "this procedure is for a host that shows its own key, as `tinyfib join` does")
	}
	return who.cert, err
}
