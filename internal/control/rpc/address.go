package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// DefaultAddress is where a planner listens unless told otherwise.
const DefaultAddress Address = "unix:/run/tinyfib/planner.sock"

// Address is unix:PATH or HOST:PORT.
type Address string

// Split returns the arguments for [net.Dial] or [net.Listen].
func (a Address) Split() (network, address string, err error) {
	if path, ok := strings.CutPrefix(string(a), "unix:"); ok && path != "" {
		return "unix", path, nil
	}
	if _, port, err := net.SplitHostPort(string(a)); err != nil || port == "" {
		return "", "", fmt.Errorf("%q is not an address: write unix:PATH or HOST:PORT", string(a))
	}
	return "tcp", string(a), nil
}

// Local reports whether only this machine can reach the address.
func (a Address) Local() bool {
	network, address, _ := a.Split()
	host, _, _ := net.SplitHostPort(address)
	return network == "unix" || host == "localhost" || net.ParseIP(host).IsLoopback()
}

// ParseAddresses reads addresses that are separated by commas.
func ParseAddresses(list string) (addresses []Address, err error) {
	for field := range strings.SplitSeq(list, ",") {
		at := Address(strings.TrimSpace(field))
		if _, _, err := at.Split(); err != nil {
			if network, _, _ := Address(list).Split(); network == "unix" {
				return []Address{Address(list)}, nil // the comma is part of a path
			}
			return nil, err
		}
		addresses = append(addresses, at)
	}
	return addresses, nil
}

// Listen opens the address. A socket is for this user alone.
func (a Address) Listen(ctx context.Context) (net.Listener, error) {
	network, address, err := a.Split()
	if err != nil {
		return nil, err
	}
	var config net.ListenConfig
	if network == "tcp" {
		listener, err := config.Listen(ctx, network, address)
		if errors.Is(err, syscall.EADDRINUSE) {
			return nil, taken(address)
		}
		return listener, err
	}
	if err := os.MkdirAll(filepath.Dir(address), 0o755); err != nil {
		return nil, fmt.Errorf("%w: run as root, or name a socket that you can create", err)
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

// removeDeadSocket clears away the socket of a process that was killed.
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
	return taken(path)
}

func taken(address string) error {
	return fmt.Errorf("another process listens on %s: stop it, or listen elsewhere", address)
}

// IsWord reports whether text has only the letters, digits and signs of host names, addresses and plain paths. Such a
// word needs no quoting in a list of addresses, or on a daemon's command line.
func IsWord(text string) bool {
	return strings.Trim(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-:[]/") == ""
}
