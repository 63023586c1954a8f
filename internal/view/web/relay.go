package web

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/netutil"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const relayedConnections, relayTime = 64, 30 * time.Second

// Relay serves a planner's live page at an address until ctx ends, with the client's rights. It relays nothing else, and
// only under a secret path: other users of the machine can reach the port. It tells the URL once the planner has answered.
func Relay(ctx context.Context, at rpc.Address, client *rpc.Client, ready func(url string)) error {
	response, err := client.View(ctx, nil)
	if err != nil {
		return err
	}
	refusal, err := io.ReadAll(io.LimitReader(response.Body, 1024))
	err = errors.Join(err, response.Body.Close())
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the planner shows no page: %s", strings.TrimSpace(string(refusal)))
	}
	listener, err := at.Listen(ctx)
	if err != nil {
		return err
	}
	// A cookie would do as well, but browsers give those to every other port too.
	secret := "/" + strings.ToLower(rand.Text()) + "/"
	server := &http.Server{ReadTimeout: relayTime, WriteTimeout: relayTime, MaxHeaderBytes: 64 << 10, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if subtle.ConstantTimeCompare([]byte(r.URL.Path), []byte(secret)) == 0 || r.Method != http.MethodGet {
			http.Error(w, "open the whole address that `tinyfib view` has printed", http.StatusNotFound)
		} else {
			relay(w, r, client)
		}
	})}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })() // it only closes descriptors
	ready("http://" + listener.Addr().String() + secret)
	if err := server.Serve(netutil.LimitListener(listener, relayedConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func relay(w http.ResponseWriter, r *http.Request, client *rpc.Client) {
	response, err := client.View(r.Context(), r.URL.Query())
	if err != nil {
		http.Error(w, "cannot reach the planner: "+withoutCode(err).Error(), http.StatusBadGateway)
		return
	}
	defer response.Body.Close()
	maps.Copy(w.Header(), response.Header)
	w.WriteHeader(response.StatusCode)
	_, _ = io.Copy(w, response.Body) // one side has gone, and the page asks again
}
