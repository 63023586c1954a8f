package level0

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
)

// A label, from its highest bit:
//
//	0 | code, 5 bits | local = 1 | multicast = 0 | code, 32 bits | slot, 8 bits
//
// The leading zero keeps it from beginning with fe:, which libvirt keeps for the host side of taps.
// The code is XORed with origin, so that labels stay clear of the MACs that people write by hand.
const (
	// AllCode covers the bits of a code.
	AllCode = 1<<37 - 1
	// EpochBit is the highest of them. Under labels, it tells the codes of one plan from the next one's.
	EpochBit = 1 << 36
	// SlotMask covers the bits of a label that name the endpoint.
	SlotMask fabric.MAC = 0xff

	origin    fabric.MAC = 0x7a_f1_b0_00_00_00
	groupMask fabric.MAC = 1 << 40

	floodSourceMark, floodSourceMask fabric.MAC = 0x82 << 40, 0xc3 << 40
)

// Epoch returns an epoch as the bits of a code.
func Epoch(epoch bool) uint64 {
	if epoch {
		return EpochBit
	}
	return 0
}

// Place moves the bits of a code to where they lie in a label.
func Place(bits uint64) fabric.MAC {
	return fabric.MAC(bits&0xffffffff<<8 | bits>>32<<42)
}

// Label makes a MAC of a code and a slot.
func Label(bits uint64, slot uint8) fabric.MAC { return origin ^ Place(bits) | fabric.MAC(slot) }

// CodeOf undoes [Label], if mac has the form of one.
func CodeOf(mac fabric.MAC) (bits uint64, ok bool) {
	plain := mac&^SlotMask ^ origin
	bits = (uint64(plain)>>8&0xffffffff | uint64(plain)>>42<<32) & AllCode
	return bits, Place(bits) == plain
}

// assignFloodSources gives each endpoint the source MAC that its broadcasts carry between hosts. MACs may
// repeat between networks, so the real one would not tell the receiving host whose frame it is. This flood source id
// depends only on network and MAC, and begins with the bits 10, so it is never a label.
func (p *Plan) assignFloodSources() error {
	endpoints := p.Fabric.Endpoints
	p.floodSources = make([]fabric.MAC, len(endpoints))
	holders := make(map[fabric.MAC]int, 2*len(endpoints))
	for i := range endpoints {
		for mac := range allMACs(&endpoints[i]) {
			holders[mac] = i
		}
	}
	for i, endpoint := range endpoints {
		p.floodSources[i] = p.identity(i).floodSource()
		sources := []fabric.MAC{p.floodSources[i]}
		for _, mac := range endpoint.MACs {
			sources = append(sources, p.alias(i, mac))
		}
		for _, source := range sources {
			if other, taken := holders[source]; taken {
				return fmt.Errorf("endpoints %s and %s both need the MAC %s: give one of them another", endpoint.Name, endpoints[other].Name, source)
			}
			holders[source] = i
		}
	}
	return nil
}

func (id identity) floodSource() fabric.MAC {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(id.Network), uint64(id.MAC)))
	return fabric.MAC(binary.BigEndian.Uint64(sum[:]))&(1<<48-1)&^floodSourceMask | floodSourceMark
}
