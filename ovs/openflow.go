package ovs

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// This file speaks as much OpenFlow 1.4 as the frequent, small jobs need. Starting ovs-ofctl takes ten
// times as long as they do, and a new flow's first frame waits for one of them at each switch.

const openFlow12, openFlow14 = 3, 5

var wire = binary.BigEndian

// message has transaction id 0: requests are answered in order, and any error fails the connection.
func message(kind ofp.Type, body []byte) []byte {
	return ofp.Header{Version: openFlow14, Type: kind}.Append(nil, body)
}

type connection struct {
	net.Conn
	in *bufio.Reader
}

func (b Bridge) runDir() string {
	return cmp.Or(b.RunDir, os.Getenv("OVS_RUNDIR"), "/var/run/openvswitch")
}

// socket is where the bridge speaks OpenFlow.
func (b Bridge) socket() string { return filepath.Join(b.runDir(), b.Name+".mgmt") }

func dial(ctx context.Context, socket string) (connection, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	return connection{conn, bufio.NewReader(conn)}, err
}

// talk calls f with a connection, which ends with ctx.
func talk(ctx context.Context, socket string, f func(connection) error) error {
	c, err := dial(ctx, socket)
	if err != nil {
		return err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { _ = c.Close() })()
	if err := c.SetDeadline(time.Now().Add(commandTimeout)); err != nil {
		return err
	}
	return f(c)
}

func (b Bridge) openFlow(ctx context.Context, f func(connection) error) error {
	return talk(ctx, b.socket(), func(c connection) error {
		if _, err := c.exchange(message(ofp.Hello, nil), ofp.Hello); err != nil {
			return err
		}
		return f(c)
	})
}

// exchange sends some messages, and returns the body of the next one of a type.
func (c connection) exchange(request []byte, reply ofp.Type) ([]byte, error) {
	if _, err := c.Write(request); err != nil {
		return nil, err
	}
	for {
		switch kind, body, err := c.receive(); {
		case err != nil || kind == reply:
			return body, err
		case kind == ofp.Error:
			return nil, refusal(body[:min(4, len(body))])
		}
	}
}

func (c connection) receive() (ofp.Type, []byte, error) {
	header, body, err := ofp.Read(c.in)
	return header.Type, body, err
}

// confirm sends some messages, and returns once the bridge has carried them out.
func (c connection) confirm(messages []byte) error {
	_, err := c.exchange(append(messages, message(ofp.BarrierRequest, nil)...), ofp.BarrierReply)
	return err
}

// refusal is the type and code of an OpenFlow error.
type refusal []byte

func (r refusal) Error() string {
	if bytes.Equal(r, []byte{0, 5, 0, 1}) {
		return "the flow table is full"
	}
	return fmt.Sprintf("the bridge answers with the OpenFlow error %x; ovs-vswitchd's log has more", []byte(r))
}

// bundle applies flow changes all at once, or not at all.
func (c connection) bundle(flowMods [][]byte) error {
	const open, commit, atomicAndOrdered = 0, 4, 3
	prefix := func(kind byte) []byte { return []byte{0, 0, 0, 0, 0, kind, 0, atomicAndOrdered} }
	if _, err := c.exchange(message(ofp.BundleControl, prefix(open)), ofp.BundleControl); err != nil {
		return err
	}
	var request []byte
	for _, flowMod := range flowMods {
		request = append(request, message(ofp.BundleAdd, append(prefix(0), flowMod...))...)
	}
	// A change that is refused here would not keep the others from being committed.
	if err := c.confirm(request); err != nil {
		return err
	}
	_, err := c.exchange(message(ofp.BundleControl, prefix(commit)), ofp.BundleControl)
	return err
}

type fragmentMode byte

const matchFirstFragments fragmentMode = 3

func (c connection) fragments() (fragmentMode, error) {
	config, err := c.exchange(message(ofp.GetConfigRequest, nil), ofp.GetConfigReply)
	if err != nil || len(config) < 2 {
		return 0, cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return fragmentMode(config[1] & 3), nil
}

// configMessage sets the bridge's fragment mode, and how much of a frame the connection wants; with 0 it is told nothing unasked.
func configMessage(mode fragmentMode, length uint16) []byte {
	return message(ofp.SetConfig, wire.AppendUint16([]byte{0, byte(mode)}, length))
}

func (c connection) setFragments(mode fragmentMode) error { return c.confirm(configMessage(mode, 0)) }

// multipart returns the whole reply to a request for statistics or descriptions.
func (c connection) multipart(kind ofp.Multipart, body []byte) (reply []byte, err error) {
	for request := message(ofp.MultipartRequest, kind.Request(body)); ; request = nil {
		part, err := c.exchange(request, ofp.MultipartReply)
		if err != nil || len(part) < ofp.MultipartHeader {
			return nil, cmp.Or(err, io.ErrUnexpectedEOF)
		}
		if reply = append(reply, part[ofp.MultipartHeader:]...); part[3]&1 == 0 {
			return reply, nil
		}
	}
}

// readFlows returns a table's flows that have tinyfib's mark in the bits of a mask.
func (c connection) readFlows(table flow.Table, cookieMask uint64) ([]ofp.Flow, error) {
	reply, err := c.multipart(ofp.Flows, ofp.FlowFilter(table, cookieMask, ofp.None))
	if err != nil {
		return nil, err
	}
	return ofp.ReadFlows(reply)
}

// countFlows counts the flows that have tinyfib's mark in the bits of a mask, and an output to a port.
func (c connection) countFlows(cookieMask uint64, outPort uint32) (int, error) {
	reply, err := c.multipart(ofp.Aggregate, ofp.FlowFilter(ofp.AllTables, cookieMask, outPort))
	if err != nil || len(reply) < 20 {
		return 0, cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return int(wire.Uint32(reply[16:])), nil
}

// portNumbers returns the bridge's ports by name.
func (c connection) portNumbers() (map[string]uint32, error) {
	const fixedPart = 40
	reply, err := c.multipart(ofp.Ports, nil)
	numbers := map[string]uint32{}
	for port := range ofp.Records(reply, 4, fixedPart) {
		if len(port) >= fixedPart {
			numbers[string(bytes.TrimRight(port[16:32], "\x00"))] = wire.Uint32(port)
		}
	}
	return numbers, err
}
