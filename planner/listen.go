package planner

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/tinyfib/tinyfib/internal/rpc"
)

// Validate reports an address that is malformed, or that would open the whole API to other machines.
func (c Config) Validate() error {
	for i, at := range slices.Concat(c.Listen, c.InsecureAgentListen) {
		network, address, err := rpc.Address(at).Split()
		if err != nil {
			return err
		}
		host, _, _ := net.SplitHostPort(address)
		if i < len(c.Listen) && network == "tcp" && host != "localhost" && !net.ParseIP(host).IsLoopback() {
			return fmt.Errorf("%s is not on loopback, and whoever reaches it could change the fabric: for agents on a trusted network, use --insecure-agent-listen", at)
		}
	}
	return nil
}

func listen(ctx context.Context, at rpc.Address) (net.Listener, error) {
	network, address, err := at.Split()
	if err != nil {
		return nil, err
	}
	var config net.ListenConfig
	if network == "tcp" {
		return config.Listen(ctx, network, address)
	}
	if err := os.MkdirAll(filepath.Dir(address), 0o755); err != nil {
		return nil, fmt.Errorf("%w: run as root, or give --listen a socket that you can create", err)
	}
	if err := removeDeadSocket(ctx, address); err != nil {
		return nil, err
	}
	// Linux gives the file the socket's mode, so there is no moment in which others could connect.
	config.Control = func(_, _ string, conn syscall.RawConn) (err error) {
		return errors.Join(conn.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) }), err)
	}
	return config.Listen(ctx, network, address)
}

// removeDeadSocket clears away the socket of a planner that was killed.
func removeDeadSocket(ctx context.Context, path string) error {
	if info, _ := os.Lstat(path); info == nil || info.Mode()&fs.ModeSocket == 0 {
		return nil
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	return fmt.Errorf("another process listens on %s: stop it, or give --listen another address", path)
}

// localOnly refuses browsers, through which any web page could reach a port on loopback.
func localOnly(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Origin") != "" {
			http.Error(w, "the planner's API does not serve web pages", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}
