package openflow

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

var wire = binary.BigEndian

// version is that of OpenFlow 1.3.
const version = 4

type message struct {
	kind ofp.Type
	xid  uint32
	body []byte
}

func (m message) appendTo(b []byte) []byte {
	b = (ofp.Header{Version: version, Type: m.kind, XID: m.xid}).Append(b, m.body)
	if m.kind == ofp.Experimenter && wire.Uint32(m.body[4:]) == onfBundleAdd {
		// A message in a bundle must have the id of the one that carries it.
		wire.PutUint32(b[len(b)-len(m.body)+bundleHeader+4:], m.xid)
	}
	return b
}

func readMessage(in io.Reader) (m message, itsVersion byte, err error) {
	header, body, err := ofp.Read(in)
	return message{kind: header.Type, xid: header.XID, body: body}, header.Version, err
}

const helloBitmap = 1

var hello = message{kind: ofp.Hello, body: ofp.TLV(helloBitmap, wire.AppendUint32(nil, 1<<version)...)}

// offers reports whether a hello allows our version.
func offers(itsVersion byte, elements []byte) bool {
	for len(elements) >= 8 {
		if wire.Uint16(elements) == helloBitmap {
			return wire.Uint32(elements[4:])&(1<<version) != 0
		}
		elements = elements[min(len(elements), max(8, ofp.Padded(int(wire.Uint16(elements[2:]))))):]
	}
	return itsVersion >= version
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
