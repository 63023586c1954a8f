// Package ofp is the part of OpenFlow's wire format that versions 1.3 and 1.4 have in common. The local
// Open vSwitch is spoken to in the one, and a remote switch in the other.
package ofp

import (
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"slices"
)

var wire = binary.BigEndian

// ErrMalformed is for a message that ends too early or contradicts itself.
var ErrMalformed = errors.New("the switch sent a malformed OpenFlow message")

// Type is that of a message.
type Type uint8

// The types. Bundles came with version 1.4.
const (
	Hello            Type = 0
	Error            Type = 1
	EchoRequest      Type = 2
	EchoReply        Type = 3
	Experimenter     Type = 4
	FeaturesRequest  Type = 5
	GetConfigRequest Type = 7
	GetConfigReply   Type = 8
	SetConfig        Type = 9
	PacketIn         Type = 10
	PortStatus       Type = 12
	PacketOut        Type = 13
	FlowMod          Type = 14
	PortMod          Type = 16
	TableMod         Type = 17
	MultipartRequest Type = 18
	MultipartReply   Type = 19
	BarrierRequest   Type = 20
	BarrierReply     Type = 21
	MeterMod         Type = 29
	BundleControl    Type = 33
	BundleAdd        Type = 34
)

// Header is how a message begins, but for its length.
type Header struct {
	Version byte
	Type    Type
	XID     uint32
}

const headerSize = 8

// Append adds a whole message to b.
func (h Header) Append(b, body []byte) []byte {
	return append(wire.AppendUint32(wire.AppendUint16(append(b, h.Version, byte(h.Type)), uint16(headerSize+len(body))), h.XID), body...)
}

// Read returns the next message.
func Read(in io.Reader) (_ Header, body []byte, err error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return Header{}, nil, err
	}
	length := int(wire.Uint16(header[2:]))
	if length < headerSize {
		return Header{}, nil, ErrMalformed
	}
	body = make([]byte, length-headerSize)
	_, err = io.ReadFull(in, body)
	return Header{header[0], Type(header[1]), wire.Uint32(header[4:])}, body, err
}

// Padded rounds a length up to eight octets.
func Padded(length int) int { return (length + 7) &^ 7 }

// TLV returns a structure that begins with a type and a length, which counts the padding.
func TLV(kind uint16, body ...byte) []byte {
	b := append(wire.AppendUint16(wire.AppendUint16(nil, kind), uint16(Padded(4+len(body)))), body...)
	return append(b, make([]byte, Padded(len(b))-len(b))...)
}

// Records lists structures that have their length at an offset. None is taken for shorter than the least,
// which must reach past that length, but the last may be cut short.
func Records(b []byte, lengthAt, least int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(b) > 0 {
			length := len(b)
			if length >= least {
				length = min(length, max(least, int(wire.Uint16(b[lengthAt:]))))
			}
			if !yield(b[:length]) {
				return
			}
			b = b[length:]
		}
	}
}

// Multipart is a kind of request for statistics or descriptions.
type Multipart uint16

// The kinds. Monitors came with version 1.4.
const (
	Flows       Multipart = 1
	Aggregate   Multipart = 2
	PortStats   Multipart = 4
	MeterStats  Multipart = 9
	Ports       Multipart = 13
	FlowMonitor Multipart = 16
)

// MultipartHeader is the size of what precedes the body of such a request, and of each part of its reply.
const MultipartHeader = 8

// Request returns the body of a [MultipartRequest].
func (kind Multipart) Request(body []byte) []byte {
	return slices.Concat(wire.AppendUint16(nil, uint16(kind)), make([]byte, MultipartHeader-2), body)
}

// CutPacketIn takes the body of a [PacketIn] apart.
func CutPacketIn(body []byte) (match, frame []byte, err error) {
	const fixedPart, padding = 16, 2
	match, rest, ok := cutMatch(body[min(fixedPart, len(body)):])
	if !ok || len(rest) < padding {
		return nil, nil, ErrMalformed
	}
	return match, rest[padding:], nil
}
