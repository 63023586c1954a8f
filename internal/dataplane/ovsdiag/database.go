package ovsdiag

import (
	"context"
	"fmt"
	"net"

	"github.com/digitalocean/go-openvswitch/ovsdb"
)

// BridgeSettings is what the database says of a bridge.
type BridgeSettings struct {
	Userspace bool
	// FailMode and Protocols are empty for the defaults.
	FailMode      string
	Protocols     []string
	HasController bool
}

// Bridge returns a bridge's settings, or nil if there is no such bridge.
func (s Switch) Bridge(ctx context.Context, name string) (*BridgeSettings, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", s.Database)
	if err != nil {
		return nil, daemonError(ctx, "ovsdb-server", err)
	}
	client, err := ovsdb.New(endingConn{conn})
	if err != nil {
		return nil, err
	}
	defer client.Close()

	// Transact gives no rows for an operation that fails, as for one that finds none. But the server runs no operation
	// behind a failed one, and the root table has one row, so that row coming last shows that all went well.
	rows, err := client.Transact(ctx, "Open_vSwitch", []ovsdb.TransactOp{
		ovsdb.Select{Table: "Bridge", Where: []ovsdb.Cond{ovsdb.Equal("name", name)}},
		ovsdb.Select{Table: "Open_vSwitch"},
	})
	if err != nil {
		return nil, daemonError(ctx, "ovsdb-server", err)
	}
	if len(rows) == 0 || rows[len(rows)-1]["bridges"] == nil {
		return nil, fmt.Errorf("ovsdb-server at %s refuses to list its bridges, or its database has not been initialised", s.Database)
	}
	if len(rows) == 1 {
		return nil, nil
	}
	bridge := rows[0]
	settings := &BridgeSettings{
		Userspace:     bridge["datapath_type"] == "netdev",
		Protocols:     column(bridge, "protocols"),
		HasController: len(column(bridge, "controller")) > 0,
	}
	if modes := column(bridge, "fail_mode"); len(modes) > 0 {
		settings.FailMode = modes[0]
	}
	return settings, nil
}

// column returns as text the values of a column, which is one atom or ["set", ATOMS] (RFC 7047, section 5.1).
func column(row ovsdb.Row, name string) []string {
	atoms := []any{row[name]}
	if pair, isPair := row[name].([]any); isPair && len(pair) == 2 && pair[0] == "set" {
		atoms, _ = pair[1].([]any)
	}
	var values []string
	for _, atom := range atoms {
		values = append(values, fmt.Sprint(atom))
	}
	return values
}

// endingConn reports every failure to read as a closed connection. After any other error, as when the server
// dies within a reply, the library's reader spins for good, and its Close waits for that.
type endingConn struct{ net.Conn }

func (c endingConn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	if err != nil {
		err = net.ErrClosed
	}
	return n, err
}
