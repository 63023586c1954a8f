package linkwatch

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	// Destination is LLDP's nearest-bridge address, which no bridge may forward.
	Destination fabric.MAC = 0x01_80_c2_00_00_0e
	// EtherType is LLDP's.
	EtherType = 0x88cc
	// TwinEtherType is for a copy of a probe to [flow.ProbeGroup], which gets past a NIC or a switch that consumes LLDP.
	TwinEtherType = netdev.TwinType
)

// tlvType and the subtypes are of IEEE 802.1AB.
type tlvType uint8

const (
	tlvEnd tlvType = iota
	tlvChassis
	tlvPort
	tlvTTL
	tlvPortDescription
	tlvSystemName
	tlvOrganisation tlvType = 127

	chassisLocal  = 7
	portAlias     = 1
	portInterface = 5
	portLocal     = 7
)

// Each of an agent's own TLVs is, in network order:
//
//	identifier (3), subtype (1), version (1), flags (1), hold time in ms (4), and then for each record:
//	link (4), state (1: 0x80 for the second end, plus an index of faultCodes), sequence (8), life in lifeUnit (2)
const (
	// identifier has the bit of local administration set, so it is no vendor's OUI.
	identifier = "\x02tf\x01"
	version    = 1
	flagDeaf   = 1
	secondEnd  = 0x80
	headerSize = 6
	recordSize = 15
	lifeUnit   = 100 * time.Millisecond

	// recordsPerTLV is what fits into 511 octets. With two of them and the longest names a frame has 1,332.
	recordsPerTLV   = 33
	recordsPerFrame = 2 * recordsPerTLV
	minFrame        = 60
)

// One more TLV describes the sender's port. An agent that does not know its subtype skips it, and it may grow:
//
//	identifier (3), subtype (1), flags (1), MTU (2), the demand's MTU (2) and hops (1)
const (
	portIdentifier = "\x02tf\x02"
	portSize       = 6
	// maxFrameIdentifier is IEEE 802.3's Maximum Frame Size, which other equipment sends.
	maxFrameIdentifier = "\x00\x12\x0f\x04"
)

// portFacts is what a probe says of the port that has sent it.
type portFacts struct {
	// mtu is 0 if unknown.
	mtu    int
	demand demand
	// stub is set if it is its node's only cable, and wantsTwins if LLDP does not reach it.
	stub, wantsTwins bool
	// onSegment is set if it leads to one. There it may send a probe at every [beatInterval], and may pad some probes
	// to the guests' MTU. padded marks those.
	onSegment, beats, pads, padded bool
	// echo is set if another agent has written the probe, and the node has only returned it.
	echo bool
}

// flags returns those of the TLV, from its lowest bit.
func (f *portFacts) flags() [7]*bool {
	return [...]*bool{&f.stub, &f.wantsTwins, &f.onSegment, &f.beats, &f.pads, &f.padded, &f.echo}
}

func (f portFacts) value() []byte {
	var flags byte
	for bit, set := range f.flags() {
		if *set {
			flags |= 1 << bit
		}
	}
	value := binary.BigEndian.AppendUint16(append([]byte(portIdentifier), flags), uint16(min(f.mtu, math.MaxUint16)))
	return append(binary.BigEndian.AppendUint16(value, uint16(min(f.demand.mtu, math.MaxUint16))), byte(f.demand.hops))
}

// read takes the value of any organisation's TLV.
func (f *portFacts) read(value []byte) {
	be := binary.BigEndian
	if own, is := bytes.CutPrefix(value, []byte(portIdentifier)); is && len(own) >= portSize {
		*f = portFacts{mtu: int(be.Uint16(own[1:])), demand: demand{mtu: int(be.Uint16(own[3:])), hops: int(own[5])}}
		for bit, set := range f.flags() {
			*set = own[0]>>bit&1 != 0
		}
	}
	// Makers differ in whether they count the header, so none is taken off.
	if size, is := bytes.CutPrefix(value, []byte(maxFrameIdentifier)); is && len(size) == 2 {
		f.mtu = int(be.Uint16(size))
	}
}

// twinOf returns a copy of a probe's frame, with [TwinEtherType].
func twinOf(frame []byte) []byte {
	twin := slices.Clone(frame)
	copy(twin, frames.HardwareAddr(flow.ProbeGroup))
	binary.BigEndian.PutUint16(twin[12:], TwinEtherType)
	return twin
}

var faultCodes = []flow.Trouble{0, flow.Silent, flow.Damped, flow.Failed}

// probe is an LLDP frame, an agent's or other equipment's.
type probe struct {
	// node and iface are empty if the sender gives no name.
	node, iface string
	// description is the port's, which some equipment uses for its name.
	description string
	// hold is for how long the sender counts as heard.
	hold time.Duration
	// agent is set if the frame has an agent's TLV, of whatever version.
	agent bool
	// deaf says that the sender hears nothing on this cable, and wants an answer with the whole database.
	deaf    bool
	records []record
	port    portFacts
	// twin is set if it has come with [TwinEtherType].
	twin bool
}

