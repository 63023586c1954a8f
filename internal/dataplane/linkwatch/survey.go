package linkwatch

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// MostSenders is how many of each kind a survey keeps for one interface.
	MostSenders = 24

	// forwardedDestination is for the copy of a hello that is to cross ordinary switches.
	forwardedDestination fabric.MAC = 0x03_74_66_00_00_03

	// The first hellos come quickly, and the rest each second.
	quickHellos, quickInterval = 8, 250 * time.Millisecond
	// unforwardedHellos leave time to hear the probes of a programmed switch, which would count a forwarded one as a drop.
	unforwardedHellos = 2
	// helloSeconds is how long other equipment remembers a hello.
	helloSeconds = 5
	// helloPrefix begins the port description of a hello, and the survey's id ends it.
	helloPrefix = "tinyfib discover "
)

// SurveyPort is an interface to survey.
type SurveyPort struct {
	Name  string
	Index int
	MAC   fabric.MAC
	// Probed is set if a [Watcher] sends on it. The neighbour's would take a hello in LLDP for a change of equipment.
	Probed bool
}

// Survey sends hellos on some interfaces until ctx ends, and returns who was heard on each. It only opens packet
// sockets, so the interfaces stay as they are, whoever uses them.
//
// A hello goes out in up to three forms: as LLDP, which makes many switches answer at once; as its twin, which gets
// past a NIC that consumes LLDP; and as a twin to an address that ordinary switches forward.
func Survey(ctx context.Context, node string, id uint64, ports []SurveyPort) ([][]*api.Sender, error) {
	s := newSurvey(id, len(ports))
	wire := NewWire(func(port fabric.Port, frame []byte) { s.receive(int(port), frame) })
	wire.filter, wire.groups = surveyFilter(), []fabric.MAC{Destination, forwardedDestination}
	taps := map[fabric.Port]Tap{}
	for i, port := range ports {
		taps[fabric.Port(i)] = Tap{Index: port.Index, Early: true}
	}
	err := wire.SetTaps(taps)
	for round := 0; err == nil && ctx.Err() == nil; round++ {
		for i, port := range ports {
			frame := hello(node, s.description, port)
			if !port.Probed {
				wire.Send(fabric.Port(i), frame)
			}
			wire.Send(fabric.Port(i), readdressed(frame, Destination, TwinEtherType))
			if round >= unforwardedHellos && !s.hearsProbes(i) {
				wire.Send(fabric.Port(i), readdressed(frame, forwardedDestination, TwinEtherType))
			}
		}
		interval := time.Second
		if round < quickHellos {
			interval = quickInterval
		}
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
	wire.Close()
	return s.senders, err
}

// surveyFilter accepts untagged LLDP and twins to any address.
func surveyFilter() []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: 12, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: TwinEtherType, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: EtherType, SkipTrue: 5},
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 3},
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: unix.PACKET_MULTICAST, SkipTrue: 1},
		bpf.RetConstant{Val: maxFrame},
		bpf.RetConstant{Val: 0},
	}
}

// helloSource is the interface's own MAC, as a switch with port security may shut a port on seeing another. But a
// programmed switch floods whatever comes from a flood source id, which one in four random MACs looks like.
func helloSource(own fabric.MAC) fabric.MAC {
	const floodSourceMark, floodSourceMask, topBit = 0x82 << 40, 0xc3 << 40, 0x80 << 40
	if own&floodSourceMask == floodSourceMark {
		return own &^ topBit
	}
	return own
}

func hello(node, description string, port SurveyPort) []byte {
	be, destination, source := binary.BigEndian, Destination.Octets(), helloSource(port.MAC).Octets()
	frame := be.AppendUint16(slices.Concat(destination[:], source[:]), EtherType)
	frame = appendTLV(frame, tlvChassis, append([]byte{chassisLocal}, node...))
	frame = appendTLV(frame, tlvPort, append([]byte{portInterface}, port.Name...))
	frame = appendTLV(frame, tlvTTL, be.AppendUint16(nil, helloSeconds))
	frame = appendTLV(frame, tlvPortDescription, []byte(description))
	frame = appendTLV(frame, tlvSystemName, []byte(node))
	return appendTLV(frame, tlvEnd, nil)
}

// readdressed returns a copy of a frame.
func readdressed(frame []byte, to fabric.MAC, etherType uint16) []byte {
	destination := to.Octets()
	return slices.Concat(destination[:], frame[6:12], binary.BigEndian.AppendUint16(nil, etherType), frame[14:])
}

// survey is what has been heard so far, by the index of the port.
type survey struct {
	// description marks the hellos of this survey.
	description string

	mu      sync.Mutex // guards senders and probes
	senders [][]*api.Sender
	probes  []bool
}

func newSurvey(id uint64, ports int) *survey {
	return &survey{description: fmt.Sprintf("%s%016x", helloPrefix, id), senders: make([][]*api.Sender, ports), probes: make([]bool, ports)}
}

func (s *survey) hearsProbes(port int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.probes[port]
}

func (s *survey) receive(port int, frame []byte) {
	sender, isProbe := s.read(frame)
	if sender == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.probes[port] = s.probes[port] || isProbe
	ofKind := 0
	for _, known := range s.senders[port] {
		if known.GetKind() != sender.GetKind() {
			continue
		}
		if known.GetNode() == sender.GetNode() && known.GetInterface() == sender.GetInterface() && known.GetChassis() == sender.GetChassis() {
			return
		}
		ofKind++
	}
	if ofKind < MostSenders {
		s.senders[port] = append(s.senders[port], sender)
	}
}

// read returns nil for a frame that is no hello of this survey, no agent's probe, and no LLDP of other equipment.
func (s *survey) read(frame []byte) (sender *api.Sender, isProbe bool) {
	if len(frame) < 14 {
		return nil, false
	}
	p, ok := parse(readdressed(frame, Destination, EtherType))
	if !ok {
		return nil, false
	}
	be, to := binary.BigEndian, fabric.MACFrom([6]byte(frame))
	sender = &api.Sender{Node: printable(p.node), Interface: printable(cmp.Or(p.iface, p.description))}
	isHello := p.description == s.description
	// A time to live of 0 says that the sender is leaving.
	isForeign := be.Uint16(frame[12:]) == EtherType && p.hold > 0 && !strings.HasPrefix(p.description, helloPrefix)
	switch {
	case to == forwardedDestination && isHello:
		sender.Kind = api.Sender_KIND_FORWARDED
	case to == Destination && (isHello || p.agent):
		sender.Kind = api.Sender_KIND_AGENT
	case to == Destination && isForeign:
		// The first TLV is the chassis ID, and parse has checked its length.
		chassis := fnv.New64a()
		chassis.Write(frame[16 : 16+be.Uint16(frame[14:])&0x1ff])
		sender.Kind, sender.Chassis, sender.Mac = api.Sender_KIND_FOREIGN, chassis.Sum64(), uint64(fabric.MACFrom([6]byte(frame[6:])))
	default:
		return nil, false
	}
	return sender, p.agent
}
