package ovs

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

var wire = binary.BigEndian

// session is one with the bridge, and has the requests that only a local agent makes.
type session struct{ *ofp.Session }

// dial opens a session that lasts until ctx ends, or until the bridge has been silent for a timeout. notify may be nil.
func (b Bridge) dial(ctx context.Context, version ofp.Version, timeout time.Duration, notify func(ofp.Message) error) (session, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", b.socket())
	if err != nil {
		return session{}, err
	}
	s, err := ofp.Open(ctx, conn, ofp.Options{Version: version, HelloTimeout: timeout, IdleTimeout: timeout, Notify: notify})
	return session{s}, err
}

// openFlow calls f with a session of its own, for a job that has no [FlowReconciler].
func (b Bridge) openFlow(ctx context.Context, f func(session) error) error {
	s, err := b.dial(ctx, ofp.Version14, commandTimeout, nil)
	if err != nil {
		return err
	}
	defer s.Close()
	return f(s)
}

// confirm returns once the bridge has carried some messages out.
func (s session) confirm(messages ...ofp.Message) error {
	_, err := s.Exchange(messages...)
	return err
}

type fragmentMode byte

const matchFirstFragments fragmentMode = 3

func (s session) fragments() (fragmentMode, error) {
	replies, err := s.Exchange(ofp.Message{Type: ofp.GetConfigRequest})
	if err != nil {
		return 0, err
	}
	if len(replies) != 1 || len(replies[0].Body) < 2 {
		return 0, ofp.ErrMalformed
	}
	return fragmentMode(replies[0].Body[1] & 3), nil
}

// configMessage sets the bridge's fragment mode, and how much of a frame the session wants; with 0 it is sent none.
func configMessage(mode fragmentMode, length uint16) ofp.Message {
	return ofp.Message{Type: ofp.SetConfig, Body: words(uint16(mode), length)}
}

func (s session) setFragments(mode fragmentMode) error { return s.confirm(configMessage(mode, 0)) }

// countFlows counts the flows that have tinyfib's mark in the bits of a mask, and an output to a port.
func (s session) countFlows(cookieMask uint64, outPort uint32) (int, error) {
	reply, err := s.Multipart(ofp.Aggregate, ofp.FlowFilter(ofp.AllTables, cookieMask, outPort))
	if err != nil {
		return 0, err
	}
	if len(reply) < 20 {
		return 0, ofp.ErrMalformed
	}
	return int(wire.Uint32(reply[16:])), nil
}

// checkUnused fails if a flow still sends frames to a number.
func (s session) checkUnused(number fabric.Port) error {
	flows, err := s.countFlows(0, uint32(number))
	if flows > 0 {
		return fmt.Errorf("%d flows send to port %d", flows, number)
	}
	return err
}

// portNumbers returns the bridge's ports by name.
func (s session) portNumbers() (map[string]uint32, error) {
	const fixedPart = 40
	reply, err := s.Multipart(ofp.Ports, nil)
	numbers := map[string]uint32{}
	for port := range ofp.Records(reply, 4, fixedPart) {
		if len(port) >= fixedPart {
			numbers[string(bytes.TrimRight(port[16:32], "\x00"))] = wire.Uint32(port)
		}
	}
	return numbers, err
}

// checkNumbers fails if the number of one of the ports is another interface's.
func (s session) checkNumbers(ports []Port) error {
	numbers, err := s.portNumbers()
	names := map[uint32]string{}
	for name, number := range numbers {
		names[number] = name
	}
	for _, port := range ports {
		if name, taken := names[uint32(port.Number)]; taken && name != port.Interface {
			return fmt.Errorf("port %d has just gone from %s to %s", port.Number, port.Interface, name)
		}
	}
	return err
}
