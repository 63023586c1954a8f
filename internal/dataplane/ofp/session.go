package ofp

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/flow"
)

const (
	// requestTimeout is how long a switch that answers echoes may take over a request.
	requestTimeout = time.Minute
	// echoesPerTimeout is how many echoes a switch is asked for before it counts as silent.
	echoesPerTimeout = 3
	helloBitmap      = 1
)

// ErrNoHello is for a peer whose first message is not a hello.
var ErrNoHello = errors.New("the peer does not speak OpenFlow")

// Options configure a [Session].
type Options struct {
	Version Version
	// HelloTimeout and IdleTimeout are how long the switch may say nothing, at first and later on.
	// The session then fails with [os.ErrDeadlineExceeded].
	HelloTimeout, IdleTimeout time.Duration
	// MaxReply, unless it is 0, bounds the answer to one request, in octets.
	MaxReply int
	// Notify, unless it is nil, sees each message as it arrives, replies too. It must not wait or make
	// requests. An error ends the session.
	Notify func(Message) error
}

// Session is a connection to a switch. It is safe for concurrent use, and makes one request at a time.
type Session struct {
	options Options
	conn    net.Conn

	// requests wait their turn, whereas posted messages are lost if there are too many.
	requests, posted chan []byte
	alive            context.Context
	fail             context.CancelCauseFunc
	busy             sync.WaitGroup

	// exchanging is held for the whole of an exchange or a bundle, and guards xid.
	exchanging sync.Mutex
	xid        uint32

	// mu guards pending.
	mu      sync.Mutex
	pending *pending
}

// pending is some requests and the barrier behind them, whose ids are first to last.
type pending struct {
	first, last uint32
	replies     []Message
	size        int
	refused     error
	done        chan struct{}
}

// Open greets a switch. The session lasts until it fails, ctx ends or Close is called, and then closes conn.
func Open(ctx context.Context, conn net.Conn, options Options) (*Session, error) {
	s := &Session{options: options, conn: conn, requests: make(chan []byte), posted: make(chan []byte, 1024)}
	s.alive, s.fail = context.WithCancelCause(ctx)
	s.busy.Go(func() {
		<-s.alive.Done()
		_ = conn.Close() // there is nothing left to deliver
	})
	in := bufio.NewReader(conn)
	if err := s.greet(in); err != nil {
		s.fail(err)
		s.Close()
		return nil, s.Err()
	}
	s.busy.Go(func() { s.fail(s.read(in)) })
	s.busy.Go(func() { s.fail(s.write()) })
	return s, nil
}

func (s *Session) greet(in io.Reader) error {
	if err := s.conn.SetDeadline(time.Now().Add(s.options.HelloTimeout)); err != nil {
		return err
	}
	version := s.options.Version
	hello := Message{Type: Hello, Body: TLV(helloBitmap, wire.AppendUint32(nil, 1<<version)...)}
	if _, err := s.conn.Write(hello.Append(nil, version)); err != nil {
		return err
	}
	m, itsVersion, err := Read(in)
	switch {
	case err != nil:
		return err
	case m.Type != Hello:
		return ErrNoHello
	case !offers(version, itsVersion, m.Body):
		return fmt.Errorf("the switch does not offer OpenFlow %s: enable that version on it", version)
	}
	return s.conn.SetDeadline(time.Time{})
}

// offers reports whether a hello allows a version.
func offers(version, itsVersion Version, elements []byte) bool {
	for len(elements) >= 8 {
		if wire.Uint16(elements) == helloBitmap {
			return wire.Uint32(elements[4:])&(1<<version) != 0
		}
		length := max(8, Padded(int(wire.Uint16(elements[2:]))))
		elements = elements[min(len(elements), length):]
	}
	return itsVersion >= version
}

// Done is closed when the session has ended.
func (s *Session) Done() <-chan struct{} { return s.alive.Done() }

// Err says why the session has ended, and is nil until then.
func (s *Session) Err() error { return context.Cause(s.alive) }

// Close ends the session. [Options.Notify] is not called afterwards.
func (s *Session) Close() {
	s.fail(net.ErrClosed)
	s.busy.Wait()
}

