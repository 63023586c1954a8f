// Package openflow programs a remote switch in standard OpenFlow 1.3. It keeps tinyfib's flows in table 0 equal
// to a set of rules, by a bundle if the switch has them and in a safe order if not, and leaves all else as it is.
package openflow

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

const (
	// handshakeTimeout bounds how long a peer that says nothing keeps the switch from connecting.
	handshakeTimeout = 5 * time.Second
	// idleTimeout is how long a switch may say nothing at all.
	idleTimeout = 15 * time.Second
	// maxReply bounds the answer to one request. It is enough for about half a million flows.
	maxReply = 64 << 20
)

var wire = binary.BigEndian

// Options configure [Open]. Its functions are called as messages arrive, and must not wait or make requests.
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
	session    *ofp.Session
	address    net.Addr
	datapathID uint64
	bundles    bool
	// held is nil if the table must be read first.
	held *holdings

	// mu guards ports and listed.
	mu sync.Mutex
	// listed is the ports of a list that is still arriving.
	ports, listed map[fabric.Port]Port
}

// Open greets a switch. The connection lasts until it fails, ctx ends or Close is called.
func Open(ctx context.Context, conn net.Conn, options Options) (*Switch, error) {
	s := &Switch{options: options, address: conn.RemoteAddr(), ports: map[fabric.Port]Port{}, listed: map[fabric.Port]Port{}}
	var err error
	s.session, err = ofp.Open(ctx, conn, ofp.Options{
		Version: ofp.Version13, HelloTimeout: handshakeTimeout, IdleTimeout: idleTimeout, MaxReply: maxReply, Notify: s.notify,
	})
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, errors.New("the peer does not greet as an OpenFlow switch does")
	case errors.Is(err, ofp.ErrNoHello):
		return nil, fmt.Errorf("%w: check the port, and whether it wants tcp or ssl", err)
	case err != nil:
		return nil, explain(err)
	}
	if err := s.identify(); err != nil {
		s.Close()
		return nil, explain(err)
	}
	return s, nil
}

func (s *Switch) notify(m ofp.Message) error {
	switch {
	case m.Type == ofp.PacketIn:
		return s.packetIn(m.Body)
	case m.Type == ofp.PortStatus || m.IsPartOf(ofp.Ports):
		return s.learnPorts(m)
	}
	return nil
}

// identify checks which switch this is, and reads what it can do and which ports it has.
func (s *Switch) identify() error {
	replies, err := s.session.Exchange(ofp.Message{Type: ofp.FeaturesRequest}, ofp.Message{Type: ofp.GetConfigRequest})
	if err != nil {
		return err
	}
	if len(replies) != 2 {
		return ofp.ErrMalformed
	}
	features, config := replies[0], replies[1]
	if features.XID > config.XID {
		features, config = config, features
	}
	if len(features.Body) < 24 || len(config.Body) < 4 {
		return ofp.ErrMalformed
	}
	s.datapathID = wire.Uint64(features.Body)
	if s.options.DatapathID != 0 && s.datapathID != s.options.DatapathID {
		return fmt.Errorf("the switch has the datapath id %016x, not %016x: check its address, or --openflow-dpid", s.datapathID, s.options.DatapathID)
	}
	// Open vSwitch tells a client that has connected to it nothing unasked until this is set. The flags, on
	// fragments, are the whole switch's, and stay as they are.
	if _, err := s.session.Exchange(ofp.Message{Type: ofp.SetConfig, Body: wire.AppendUint16(config.Body[:2], ofp.WholeFrame)}); err != nil {
		return err
	}
	s.bundles = !s.options.NoBundles && s.session.HasBundles()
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
	return fmt.Sprintf("%016x at %s, bundles %t", s.datapathID, s.address, s.bundles)
}

// Done is closed when the connection has ended.
func (s *Switch) Done() <-chan struct{} { return s.session.Done() }

// Err says why the connection has ended, and is nil until then.
func (s *Switch) Err() error { return explain(s.session.Err()) }

// Close ends the connection, and leaves the flows. The functions of [Options] are not called afterwards.
func (s *Switch) Close() { s.session.Close() }
