// Package ofp speaks what OpenFlow 1.3 and 1.4 have in common: the wire format, and a [Session] with a switch.
// A remote switch is spoken to in the one version, and the local Open vSwitch in the other.
package ofp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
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

// Version is that of the protocol, as it is on the wire.
type Version uint8

// The versions that tinyfib speaks.
const (
	Version12 Version = 3
	Version13 Version = 4
	Version14 Version = 5
)

func (v Version) String() string { return fmt.Sprintf("1.%d", int(v)-1) }

// Message is one of any version.
type Message struct {
	Type Type
	XID  uint32
	Body []byte
}

const headerSize = 8

// Append adds the whole message to b.
func (m Message) Append(b []byte, version Version) []byte {
	b = append(b, byte(version), byte(m.Type))
	b = wire.AppendUint16(b, uint16(headerSize+len(m.Body)))
	b = wire.AppendUint32(b, m.XID)
	return append(b, m.Body...)
}

// Read returns the next message.
func Read(in io.Reader) (Message, Version, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return Message{}, 0, err
	}
	length := int(wire.Uint16(header[2:]))
	if length < headerSize {
		return Message{}, 0, ErrMalformed
	}
	m := Message{Type: Type(header[1]), XID: wire.Uint32(header[4:]), Body: make([]byte, length-headerSize)}
	_, err := io.ReadFull(in, m.Body)
	return m, Version(header[0]), err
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

// IsPartOf reports whether the message is a part of a reply of that kind.
func (m Message) IsPartOf(kind Multipart) bool {
	return m.Type == MultipartReply && len(m.Body) >= MultipartHeader && Multipart(wire.Uint16(m.Body)) == kind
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