func appendTLV(frame []byte, kind tlvType, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16(frame, uint16(kind)<<9|uint16(len(value))), value...)
}

// frame returns the probe as an agent sends it.
func (p probe) frame() []byte {
	be, destination := binary.BigEndian, Destination.Octets()
	frame := be.AppendUint32(append(destination[:], 0x02, 0), crc32.ChecksumIEEE([]byte(p.node+" "+p.iface)))
	frame = be.AppendUint16(frame, EtherType)
	frame = appendTLV(frame, tlvChassis, append([]byte{chassisLocal}, p.node...))
	frame = appendTLV(frame, tlvPort, append([]byte{portInterface}, p.iface...))
	frame = appendTLV(frame, tlvTTL, be.AppendUint16(nil, uint16(min(math.Ceil(p.hold.Seconds()), math.MaxUint16))))
	frame = appendTLV(frame, tlvSystemName, []byte(p.node))
	var flags byte
	if p.deaf {
		flags = flagDeaf
	}
	for rest, first := p.records, true; first || len(rest) > 0; first = false {
		value := be.AppendUint32(append([]byte(identifier), version, flags), uint32(min(p.hold.Milliseconds(), math.MaxUint32)))
		n := min(len(rest), recordsPerTLV)
		for _, r := range rest[:n] {
			state := byte(slices.Index(faultCodes, r.fault))
			if r.end.second {
				state |= secondEnd
			}
			value = append(be.AppendUint32(value, uint32(r.end.link)), state)
			value = be.AppendUint16(be.AppendUint64(value, r.sequence), uint16(r.life/lifeUnit))
		}
		frame = appendTLV(frame, tlvOrganisation, value)
		rest = rest[n:]
	}
	frame = appendTLV(frame, tlvOrganisation, p.port.value())
	frame = appendTLV(frame, tlvEnd, nil)
	return append(frame, make([]byte, max(0, minFrame-len(frame)))...)
}

// parse reads a frame. It is not ok unless it is well-formed LLDP to [Destination], or the twin of an agent's.
func parse(frame []byte) (p probe, ok bool) {
	be := binary.BigEndian
	if len(frame) < 14 {
		return probe{}, false
	}
	to, kind := fabric.MACFrom([6]byte(frame)), be.Uint16(frame[12:])
	p.twin = to == flow.ProbeGroup && kind == TwinEtherType
	if !p.twin && (to != Destination || kind != EtherType) {
		return probe{}, false
	}
	count := 0
	for rest := frame[14:]; len(rest) >= 2 && tlvType(rest[0]>>1) != tlvEnd; {
		kind, length := tlvType(rest[0]>>1), int(be.Uint16(rest)&0x1ff)
		count++
		// The first three are prescribed, and come only once.
		prescribed := count <= 3 || kind <= tlvTTL
		if len(rest) < 2+length || prescribed && (int(kind) != count || length < 2) {
			return probe{}, false
		}
		value := rest[2 : 2+length]
		rest = rest[2+length:]
		switch kind {
		case tlvPort:
			// A local identifier is often a mere index.
			if value[0] == portInterface || value[0] == portAlias || value[0] == portLocal && len(bytes.Trim(value[1:], "0123456789")) > 0 {
				p.iface = string(value[1:])
			}
		case tlvTTL:
			p.hold = time.Duration(be.Uint16(value)) * time.Second
		case tlvPortDescription:
			p.description = string(value)
		case tlvSystemName:
			p.node = string(value)
		case tlvOrganisation:
			p.port.read(value)
			if own, is := bytes.CutPrefix(value, []byte(identifier)); is && !p.readOwn(own) {
				return probe{}, false
			}
		}
	}
	// Others may use the twins' type too.
	if p.twin && !p.agent {
		return probe{}, false
	}
	return p, count >= 3
}

func (p *probe) readOwn(value []byte) (ok bool) {
	be := binary.BigEndian
	p.agent = true
	// Of another version, only the standard TLVs are understood.
	if len(value) > 0 && value[0] != version {
		return true
	}
	if len(value) < headerSize || (len(value)-headerSize)%recordSize != 0 {
		return false
	}
	p.deaf, p.hold = value[1]&flagDeaf != 0, time.Duration(be.Uint32(value[2:]))*time.Millisecond
	for r := range slices.Chunk(value[headerSize:], recordSize) {
		link, code := flow.Link(be.Uint32(r)), int(r[4]&^secondEnd)
		if link == 0 || code >= len(faultCodes) || len(p.records) == recordsPerFrame {
			return false
		}
		p.records = append(p.records, record{
			end:      end{link: link, second: r[4]&secondEnd != 0},
			fault:    faultCodes[code],
			sequence: be.Uint64(r[5:]),
			life:     time.Duration(be.Uint16(r[13:])) * lifeUnit,
		})
	}
	return true
}
