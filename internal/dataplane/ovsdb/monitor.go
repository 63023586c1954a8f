// Package ovsdb follows one bridge in Open vSwitch's database, by a monitor (RFC 7047), and changes it: its
// settings, its ports, and tinyfib's marks on those.
package ovsdb

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

const (
	redialInterval = 50 * time.Millisecond
	callTimeout    = 10 * time.Second
	database       = "Open_vSwitch"
	// Statistics and link states are left out, as they change all the time.
	monitored = `{"Bridge": {"columns": ["name", "ports", "protocols", "external_ids", "datapath_type", "flow_tables"]},
		"Port": {"columns": ["interfaces", "tag", "trunks", "vlan_mode", "external_ids"]},
		"Interface": {"columns": ["name", "type", "ofport", "external_ids", "error", "ingress_policing_rate"]},
		"Flow_Table": {"columns": ["name", "flow_limit"]},
		"Open_vSwitch": {"columns": ["cur_cfg", "external_ids"]}}`
)

var errRefused = errors.New("ovsdb-server refuses a change")

// Monitor keeps a copy of what the database says of a bridge, and connects again whenever it must.
type Monitor struct {
	// Changed is signalled when the copy has changed.
	Changed chan struct{}

	socket, name string

	// calling is held for the whole of a call, so the next reply is its own.
	calling sync.Mutex

	// mu guards the rest.
	mu      sync.Mutex
	session *session // nil while there is no connection
	lack    error    // why not
	tables  *tables  // nil until the database has been read
	bridge  *Bridge  // nil once tables have changed
	// updated is closed and replaced at each update.
	updated chan struct{}
}

type session struct {
	net.Conn
	replies chan message
	ended   chan struct{}
}

type message struct {
	Method string `json:"method,omitempty"`
	Params term   `json:"params,omitempty"`
	Result term   `json:"result,omitempty"`
	Error  term   `json:"error,omitempty"`
	ID     term   `json:"id"`
}

func (m message) failure() error {
	if len(m.Error) == 0 || string(m.Error) == "null" {
		return nil
	}
	return fmt.Errorf("ovsdb-server answers %s", m.Error)
}

func (s *session) send(m message) error {
	return errors.Join(s.SetWriteDeadline(time.Now().Add(callTimeout)), json.NewEncoder(s).Encode(m))
}

// Follow returns after its first attempt to read the database, and goes on until ctx ends.
func Follow(ctx context.Context, socket, bridge string) *Monitor {
	m := &Monitor{Changed: make(chan struct{}, 1), socket: socket, name: bridge, updated: make(chan struct{})}
	tried := make(chan struct{})
	go func() {
		ready := sync.OnceFunc(func() { close(tried) })
		for {
			err := m.follow(ctx, ready)
			m.mu.Lock()
			m.session = nil
			m.lack = fmt.Errorf("cannot reach Open vSwitch's database: %w\nStart Open vSwitch, or say where it is with --ovs-rundir", err)
			m.mu.Unlock()
			ready()
			select {
			case <-ctx.Done():
				return
			case <-time.After(redialInterval):
			}
		}
	}()
	<-tried
	return m
}

// follow returns why the connection ended.
func (m *Monitor) follow(ctx context.Context, ready func()) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", m.socket)
	if err != nil {
		return err
	}
	s := &session{Conn: conn, replies: make(chan message, 1), ended: make(chan struct{})}
	defer close(s.ended)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	in := json.NewDecoder(conn)
	var first message
	if err := errors.Join(conn.SetReadDeadline(time.Now().Add(callTimeout)),
		s.send(message{Method: "monitor", Params: list(text(database), term("0"), term(monitored)), ID: term("0")})); err != nil {
		return err
	}
	if err := errors.Join(in.Decode(&first), first.failure(), conn.SetReadDeadline(time.Time{})); err != nil {
		return err
	}
	copied := newTables()
	if err := m.update(s, copied, first.Result); err != nil {
		return err
	}
	ready()
	for {
		var next message
		if err := in.Decode(&next); err != nil {
			return err
		}
		if err := m.handle(s, copied, next); err != nil {
			return err
		}
	}
}

func (m *Monitor) handle(s *session, copied *tables, next message) error {
	switch next.Method {
	case "echo":
		return s.send(message{Result: next.Params, Error: term("null"), ID: next.ID})
	case "update":
		var params [2]term
		if err := json.Unmarshal(next.Params, &params); err != nil {
			return err
		}
		return m.update(s, copied, params[1])
	case "":
		select {
		case s.replies <- next:
		default:
		}
	}
	return nil
}

func (m *Monitor) update(s *session, copied *tables, changes term) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	changed, err := copied.apply(changes)
	if err != nil {
		return err
	}
	if changed || copied != m.tables {
		m.bridge = nil
		select {
		case m.Changed <- struct{}{}:
		default:
		}
	}
	m.session = s
	m.tables = copied
	close(m.updated)
	m.updated = make(chan struct{})
	return nil
}

func (m *Monitor) call(method string, params term) (term, error) {
	m.calling.Lock()
	defer m.calling.Unlock()
	m.mu.Lock()
	s, lack := m.session, m.lack
	m.mu.Unlock()
	if s == nil {
		return nil, lack
	}
	if s.send(message{Method: method, Params: params, ID: term("1")}) == nil {
		select {
		case reply := <-s.replies:
			return reply.Result, reply.failure()
		case <-s.ended:
		case <-time.After(callTimeout):
		}
	}
	_ = s.Close() // a late reply must not be taken for the next one
	return nil, errors.New("ovsdb-server does not answer")
}

// Bridge returns what the database last said. It fails only if that has never been read.
func (m *Monitor) Bridge() (*Bridge, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.tables == nil {
		return nil, m.lack
	}
	if m.bridge == nil {
		m.bridge = m.tables.bridge(m.name)
	}
	return m.bridge, nil
}

// Fresh is [Monitor.Bridge] with every change that has been committed by now: the server sends its updates
// ahead of any reply.
func (m *Monitor) Fresh() (*Bridge, error) {
	if _, err := m.call("echo", list()); err != nil {
		return nil, err
	}
	return m.Bridge()
}

// result is that of one operation.
type result struct {
	Error, Details string
	Rows           term
}

// transact returns a result for each operation.
func (m *Monitor) transact(operations []term) ([]result, error) {
	if len(operations) == 0 {
		return nil, nil
	}
	reply, err := m.call("transact", list(append([]term{text(database)}, operations...)...))
	if err != nil {
		return nil, err
	}
	var results []result
	if err := json.Unmarshal(reply, &results); err != nil {
		return nil, err
	}
	for _, r := range results {
		if r.Error != "" {
			return nil, fmt.Errorf("%w: %s: %s", errRefused, r.Error, r.Details)
		}
	}
	if len(results) != len(operations) {
		return nil, fmt.Errorf("ovsdb-server answers %d operations with %d results", len(operations), len(results))
	}
	return results, nil
}
