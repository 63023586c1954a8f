package access

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"sync"
	"time"
)

const (
	// HandshakeTime is how long a new connection may take to say what it wants.
	HandshakeTime = 10 * time.Second
	// tlsHandshake is the first byte of every TLS connection, and of no HTTP request.
	tlsHandshake = 0x16
)

// Listen bounds a listener's connections, and adds TLS where its kind has it. If the planner has certificates,
// a port on loopback takes connections with and without TLS, so that a client's --certs is never wrong.
func (g *Guard) Listen(inner net.Listener, kind ListenerKind) net.Listener {
	l := &countedListener{Listener: inner, guard: g, byAddress: map[string]int{}, total: connectionsPerListener, each: connectionsPerListener}
	switch {
	case kind == MutualTLS:
		l.each = connectionsPerAddress
		return tls.NewListener(l, g.certs.ServerConfig())
	case kind == Local && g.certs != nil && inner.Addr().Network() == "tcp":
		mixed := &mixedListener{Listener: l, config: g.certs.ServerConfig(), accepted: make(chan accepted)}
		mixed.open, mixed.shut = context.WithCancel(context.Background())
		go mixed.run()
		return mixed
	}
	return l
}

// countedListener closes connections beyond its limits at once.
type countedListener struct {
	net.Listener
	guard       *Guard
	total, each int

	// mu guards the two counts.
	mu        sync.Mutex
	open      int
	byAddress map[string]int
}

func (l *countedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		host, _, _ := net.SplitHostPort(conn.RemoteAddr().String())
		if l.count(host, 1) {
			return &countedConn{conn, sync.OnceFunc(func() { l.count(host, -1) })}, nil
		}
		l.guard.warn("refused a connection, as too many are open", "from", host, "limit", l.total, "limit_per_address", l.each)
		_ = conn.Close() // nothing was written
	}
}

func (l *countedListener) count(host string, change int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open+change > l.total || l.byAddress[host]+change > l.each {
		return false
	}
	l.open += change
	l.byAddress[host] += change
	if l.byAddress[host] == 0 {
		delete(l.byAddress, host)
	}
	return true
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

// mixedListener tells TLS from plain text by a connection's first byte.
type mixedListener struct {
	net.Listener
	config   *tls.Config
	accepted chan accepted
	open     context.Context
	shut     context.CancelFunc
}

type accepted struct {
	conn net.Conn
	err  error
}

func (l *mixedListener) run() {
	for l.open.Err() == nil {
		if conn, err := l.Listener.Accept(); err != nil {
			l.deliver(accepted{err: err})
		} else {
			go l.sort(conn)
		}
	}
}

func (l *mixedListener) deliver(a accepted) bool {
	select {
	case l.accepted <- a:
		return true
	case <-l.open.Done():
		return false
	}
}

func (l *mixedListener) sort(raw net.Conn) {
	peeked := peekedConn{raw, bufio.NewReaderSize(raw, 16)}
	_ = raw.SetReadDeadline(time.Now().Add(HandshakeTime)) // a closed connection fails the read too
	first, err := peeked.reader.Peek(1)
	_ = raw.SetReadDeadline(time.Time{})
	var conn net.Conn = peeked
	if err == nil && first[0] == tlsHandshake {
		conn = tls.Server(conn, l.config)
	}
	if err != nil || !l.deliver(accepted{conn: conn}) {
		_ = raw.Close() // nothing was written
	}
}

func (l *mixedListener) Accept() (net.Conn, error) {
	select {
	case a := <-l.accepted:
		return a.conn, a.err
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *mixedListener) Close() error {
	l.shut()
	return l.Listener.Close()
}

type peekedConn struct {
	net.Conn
	reader *bufio.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
