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
)

// This file speaks as much OpenFlow 1.4 as the frequent, small jobs need. Starting ovs-ofctl takes ten
// times as long as they do, and a new flow's first frame waits for one of them at each switch.

const openFlow14 = 5

type messageType uint8

const (
	typeHello            messageType = 0
	typeError            messageType = 1
	typeEchoRequest      messageType = 2
	typeEchoReply        messageType = 3
	typeGetConfigRequest messageType = 7
	typeGetConfigReply   messageType = 8
	typeSetConfig        messageType = 9
	typeFlowMod          messageType = 14
	typeMultipartRequest messageType = 18
	typeMultipartReply   messageType = 19
	typeBarrierRequest   messageType = 20
	typeBarrierReply     messageType = 21
	typeBundleControl    messageType = 33
	typeBundleAdd        messageType = 34
)

var wire = binary.BigEndian

// message has transaction id 0: requests are answered in order, and any error fails the connection.
func message(kind messageType, body []byte) []byte {
	return append(wire.AppendUint32(wire.AppendUint16([]byte{openFlow14, byte(kind)}, uint16(8+len(body))), 0), body...)
}

type connection struct {
	net.Conn
	in *bufio.Reader
}

func (b Bridge) runDir() string {
	return cmp.Or(b.RunDir, os.Getenv("OVS_RUNDIR"), "/var/run/openvswitch")
}

// talk calls f with a connection to a socket in Open vSwitch's folder.
func (b Bridge) talk(ctx context.Context, socket string, f func(connection) error) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(b.runDir(), socket))
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := conn.SetDeadline(time.Now().Add(commandTimeout)); err != nil {
		return err
	}
	return f(connection{conn, bufio.NewReader(conn)})
}

func (b Bridge) openFlow(ctx context.Context, f func(connection) error) error {
	return b.talk(ctx, b.Name+".mgmt", func(c connection) error {
		if _, err := c.exchange(message(typeHello, nil), typeHello); err != nil {
			return err
		}
		return f(c)
	})
}

// exchange sends some messages, and returns the body of the next one of a type.
func (c connection) exchange(request []byte, reply messageType) ([]byte, error) {
	if _, err := c.Write(request); err != nil {
		return nil, err
	}
	for {
		switch kind, body, err := c.receive(); {
		case err != nil || kind == reply:
			return body, err
		case kind == typeError:
			return nil, refusal(body[:min(4, len(body))])
		}
	}
}

func (c connection) receive() (messageType, []byte, error) {
	var header [8]byte
	if _, err := io.ReadFull(c.in, header[:]); err != nil {
		return 0, nil, err
	}
	body := make([]byte, max(8, wire.Uint16(header[2:]))-8)
	_, err := io.ReadFull(c.in, body)
	return messageType(header[1]), body, err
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
	if _, err := c.exchange(message(typeBundleControl, prefix(open)), typeBundleControl); err != nil {
		return err
	}
	var request []byte
	for _, flowMod := range flowMods {
		request = append(request, message(typeBundleAdd, append(prefix(0), flowMod...))...)
	}
	// A change that is refused here would not keep the others from being committed.
	if _, err := c.exchange(append(request, message(typeBarrierRequest, nil)...), typeBarrierReply); err != nil {
		return err
	}
	_, err := c.exchange(message(typeBundleControl, prefix(commit)), typeBundleControl)
	return err
}

type fragmentMode byte

const matchFirstFragments fragmentMode = 3

func (c connection) fragments() (fragmentMode, error) {
	config, err := c.exchange(message(typeGetConfigRequest, nil), typeGetConfigReply)
	if err != nil || len(config) < 2 {
		return 0, cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return fragmentMode(config[1] & 3), nil
}

func (c connection) setFragments(mode fragmentMode) error {
	_, err := c.exchange(append(message(typeSetConfig, []byte{0, byte(mode), 0, 0}), message(typeBarrierRequest, nil)...), typeBarrierReply)
	return err
}

const (
	allTables = 0xff
	anyPort   = 0xffffffff
)

// anyPortAndGroup leaves a request unfiltered by output.
var anyPortAndGroup = bytes.Repeat([]byte{0xff}, 8)

// multipart returns the whole reply to a request for statistics or descriptions.
func (c connection) multipart(kind byte, body []byte) (reply []byte, err error) {
	for request := message(typeMultipartRequest, append([]byte{0, kind, 0, 0, 0, 0, 0, 0}, body...)); ; request = nil {
		part, err := c.exchange(request, typeMultipartReply)
		if err != nil || len(part) < 8 {
			return nil, cmp.Or(err, io.ErrUnexpectedEOF)
		}
		if reply = append(reply, part[8:]...); part[3]&1 == 0 {
			return reply, nil
		}
	}
}

func flowFilter(table flow.Table, cookieMask uint64, outPort uint32) []byte {
	request := append(wire.AppendUint32([]byte{byte(table), 0, 0, 0}, outPort), 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0) // any group
	return append(wire.AppendUint64(wire.AppendUint64(request, cookieMark&cookieMask), cookieMask), encodeMatch(nil)...)
}

// readPackets adds, by cookie, the frames that tinyfib's flows in a table have matched.
func (c connection) readPackets(table flow.Table, packets map[uint64]uint64) error {
	const flows, fixedPart = 1, 48
	reply, err := c.multipart(flows, flowFilter(table, cookieMarkMask, anyPort))
	for len(reply) >= fixedPart {
		packets[wire.Uint64(reply[24:])] = wire.Uint64(reply[32:])
		reply = reply[min(len(reply), max(fixedPart, int(wire.Uint16(reply)))):]
	}
	return err
}

// countFlows counts the flows that have tinyfib's mark in the bits of a mask, and an output to a port.
func (c connection) countFlows(cookieMask uint64, outPort uint32) (int, error) {
	const aggregate = 2
	reply, err := c.multipart(aggregate, flowFilter(allTables, cookieMask, outPort))
	if err != nil || len(reply) < 20 {
		return 0, cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return int(wire.Uint32(reply[16:])), nil
}

// portNumbers returns the bridge's ports by name.
func (c connection) portNumbers() (map[string]uint32, error) {
	const descriptions, fixedPart = 13, 40
	reply, err := c.multipart(descriptions, nil)
	numbers := map[string]uint32{}
	for len(reply) >= fixedPart {
		numbers[string(bytes.TrimRight(reply[16:32], "\x00"))] = wire.Uint32(reply)
		reply = reply[min(len(reply), max(fixedPart, int(wire.Uint16(reply[4:])))):]
	}
	return numbers, err
}
