package openflow

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

var wire = binary.BigEndian

// version is that of OpenFlow 1.3.
const version = 4

type messageType uint8

const (
	typeHello            messageType = 0
	typeError            messageType = 1
	typeEchoRequest      messageType = 2
	typeEchoReply        messageType = 3
	typeExperimenter     messageType = 4
	typeFeaturesRequest  messageType = 5
	typeGetConfigRequest messageType = 7
	typeSetConfig        messageType = 9
	typePacketIn         messageType = 10
	typePortStatus       messageType = 12
	typePacketOut        messageType = 13
	typeFlowMod          messageType = 14
	typePortMod          messageType = 16
	typeMultipartRequest messageType = 18
	typeMultipartReply   messageType = 19
	typeBarrierRequest   messageType = 20
	typeBarrierReply     messageType = 21
)

const (
	portIn         = 0xfffffff8
	portController = 0xfffffffd
	// none stands for no buffer, any port and any group.
	none = 0xffffffff
	// wholeFrame asks for all of a frame that goes to the controller.
	wholeFrame = 0xffff
)

var errMalformed = errors.New("the switch sent a malformed OpenFlow message")

type message struct {
	kind messageType
	xid  uint32
	body []byte
}

func (m message) appendTo(b []byte) []byte {
	b = wire.AppendUint32(wire.AppendUint16(append(b, version, byte(m.kind)), uint16(8+len(m.body))), m.xid)
	if b = append(b, m.body...); m.kind == typeExperimenter && wire.Uint32(m.body[4:]) == onfBundleAdd {
		// A message in a bundle must have the id of the one that carries it.
		wire.PutUint32(b[len(b)-len(m.body)+bundleHeader+4:], m.xid)
	}
	return b
}

func readMessage(in io.Reader) (m message, itsVersion byte, err error) {
	var header [8]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return message{}, 0, err
	}
	length := int(wire.Uint16(header[2:]))
	if length < len(header) {
		return message{}, 0, errMalformed
	}
	m = message{messageType(header[1]), wire.Uint32(header[4:]), make([]byte, length-len(header))}
	_, err = io.ReadFull(in, m.body)
	return m, header[0], err
}

func padded(length int) int { return (length + 7) &^ 7 }

// tlv returns a structure that begins with a type and a length, padded to eight octets.
func tlv(kind uint16, length int, body []byte) []byte {
	b := append(wire.AppendUint16(wire.AppendUint16(nil, kind), uint16(length)), body...)
	return append(b, make([]byte, padded(len(b))-len(b))...)
}

const helloBitmap = 1

var hello = message{kind: typeHello, body: tlv(helloBitmap, 8, wire.AppendUint32(nil, 1<<version))}

// offers reports whether a hello allows our version.
func offers(itsVersion byte, elements []byte) bool {
	for len(elements) >= 8 {
		if wire.Uint16(elements) == helloBitmap {
			return wire.Uint32(elements[4:])&(1<<version) != 0
		}
		elements = elements[min(len(elements), max(8, padded(int(wire.Uint16(elements[2:]))))):]
	}
	return itsVersion >= version
}

type multipartType uint16

const (
	multipartFlows     multipartType = 1
	multipartPortStats multipartType = 4
	multipartPorts     multipartType = 13
	multipartHeader                  = 8
)

func multipartRequest(kind multipartType, body []byte) message {
	return message{kind: typeMultipartRequest, body: slices.Concat(wire.AppendUint16(nil, uint16(kind)), make([]byte, 6), body)}
}

// refusal is an error that a switch sends.
type refusal struct{ kind, code uint16 }

var errTableFull = refusal{5, 1}

var refusals = map[refusal]string{
	errTableFull: "its table is full: give the switch its true table size in the fabric file",
	{1, 5}:       "this controller has no permission",
	{1, 10}:      "another controller is its master",
	{2, 4}:       "it cannot output to that port",
	{4, 3}:       "it cannot mask a MAC in that way",
	{4, 6}:       "its table 0 cannot match one of the fields",
	{4, 8}:       "it cannot mask a field in that way",
	{5, 4}:       "its table 0 is read-only",
}

var refusalKinds = map[uint16]string{1: "request", 2: "action", 3: "instruction", 4: "match", 5: "flow", 7: "port setting", 0xffff: "bundle"}

func (r refusal) Error() string {
	text := fmt.Sprintf("the switch refuses with OpenFlow error type %d, code %d", r.kind, r.code)
	if why, known := refusals[r]; known {
		return text + ": " + why
	}
	if what, known := refusalKinds[r.kind]; known {
		return text + ": it does not accept the " + what + ", and its log may say why"
	}
	return text
}
