package testframes

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// Frame is a frame and the port that it arrives on.
type Frame struct {
	Port  fabric.Port
	Bytes []byte
	// Plain is set unless the frame was made odd on purpose.
	Plain bool
}

type generator struct {
	Case
	*rand.Rand
}

func pick[T flow.Port | fabric.Endpoint | fabric.MAC | netip.Addr | uint8](g generator, from ...T) T {
	return from[g.IntN(len(from))]
}

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// Frames returns the same frames for the same seed: about half are well formed, whether honest or
// forged, and the rest are truncated, corrupted, or have unusual headers.
func (c Case) Frames(seed uint64, count int) (all []Frame) {
	g := generator{c, rand.New(rand.NewPCG(seed, 0))}
	for len(all) < count {
		port := pick(g, c.Ports...)
		frame := Frame{Port: port.Number, Bytes: g.wellFormed(port), Plain: true}
		if len(c.vids) > 8 && port.Endpoint == "" && g.oneIn(2) {
			stack := g.vids[g.IntN(len(g.vids))] | uint16(g.IntN(2)*g.IntN(4096))&^7
			frame.Bytes = slices.Insert(frame.Bytes, 12, 0x81, 0, byte(stack>>8), byte(stack))
		}
		for g.oneIn(2) {
			frame.Bytes, frame.Plain = g.spoil(frame.Bytes), false
		}
		// Two things happen to a tag before any rule is read: Linux drops a frame that ends within
		// its reach, and Open vSwitch's socket loses its drop-eligible bit.
		if kind := binary.BigEndian.Uint16(frame.Bytes[12:]); kind != 0x8100 && kind != 0x88a8 || len(frame.Bytes) >= 20 && frame.Bytes[14]&0x10 == 0 {
			all = append(all, frame)
		}
	}
	return all
}

func (g generator) address(of fabric.Endpoint, ipv6 bool) netip.Addr {
	switch {
	case g.oneIn(12) && ipv6:
		return pick(g, netip.IPv6Unspecified(), netip.MustParseAddr("2001:db8::7"), netip.MustParseAddr("fd00::99"))
	case g.oneIn(12) && !ipv6:
		return pick(g, netip.IPv4Unspecified(), netip.MustParseAddr("10.0.0.99"))
	case !ipv6:
		return of.Addresses[0].Addr()
	case g.oneIn(4) || len(of.Addresses) < 2:
		return of.MAC.LinkLocal()
	}
	return of.Addresses[1].Addr()
}

func (g generator) wellFormed(port flow.Port) []byte {
	sender, ipv6 := pick(g, g.fabric.Endpoints...), g.oneIn(2)
	if own := slices.IndexFunc(g.fabric.Endpoints, func(e fabric.Endpoint) bool { return e.Name == port.Endpoint }); own >= 0 && !g.oneIn(12) {
		sender = g.fabric.Endpoints[own]
	}
	from := frames.Party{MAC: sender.MAC, Addr: g.address(sender, ipv6), Port: uint16(g.Uint32())}
	to := frames.Party{MAC: pick(g, g.macs...), Addr: g.address(pick(g, g.fabric.Endpoints...), ipv6), Port: uint16(g.Uint32())}
	if port.Endpoint == "" {
		from.MAC = pick(g, g.macs...)
	}
	if g.oneIn(5) {
		to.MAC = pick(g, frames.Broadcast, 0x01005e000001, 0x333300000001, 0x0180c200000e, to.MAC^1<<g.IntN(48))
	}
	if g.oneIn(10) {
		groups := map[bool][]string{false: {"224.0.0.251", "239.0.0.1"}, true: {"ff02::fb", "ff05::7"}}
		to.Addr = netip.MustParseAddr(groups[ipv6][g.IntN(2)])
		to.MAC = frames.GroupMAC(to.Addr)
	}
	switch kind := g.IntN(12); {
	case kind < 3 && port.Endpoint != "":
		if ipv6 && g.oneIn(4) {
			from.Addr = netip.IPv6Unspecified()
		}
		return frames.AddressRequest(from, to.Addr)
	case kind == 3:
		return frames.Announcement(from)
	case kind == 4 && ipv6:
		return frames.ICMPv6(from, to, pick[uint8](g, 128, 131, 133, 134, 143), gopacket.Payload(make([]byte, 8)))
	case kind == 4:
		from.Addr, from.Port, to.Port = netip.IPv4Unspecified(), 68, 67
	case kind == 5:
		return frames.Plain(from.MAC, to.MAC)
	case kind == 6:
		// Each family also gets the other's ICMP, which it must not look into.
		header := append([]byte{pick[uint8](g, 0, 8, 128, 200), pick[uint8](g, 0, 0, 3)}, g.noise(6+g.IntN(9))...)
		return frames.IP(from, to, fabric.Protocol(pick[uint8](g, 1, 1, 58, 132, 132, 47, 140)), header)
	case kind < 9:
		return frames.TCP(from, to)
	}
	return frames.UDP(from, to, make([]byte, g.IntN(100)))
}

func (g generator) noise(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(g.Uint32())
	}
	return b
}

// spoil leaves at least an Ethernet header.
func (g generator) spoil(frame []byte) []byte {
	kind := binary.BigEndian.Uint16(frame[12:])
	is4, is6 := kind == flow.TypeIPv4 && len(frame) >= 34, kind == flow.TypeIPv6 && len(frame) >= 54
	resize := func(at, by int) {
		binary.BigEndian.PutUint16(frame[at:], binary.BigEndian.Uint16(frame[at:])+uint16(by))
	}
	switch how := g.IntN(10); {
	case how == 0:
		return frame[:14+g.IntN(len(frame)-13)]
	case how == 1:
		return append(frame, g.noise(1+g.IntN(9))...)
	case how == 2 && g.oneIn(2):
		return slices.Insert(frame, 12, 0x81, 0, pick[uint8](g, 0, 0x0f), pick[uint8](g, 0, 5, 0xff))
	case how == 2 && g.oneIn(3):
		return slices.Insert(frame, 12, 0x88, 0xa8, 0, 7)
	case how == 2:
		return slices.Insert(frame, 12, 0, 60, 0xaa, 0xaa, 3, 0, 0, pick[uint8](g, 0, 0, 1)) // SNAP
	case how == 3 && is4:
		frame[14]++ // options
		resize(16, 4)
		return slices.Insert(frame, 34, 1, 1, 1, 0)
	case how == 4 && is4:
		frame[20], frame[21] = pick[uint8](g, 0, 0x20), pick[uint8](g, 0, 8) // fragment
	case how == 5 && is4:
		resize(16, -g.IntN(24))
	case how == 3 && is6:
		next := frame[20]
		frame[20] = pick[uint8](g, 0, 43, 44, 51, 60)
		resize(18, 8)
		return slices.Insert(frame, 54, next, pick[uint8](g, 0, 0, 0, 9), 0, pick[uint8](g, 0, 0, 1, 8), 0, 0, 0, 0)
	case how == 4 && is6:
		resize(18, 8) // one more option, if it is neighbour discovery
		return append(append(frame, pick[uint8](g, 1, 2, 14), pick[uint8](g, 1, 1, 1, 0, 2)), g.noise(6)...)
	case how == 5 && is6:
		cut := min(len(frame)-54, int(pick[uint8](g, 8, 8, 3, 20)))
		resize(18, -cut)
		return frame[:len(frame)-cut]
	default:
		frame[g.IntN(min(len(frame), 86))] ^= 1 << g.IntN(8)
	}
	return frame
}
