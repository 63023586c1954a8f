// Package ovsdiag reads from a running Open vSwitch, for diagnosis, through github.com/digitalocean/go-openvswitch:
// what it would do with a frame, its kernel datapath's statistics, and a bridge's settings. It changes nothing.
package ovsdiag

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
)

// Switch is one instance of Open vSwitch.
type Switch struct {
	// Database is the socket of its ovsdb-server. The other sockets are in the same folder.
	Database string
}

// Version returns the first line of what ovs-vswitchd says of itself.
func (s Switch) Version(ctx context.Context) (string, error) {
	text, err := s.appctl(ctx, "version")
	banner, _, _ := strings.Cut(text, "\n")
	return banner, err
}

// appctl does what ovs-appctl does, without starting a process. Each argument travels as one JSON string, so none
// can be taken for an option of that program, or by a shell.
func (s Switch) appctl(ctx context.Context, command string, args ...string) (string, error) {
	runDir := filepath.Dir(s.Database)
	pid, err := os.ReadFile(filepath.Join(runDir, "ovs-vswitchd.pid"))
	if err != nil {
		return "", daemonError(ctx, "ovs-vswitchd", err)
	}
	socket := filepath.Join(runDir, fmt.Sprintf("ovs-vswitchd.%s.ctl", bytes.TrimSpace(pid)))
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return "", daemonError(ctx, "ovs-vswitchd", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	request := struct {
		ID     int      `json:"id"`
		Method string   `json:"method"`
		Params []string `json:"params"`
	}{Method: command, Params: append([]string{}, args...)}
	if err := json.NewEncoder(conn).Encode(request); err != nil {
		return "", daemonError(ctx, "ovs-vswitchd", err)
	}
	var reply struct{ Result, Error string }
	if err := json.NewDecoder(conn).Decode(&reply); err != nil {
		return "", daemonError(ctx, "ovs-vswitchd", err)
	}
	if reply.Error != "" {
		return "", fmt.Errorf("ovs-vswitchd refuses %s: %s", command, strings.TrimSpace(reply.Error))
	}
	return reply.Result, nil
}

// daemonError tells a daemon that is frozen from one that is not there.
func daemonError(ctx context.Context, daemon string, err error) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("%s has not answered in time", daemon)
	}
	return fmt.Errorf("cannot reach %s: %w", daemon, err)
}
