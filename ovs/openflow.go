package ovs

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// This file speaks as much OpenFlow 1.4 as the frequent, small jobs need. Starting ovs-ofctl takes ten
// times as long as they do, and a new flow's first frame waits for one of them at each switch.

const openFlow14 = 5

type messageType uint8

const (
	typeHello            messageType = 0
	typeError            messageType = 1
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
		var header [8]byte
		if _, err := io.ReadFull(c.in, header[:]); err != nil {
			return nil, err
		}
		body := make([]byte, max(8, wire.Uint16(header[2:]))-8)
		if _, err := io.ReadFull(c.in, body); err != nil {
			return nil, err
		}
		switch kind := messageType(header[1]); {
		case kind == reply:
			return body, nil
		case kind == typeError && bytes.HasPrefix(body, []byte{0, 5, 0, 1}):
			return nil, errors.New("the flow table is full")
		case kind == typeError:
			return nil, fmt.Errorf("the bridge answers with the OpenFlow error %x; ovs-vswitchd's log has more", body[:min(4, len(body))])
		}
	}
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

// showFragments is `ovs-ofctl set-frags nx-match`. Without it, first fragments have no ports, and a
// policy drops them.
func (c connection) showFragments() error {
	const nxMatch = 3
	_, err := c.exchange(append(message(typeSetConfig, []byte{0, nxMatch, 0, 0}), message(typeBarrierRequest, nil)...), typeBarrierReply)
	return err
}

const allTables = 0xff

// anyPortAndGroup leaves a request unfiltered by output.
var anyPortAndGroup = bytes.Repeat([]byte{0xff}, 8)

func flowMod(command byte, table flow.Table, priority uint16, cookie, cookieMask uint64, rest []byte) []byte {
	body := append(wire.AppendUint64(wire.AppendUint64(nil, cookie), cookieMask), byte(table), command, 0, 0, 0, 0)
	body = append(wire.AppendUint32(wire.AppendUint16(body, priority), 0xffffffff), anyPortAndGroup...) // no buffer
	return message(typeFlowMod, append(append(body, 0, 0, 0, 0), rest...))
}

func encodeMatch(fields []byte) []byte {
	match := append(wire.AppendUint16([]byte{0, 1}, uint16(4+len(fields))), fields...)
	return append(match, make([]byte, -len(match)&7)...)
}

func encodeDelete(cookie uint64) []byte {
	const command = 3
	return flowMod(command, allTables, 0, cookie, 1<<64-1, encodeMatch(nil))
}

// encodeAdd takes only a rule that tests the MACs, and that outputs, pushes and pops, or goes to a table.
func encodeAdd(cookie uint64, rule flow.Rule) ([]byte, bool) {
	if rule.Table == flow.TablePolicy {
		return nil, false // it goes back to a lower table
	}
	var fields, actions, goTo []byte
	for _, cond := range rule.Match {
		number, ok := map[flow.Field]byte{flow.EthDst: 3, flow.EthSrc: 4}[cond.Field]
		if !ok {
			return nil, false
		}
		value, mask := fabric.MAC(cond.Value.Lo).Octets(), fabric.MAC(cond.Mask.Lo).Octets()
		fields = append(append(append(fields, 0x80, 0, number<<1|1, 12), value[:]...), mask[:]...)
	}
	for _, action := range rule.Actions {
		switch action.Op {
		case flow.OpOutput:
			actions = append(wire.AppendUint32(append(actions, 0, 0, 0, 16), uint32(action.Arg)), make([]byte, 8)...)
		case flow.OpPushVID:
			push, setVID := []byte{0, 17, 0, 8, 0x81, 0, 0, 0}, []byte{0, 25, 0, 16, 0x80, 0, 6 << 1, 2}
			actions = append(wire.AppendUint16(slices.Concat(actions, push, setVID), flow.TagPresent|uint16(action.Arg)), make([]byte, 6)...)
		case flow.OpPopVID:
			actions = append(actions, 0, 18, 0, 8, 0, 0, 0, 0)
		case flow.OpGoto:
			goTo = []byte{0, 1, 0, 8, byte(action.Arg), 0, 0, 0}
		default:
			return nil, false
		}
	}
	if len(actions) > 0 {
		actions = slices.Concat(wire.AppendUint16([]byte{0, 4}, uint16(8+len(actions))), make([]byte, 4), actions)
	}
	// A message's length has 16 bits.
	return flowMod(0, rule.Table, rule.Priority, cookie, 0, slices.Concat(encodeMatch(fields), actions, goTo)), len(actions) < 60_000
}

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

// countOwnFlows counts the flows with tinyfib's mark.
func (c connection) countOwnFlows() (int, error) {
	const aggregate = 2
	request := append(append([]byte{allTables, 0, 0, 0}, anyPortAndGroup...), 0, 0, 0, 0)
	reply, err := c.multipart(aggregate, append(wire.AppendUint64(wire.AppendUint64(request, cookieMark), 0xffff<<48), encodeMatch(nil)...))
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
