package openflow

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// Port is the state of one of a switch's ports.
type Port struct {
	mac           [6]byte
	config, state uint32
}

const (
	configDown       = 1 << 0
	configNoPacketIn = 1 << 6
	stateLinkDown    = 1 << 0
	// configAsleep has a second bit, which means nothing on a port that is down. It tells a later agent that
	// this port, unlike any that the operator has set down, is its to set up.
	configAsleep = configDown | configNoPacketIn

	portSize = 64
)

// Up reports whether the port is enabled and has a carrier.
func (p Port) Up() bool { return p.config&configDown == 0 && p.state&stateLinkDown == 0 }

// Disabled reports whether the port has been set down, by anyone.
func (p Port) Disabled() bool { return p.config&configDown != 0 }

// Asleep reports whether an agent has set the port down.
func (p Port) Asleep() bool { return p.config&configAsleep == configAsleep }

// Ports returns the ports as the switch last described them. It may be called from any goroutine.
func (s *Switch) Ports() map[fabric.Port]Port {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.ports)
}

// notePort reads an ofp_port. It leaves out numbers that no fabric has, such as the local port's.
func notePort(ports map[fabric.Port]Port, description []byte, gone bool) {
	number := wire.Uint32(description)
	switch {
	case number > uint32(fabric.MaxPort):
	case gone:
		delete(ports, fabric.Port(number))
	default:
		ports[fabric.Port(number)] = Port{mac: [6]byte(description[8:]), config: wire.Uint32(description[32:]), state: wire.Uint32(description[36:])}
	}
}

// learnPorts takes a port's status, or a part of the list of all. It runs as messages arrive, so that an older
// list never replaces a later status.
func (s *Switch) learnPorts(m ofp.Message) error {
	const reasonDelete, more = 1, 1
	if len(m.Body) < 8 || (len(m.Body)-8)%portSize != 0 {
		return ofp.ErrMalformed
	}
	s.mu.Lock()
	for description := range slices.Chunk(m.Body[8:], portSize) {
		gone := m.Type == ofp.PortStatus && m.Body[0] == reasonDelete
		notePort(s.ports, description, gone)
		notePort(s.listed, description, gone)
	}
	if m.Type == ofp.MultipartReply && m.Body[3]&more == 0 {
		s.ports = maps.Clone(s.listed)
	}
	s.mu.Unlock()
	s.options.PortsChanged()
	return nil
}

func (s *Switch) readPorts() error {
	s.mu.Lock()
	clear(s.listed)
	s.mu.Unlock()
	if _, err := s.session.Multipart(ofp.Ports, nil); err != nil {
		return fmt.Errorf("read the switch's ports: %w", err)
	}
	return nil
}

// SetAsleep sets a port down or up.
func (s *Switch) SetAsleep(number fabric.Port, asleep bool) error {
	var config uint32
	if asleep {
		config = configAsleep
	}
	mac := s.Ports()[number].mac
	b := slices.Concat(wire.AppendUint32(nil, uint32(number)), make([]byte, 4), mac[:], make([]byte, 2))
	b = append(wire.AppendUint32(wire.AppendUint32(b, config), configAsleep), make([]byte, 8)...)
	if _, err := s.session.Exchange(ofp.Message{Type: ofp.PortMod, Body: b}); err != nil {
		return fmt.Errorf("set port %d up or down: %w", number, err)
	}
	// A switch need not tell a controller of a change that it made itself.
	return s.readPorts()
}

// Received returns the bytes that have arrived on each port that counts them.
func (s *Switch) Received() (map[fabric.Port]uint64, error) {
	const statsSize = 112
	reply, err := s.session.Multipart(ofp.PortStats, append(wire.AppendUint32(nil, ofp.None), 0, 0, 0, 0))
	if err != nil {
		return nil, err
	}
	if len(reply)%statsSize != 0 {
		return nil, ofp.ErrMalformed
	}
	received := map[fabric.Port]uint64{}
	for stats := range slices.Chunk(reply, statsSize) {
		if number, bytes := wire.Uint32(stats), wire.Uint64(stats[24:]); number <= uint32(fabric.MaxPort) && bytes != math.MaxUint64 {
			received[fabric.Port(number)] = bytes
		}
	}
	return received, nil
}

// Send puts a frame on a port, or loses it. It does not wait, and may be called from any goroutine.
func (s *Switch) Send(port fabric.Port, frame []byte) {
	action := ofp.Output(uint32(port))
	b := wire.AppendUint16(wire.AppendUint32(wire.AppendUint32(nil, ofp.None), ofp.PortController), uint16(len(action)))
	s.session.Post(ofp.Message{Type: ofp.PacketOut, Body: slices.Concat(b, make([]byte, 6), action, frame)})
}

func (s *Switch) packetIn(body []byte) error {
	encoded, frame, err := ofp.CutPacketIn(body)
	if err != nil {
		return err
	}
	m, _ := decodeMatch(encoded) // of its fields only the port matters
	if port, _ := inPort.of(m); port <= uint64(fabric.MaxPort) {
		s.options.Receive(fabric.Port(port), frame)
	}
	return nil
}
