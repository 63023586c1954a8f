package openflow

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// pending is some requests and the barrier behind them, whose ids are first to last.
type pending struct {
	first, last uint32
	replies     []message
	size        int
	refused     error
	done        chan struct{}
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
		if err := s.conn.SetReadDeadline(time.Now().Add(idleTimeout)); err != nil {
			return err
		}
		m, itsVersion, err := readMessage(in)
		switch {
		case err != nil:
		case itsVersion != version:
			err = ofp.ErrMalformed
		case m.kind == ofp.EchoRequest:
			s.post(message{kind: ofp.EchoReply, xid: m.xid, body: m.body})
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
		p.replies = append(p.replies, m)
		p.size = p.size + len(m.body) + 64
		if p.size > maxReply {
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
		whole = append(whole, m.body[ofp.MultipartHeader:]...)
		complete = m.body[3]&1 == 0
	}
	// Part of a table must not be taken for all of it.
	if !complete {
		return nil, errors.New("the switch answers a barrier before the request in front of it")
	}
	return whole, nil
}