func (s *Session) write() error {
	echoes := time.Tick(s.options.IdleTimeout / echoesPerTimeout)
	for {
		var b []byte
		select {
		case <-s.Done():
			return nil
		case b = <-s.requests:
		case b = <-s.posted:
		case <-echoes:
			b = Message{Type: EchoRequest}.Append(nil, s.options.Version)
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

// Post sends a message whose answer no one waits for, or loses it. It does not wait.
func (s *Session) Post(m Message) {
	select {
	case s.posted <- m.Append(nil, s.options.Version):
	default:
	}
}

func (s *Session) read(in io.Reader) error {
	for {
		if err := s.conn.SetReadDeadline(time.Now().Add(s.options.IdleTimeout)); err != nil {
			return err
		}
		m, itsVersion, err := Read(in)
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return fmt.Errorf("the switch has closed the connection: %w", err)
		case err != nil:
			return err
		case itsVersion != s.options.Version:
			return ErrMalformed
		case m.Type == EchoRequest:
			s.Post(Message{Type: EchoReply, XID: m.XID, Body: m.Body})
			continue
		case s.options.Notify != nil:
			if err := s.options.Notify(m); err != nil {
				return err
			}
		}
		if err := s.deliver(m); err != nil {
			return err
		}
	}
}

// deliver hands a message to the request that it is for, if any.
func (s *Session) deliver(m Message) error {
	const overhead = 64 // so that empty replies count too
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pending
	switch {
	case p == nil || m.XID < p.first || m.XID > p.last || m.Type == PacketIn || m.Type == PortStatus:
		return nil
	case m.Type == Error && len(m.Body) < 4:
		return ErrMalformed
	case m.Type == Error:
		p.refused = cmp.Or[error](p.refused, Refusal{Type: wire.Uint16(m.Body), Code: wire.Uint16(m.Body[2:])})
	case m.Type != BarrierReply:
		p.replies = append(p.replies, m)
		p.size += len(m.Body) + overhead
		if limit := s.options.MaxReply; limit != 0 && p.size > limit {
			return fmt.Errorf("the switch answers with more than %d MiB", limit>>20)
		}
	}
	if m.XID == p.last {
		s.pending = nil
		close(p.done)
	}
	return nil
}

// Exchange sends requests and a barrier, and returns the replies or the first [Refusal] once that is answered.
func (s *Session) Exchange(requests ...Message) ([]Message, error) {
	s.exchanging.Lock()
	defer s.exchanging.Unlock()
	return s.exchangeLocked(s.nextXIDLocked(), requests...)
}

// nextXIDLocked leaves room for ids that do not wrap. Id 0 is for what is posted.
func (s *Session) nextXIDLocked() uint32 {
	s.xid %= 1 << 31
	return s.xid + 1
}

// exchangeLocked also takes refusals of earlier requests, from the id first on.
func (s *Session) exchangeLocked(first uint32, requests ...Message) ([]Message, error) {
	var b []byte
	for _, m := range append(slices.Clip(requests), Message{Type: BarrierRequest}) {
		s.xid++
		m.XID = s.xid
		b = m.Append(b, s.options.Version)
	}
	p := &pending{first: first, last: s.xid, done: make(chan struct{})}
	s.mu.Lock()
	s.pending = p
	s.mu.Unlock()
	slow := time.AfterFunc(requestTimeout, func() { s.fail(fmt.Errorf("the switch has not answered a barrier for %s", requestTimeout)) })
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

// Multipart returns the whole reply to a request for statistics or descriptions.
func (s *Session) Multipart(kind Multipart, body []byte) (whole []byte, err error) {
	const more = 1
	header := append(wire.AppendUint16(nil, uint16(kind)), make([]byte, MultipartHeader-2)...)
	replies, err := s.Exchange(Message{Type: MultipartRequest, Body: append(header, body...)})
	if err != nil {
		return nil, err
	}
	complete := false
	for _, m := range replies {
		if !m.IsPartOf(kind) {
			return nil, ErrMalformed
		}
		whole = append(whole, m.Body[MultipartHeader:]...)
		complete = m.Body[3]&more == 0
	}
	// Part of a table must not be taken for all of it.
	if !complete {
		return nil, errors.New("the switch answers a barrier before the request in front of it")
	}
	return whole, nil
}

// Flows returns a table's flows that have [Mark] in the bits of a mask.
func (s *Session) Flows(table flow.Table, cookieMask uint64) ([]Flow, error) {
	reply, err := s.Multipart(Flows, FlowFilter(table, cookieMask, None))
	if err != nil {
		return nil, fmt.Errorf("read the switch's flows: %w", err)
	}
	return ReadFlows(reply)
}
