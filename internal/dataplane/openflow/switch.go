// Package openflow programs a remote switch in standard OpenFlow 1.3. It keeps tinyfib's flows in table 0 equal
// to a set of rules, by a bundle if the switch has them and in a safe order if not, and leaves all else as it is.
package openflow

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

const (
	// handshakeTimeout bounds how long a peer that says nothing keeps the switch from connecting.
	handshakeTimeout = 5 * time.Second
	echoInterval     = 5 * time.Second
	// idleTimeout is how long a switch may say nothing at all, and requestTimeout how long it may take over a request.
	idleTimeout    = 3 * echoInterval
	requestTimeout = time.Minute
	// maxReply bounds the answer to one request. It is enough for about half a million flows.
	maxReply = 64 << 20
)

// Options steer [Open]. Its functions are called as messages arrive, and must not wait or make requests.
type Options struct {
	// DatapathID, unless it is 0, is that of the only switch to accept.
	DatapathID uint64
	// NoBundles has changes made one by one even if the switch has bundles.
	NoBundles bool
	// Receive is given the frames that the switch sends to its controllers.
	Receive func(port fabric.Port, frame []byte)
	// PortsChanged is called when [Switch.Ports] may have.
	PortsChanged func()
}

// Switch is a connection to a switch. Its methods are for one goroutine, unless they say otherwise.
type Switch struct {
	options    Options
	conn       net.Conn
	datapathID uint64
	bundles    bool
	// held is nil if the table must be read first.
	held *holdings
	xid  uint32

	// requests wait their turn, whereas posted messages are lost if there are too many.
	requests, posted chan []byte
	alive            context.Context
	fail             context.CancelCauseFunc
	busy             sync.WaitGroup

	// mu guards pending, ports and listed.
	mu      sync.Mutex
	pending *pending
	// listed is the ports of a list that is still arriving.
	ports, listed map[fabric.Port]Port
}

// Open greets a switch. The connection lasts until it fails, ctx ends or Close is called.
func Open(ctx context.Context, conn net.Conn, options Options) (*Switch, error) {
	s := &Switch{
		options: options, conn: conn, requests: make(chan []byte), posted: make(chan []byte, 1024),
		ports: map[fabric.Port]Port{}, listed: map[fabric.Port]Port{},
	}
	s.alive, s.fail = context.WithCancelCause(ctx)
	s.busy.Go(func() {
		<-s.alive.Done()
		_ = conn.Close() // there is nothing left to deliver
	})
	slow := time.AfterFunc(handshakeTimeout, func() { s.fail(errors.New("the peer does not greet as an OpenFlow switch does")) })
	defer slow.Stop()
	if err := s.greet(slow); err != nil {
		s.fail(explain(err))
		s.Close()
		return nil, s.Err()
	}
	return s, nil
}

func (s *Switch) greet(slow *time.Timer) error {
	if _, err := s.conn.Write(hello.appendTo(nil)); err != nil {
		return err
	}
	in := bufio.NewReader(s.conn)
	m, itsVersion, err := readMessage(in)
	switch {
	case err != nil:
		return err
	case m.kind != ofp.Hello:
		return errors.New("the peer does not speak OpenFlow: check the port, and whether it wants tcp or ssl")
	case !offers(itsVersion, m.body):
		return errors.New("the switch does not offer OpenFlow 1.3: enable that version on it")
	}
	slow.Stop()
	s.busy.Go(func() { s.fail(explain(s.read(in))) })
	s.busy.Go(func() { s.fail(s.write()) })

	replies, err := s.exchange(message{kind: ofp.FeaturesRequest}, message{kind: ofp.GetConfigRequest})
	if err != nil {
		return err
	}
	if len(replies) != 2 {
		return ofp.ErrMalformed
	}
	features, config := replies[0], replies[1]
	if features.xid > config.xid {
		features, config = config, features
	}
	if len(features.body) < 24 || len(config.body) < 4 {
		return ofp.ErrMalformed
	}
	s.datapathID = wire.Uint64(features.body)
	if s.options.DatapathID != 0 && s.datapathID != s.options.DatapathID {
		return fmt.Errorf("the switch has the datapath id %016x, not %016x: check its address, or --openflow-dpid", s.datapathID, s.options.DatapathID)
	}
	// Open vSwitch tells a client that has connected to it nothing unasked until this is set. The flags, on
	// fragments, are the whole switch's, and stay as they are.
	if _, err := s.exchange(message{kind: ofp.SetConfig, body: wire.AppendUint16(config.body[:2], ofp.WholeFrame)}); err != nil {
		return err
	}
	s.bundles = !s.options.NoBundles && s.hasBundles()
	return s.readPorts()
}

func explain(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the switch has closed the connection; if it does so at once, check tcp against ssl, and the certificates")
	}
	return err
}

// String describes the switch for a log.
func (s *Switch) String() string {
	return fmt.Sprintf("%016x at %s, bundles %t", s.datapathID, s.conn.RemoteAddr(), s.bundles)
}

// Done is closed when the connection has ended.
func (s *Switch) Done() <-chan struct{} { return s.alive.Done() }

// Err says why the connection has ended, and is nil until then.
func (s *Switch) Err() error { return context.Cause(s.alive) }

// Close ends the connection, and leaves the flows. The functions of [Options] are not called afterwards.
func (s *Switch) Close() {
	s.fail(net.ErrClosed)
	s.busy.Wait()
}
