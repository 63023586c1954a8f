package flow

import (
	"encoding/binary"
	"math/bits"
	"net"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/checksum"
)

func (p *packet) setMAC(field Field, mac uint64) {
	octets := fabric.MAC(mac).Octets()
	if field == EthDst {
		copy(p.frame, octets[:])
	} else {
		copy(p.frame[6:], octets[:])
	}
	p.fields[field].Lo = mac
}

// setTag adds, changes or removes the first tag. What lies behind it stays as it was parsed.
func (p *packet) setTag(action Action) {
	tag := &p.fields[Tag].Lo
	switch action.Op {
	case OpPushVID:
		p.frame = slices.Concat(p.frame[:12], binary.BigEndian.AppendUint32(nil, 0x8100<<16|uint32(action.Arg)), p.frame[12:])
		*tag = TagPresent | action.Arg
	case OpShiftVID:
		vid := *tag & 0xfff >> action.Arg
		binary.BigEndian.PutUint16(p.frame[14:], uint16(be16(p.frame[14:])&^0xfff|vid))
		*tag = TagPresent | vid
	default:
		p.frame, *tag = slices.Concat(p.frame[:12], p.frame[16:]), 0
	}
	p.network, p.transport = nil, nil
}

// answer rewrites the frame as [Answer] describes.
func (p *packet) answer(form Reply) {
	label, asker := p.fields[EthDst].Lo, p.fields[EthSrc].Lo
	p.setMAC(EthSrc, label)
	p.setMAC(EthDst, asker)
	switch {
	case form == ReplyARP && p.network != nil:
		arp := p.network
		target := [4]byte(arp[24:])
		copy(arp[18:28], arp[8:18])
		copy(arp[8:], p.frame[6:12])
		copy(arp[14:], target[:])
		binary.BigEndian.PutUint16(arp[6:], 2)
	case form == ReplySolicited && len(p.transport) >= ndHeader:
		p.advertise(p.network[8:24], flagsSolicited)
	case form == ReplyDuplicate && len(p.transport) >= ndHeader:
		p.setMAC(EthDst, 0x3333_0000_0001)
		p.advertise(net.IPv6linklocalallnodes, flagsDuplicate)
	}
}

// advertise completes an advertisement in place. The first option, which held the asker's MAC or a
// probe's nonce, becomes the target's MAC; a solicitation without options gets an answer without.
func (p *packet) advertise(to []byte, flags uint32) {
	ip, nd := p.network, p.transport
	copy(ip[24:40], to)
	copy(ip[8:24], nd[8:ndHeader])
	binary.BigEndian.PutUint32(nd[4:], flags)
	if padded := nd[:cap(nd)]; len(padded) > ndHeader {
		padded[ndHeader] = optTargetMAC // Open vSwitch does this even to padding
	}
	if options := macOptions(nd[ndHeader:]); len(options) > 0 && options[0][0] == optTargetMAC {
		copy(options[0][2:], p.frame[6:12])
	}
	nd[2], nd[3] = 0, 0
	binary.BigEndian.PutUint16(nd[2:], checksum.Internet(ip[8:40], ip[4:6], []byte{0, ip[6]}, nd))
}

// connectionHash is Jenkins's lookup3 of the six bytes that hashText describes.
func (p *packet) connectionHash() uint32 {
	var key [8]byte
	binary.BigEndian.PutUint16(key[0:], uint16(p.fields[SrcPort].Lo))
	binary.BigEndian.PutUint16(key[2:], uint16(p.fields[DstPort].Lo))
	key[4], key[5] = byte(p.fields[IPSrc].Lo), byte(p.fields[IPDst].Lo)
	c := 0xdeadbeef + 6 + uint32(p.fields[IPProto].Lo)
	a, b := c+binary.NativeEndian.Uint32(key[0:]), c+binary.NativeEndian.Uint32(key[4:])
	for _, turn := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		a, b, c = b, (c^b)-bits.RotateLeft32(b, turn), a
	}
	return b
}
