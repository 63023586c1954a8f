// Package openflow programs a remote switch in standard OpenFlow 1.3. It keeps tinyfib's flows in table 0 equal
// to a set of rules, by a bundle if the switch has them and in a safe order if not, and leaves all else as it is.
package openflow

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/ofp"
)

const (
	// handshakeTime bounds how long a peer that says nothing keeps the switch from connecting.
	handshakeTime = 5 * time.Second
	echoInterval  = 5 * time.Second
	// patience is how long a switch may say nothing at all, and answerTime how long it may take over a request.
	patience   = 3 * echoInterval
	answerTime = time.Minute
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

	mu      sync.Mutex
	pending *pending
	// listed is the ports of a list that is still arriving.
	ports, listed map[fabric.Port]Port
}

// pending is some requests and the barrier behind them, whose ids are first to last.
type pending struct {
	first, last uint32
	replies     []message
	size        int
	refused     error
	done        chan struct{}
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
	slow := time.AfterFunc(handshakeTime, func() { s.fail(errors.New("the peer does not greet as an OpenFlow switch does")) })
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
	if s.datapathID = wire.Uint64(features.body); s.options.DatapathID != 0 && s.datapathID != s.options.DatapathID {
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

func (s *Switch) write() error {
	echoes := time.Tick(echoInterval)
	for {
		var b []byte
		select {
		case <-s.Done():
			return nil
		case b = <-s.requests:
		case b = <-s.posted:
		case <-echoes:
			b = message{kind: ofp.EchoRequest}.appendTo(nil)
		}
		if _, err := s.conn.Write(b); err != nil {
			// The reader is about to fail too, and may have been told why.
			select {
			case <-s.Done():
			case <-time.After(time.Second):
			}
			return err
		}
	}
}

// post sends a message whose answer no one waits for.
func (s *Switch) post(m message) {
	select {
	case s.posted <- m.appendTo(nil):
	default:
	}
}

func (s *Switch) read(in io.Reader) error {
	for {
		if err := s.conn.SetReadDeadline(time.Now().Add(patience)); err != nil {
			return err
		}
		m, itsVersion, err := readMessage(in)
		switch {
		case err != nil:
		case itsVersion != version:
			err = ofp.ErrMalformed
		case m.kind == ofp.EchoRequest:
			s.post(message{ofp.EchoReply, m.xid, m.body})
		case m.kind == ofp.PacketIn:
			err = s.packetIn(m.body)
		case m.kind == ofp.PortStatus:
			err = s.learnPorts(m)
		case m.kind == ofp.MultipartReply && len(m.body) >= 2 && ofp.Multipart(wire.Uint16(m.body)) == ofp.Ports:
			err = cmp.Or(s.learnPorts(m), s.answer(m))
		default:
			err = s.answer(m)
		}
		if err != nil {
			return err
		}
	}
}

// answer hands a message to the request that it is for, if any.
func (s *Switch) answer(m message) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pending
	switch {
	case p == nil || m.xid < p.first || m.xid > p.last:
		return nil
	case m.kind == ofp.Error && len(m.body) < 4:
		return ofp.ErrMalformed
	case m.kind == ofp.Error:
		p.refused = cmp.Or[error](p.refused, refusal{wire.Uint16(m.body), wire.Uint16(m.body[2:])})
	case m.kind != ofp.BarrierReply:
		if p.replies, p.size = append(p.replies, m), p.size+len(m.body)+64; p.size > maxReply {
			return fmt.Errorf("the switch answers with more than %d MiB", maxReply>>20)
		}
	}
	if m.xid == p.last {
		s.pending = nil
		close(p.done)
	}
	return nil
}

// exchange sends requests and a barrier, and returns the replies or the first refusal once that is answered.
func (s *Switch) exchange(requests ...message) ([]message, error) {
	// Id 0 is for what is posted.
	s.xid %= 1 << 31
	return s.exchangeSince(s.xid+1, requests...)
}

// exchangeSince also takes refusals of earlier requests, from the id first on.
func (s *Switch) exchangeSince(first uint32, requests ...message) ([]message, error) {
	p := &pending{first: first, done: make(chan struct{})}
	var b []byte
	for _, m := range append(requests[:len(requests):len(requests)], message{kind: ofp.BarrierRequest}) {
		s.xid++
		m.xid, p.last = s.xid, s.xid
		b = m.appendTo(b)
	}
	s.mu.Lock()
	s.pending = p
	s.mu.Unlock()
	slow := time.AfterFunc(answerTime, func() { s.fail(fmt.Errorf("the switch has not answered a barrier for %s", answerTime)) })
	defer slow.Stop()
	select {
	case s.requests <- b:
	case <-s.Done():
	}
	select {
	case <-p.done:
		return p.replies, p.refused
	case <-s.Done():
		return nil, s.Err()
	}
}

// multipart returns the whole reply to a request for statistics or descriptions.
func (s *Switch) multipart(kind ofp.Multipart, body []byte) (whole []byte, err error) {
	replies, err := s.exchange(message{kind: ofp.MultipartRequest, body: kind.Request(body)})
	if err != nil {
		return nil, err
	}
	complete := false
	for _, m := range replies {
		if m.kind != ofp.MultipartReply || len(m.body) < ofp.MultipartHeader {
			return nil, ofp.ErrMalformed
		}
		whole, complete = append(whole, m.body[ofp.MultipartHeader:]...), m.body[3]&1 == 0
	}
	// Part of a table must not be taken for all of it.
	if !complete {
		return nil, errors.New("the switch answers a barrier before the request in front of it")
	}
	return whole, nil
}
