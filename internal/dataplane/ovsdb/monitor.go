// Package ovsdb follows one bridge in Open vSwitch's database, by a monitor (RFC 7047), and keeps tinyfib's
// marks on its ports.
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
	monitored = `{"Bridge": {"columns": ["name", "ports", "protocols", "external_ids"]},
		"Port": {"columns": ["interfaces", "tag", "trunks", "vlan_mode", "external_ids"]},
		"Interface": {"columns": ["name", "type", "ofport", "external_ids"]}}`
)

// Monitor keeps a copy of what the database says of a bridge, and connects again whenever it must.
type Monitor struct {
	// Changed is signalled when the copy has changed.
	Changed chan struct{}

	socket, name string

	// calling is held for the whole of a call, so the next reply is its own.
	calling sync.Mutex

	mu      sync.Mutex
	session *session // nil while there is no connection
	lack    error    // why not
	tables  *tables  // nil until the database has been read
	bridge  *Bridge  // nil once tables have changed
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
	m := &Monitor{Changed: make(chan struct{}, 1), socket: socket, name: bridge}
	tried := make(chan struct{})
	go func() {
		for ready := sync.OnceFunc(func() { close(tried) }); ; {
			err := m.follow(ctx, ready)
			m.mu.Lock()
			m.session, m.lack = nil, fmt.Errorf("cannot reach Open vSwitch's database: %w\nStart Open vSwitch, or say where it is with --ovs-rundir", err)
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
	s := &session{conn, make(chan message, 1), make(chan struct{})}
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
	for ready(); err == nil; {
		var next message
		var params [2]term
		switch err = in.Decode(&next); {
		case err != nil:
		case next.Method == "echo":
			err = s.send(message{Result: next.Params, Error: term("null"), ID: next.ID})
		case next.Method == "update":
			if err = json.Unmarshal(next.Params, &params); err == nil {
				err = m.update(s, copied, params[1])
			}
		case next.Method == "":
			select {
			case s.replies <- next:
			default:
			}
		}
	}
	return err
}

func (m *Monitor) update(s *session, copied *tables, changes term) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := copied.apply(changes); err != nil {
		return err
	}
	m.session, m.tables, m.bridge = s, copied, nil
	select {
	case m.Changed <- struct{}{}:
	default:
	}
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

func (m *Monitor) transact(operations []term) error {
	if len(operations) == 0 {
		return nil
	}
	result, err := m.call("transact", list(append([]term{text(database)}, operations...)...))
	if err != nil {
		return err
	}
	var outcomes []struct{ Error, Details string }
	err = json.Unmarshal(result, &outcomes)
	for _, outcome := range outcomes {
		if outcome.Error != "" {
			return fmt.Errorf("ovsdb-server refuses a change: %s: %s", outcome.Error, outcome.Details)
		}
	}
	return err
}
