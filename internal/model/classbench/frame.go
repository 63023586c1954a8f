package classbench

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/checksum"
)

const (
	ethernetSize, ipv4Size, ipv6Size = 14, 20, 40
	shortestFrame                    = 60
	hopLimit                         = 64
)

// Frame returns the shortest Ethernet frame that carries the header, with right lengths and checksums. It
// has 60 bytes, or what IPv6 needs beyond that. A protocol that a rule cannot look into gets zeros.
func (h Header) Frame(src, dst fabric.MAC) []byte {
	from, to := src.Octets(), dst.Octets()
	addresses := slices.Concat(h.Src.AsSlice(), h.Dst.AsSlice())
	payload := h.transport(addresses)
	var kind, ip []byte
	if h.Src.Is4() {
		kind, ip = []byte{0x08, 0x00}, append([]byte{0x45, 0, 0, byte(ipv4Size + len(payload)), 0, 0, 0, 0, hopLimit, h.Protocol, 0, 0}, addresses...)
		binary.BigEndian.PutUint16(ip[10:], checksum.Internet(ip))
	} else {
		kind, ip = []byte{0x86, 0xdd}, append([]byte{0x60, 0, 0, 0, 0, byte(len(payload)), h.Protocol, hopLimit}, addresses...)
	}
	return slices.Concat(to[:], from[:], kind, ip, payload)
}

// transport returns what follows the IP header. It fills the frame, so that there is no padding for a bridge to trim.
func (h Header) transport(addresses []byte) []byte {
	protocol, room := fabric.Protocol(h.Protocol), shortestFrame-ethernetSize-ipv4Size
	if h.Src.Is6() {
		room = shortestFrame - ethernetSize - ipv6Size
	}
	least := map[fabric.Protocol]int{fabric.TCP: 20, fabric.SCTP: 16}[protocol]
	b := make([]byte, max(room, least, 8))
	if protocol.HasPorts() {
		binary.BigEndian.PutUint32(b, uint32(h.SrcPort)<<16|uint32(h.DstPort))
	}
	// The pseudo-headers of both families sum to this.
	pseudo := append(slices.Clone(addresses), 0, h.Protocol, 0, byte(len(b)))
	switch protocol {
	case fabric.TCP:
		b[12], b[13] = 5<<4, byte(h.Flags>>8)
		binary.BigEndian.PutUint16(b[16:], checksum.Internet(pseudo, b))
	case fabric.UDP:
		b[5] = byte(len(b))
		sum := checksum.Internet(pseudo, b)
		if sum == 0 {
			sum = 0xffff // 0 would mean that there is none
		}
		binary.BigEndian.PutUint16(b[6:], sum)
	case fabric.SCTP:
		const paddingChunk = 0x84
		b[12], b[15] = paddingChunk, byte(len(b)-12)
		binary.LittleEndian.PutUint32(b[8:], crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
	case icmpOf(h.Src):
		if h.Src.Is4() {
			pseudo = nil
		}
		binary.BigEndian.PutUint16(b, h.Flags)
		binary.BigEndian.PutUint16(b[2:], checksum.Internet(pseudo, b))
	}
	return b
}
