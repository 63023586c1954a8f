package labels

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/labels/internal/code"
)

// A label, from its highest bit:
//
//	0 | code, 5 bits | local = 1 | multicast = 0 | code, 32 bits | slot, 8 bits
//
// The leading zero keeps it from beginning with fe:, which libvirt keeps for the host side of taps.
// The code is XORed with origin, so that labels stay clear of the MACs that people write by hand.
const (
	origin    fabric.MAC = 0x7a_f1_b0_00_00_00
	slotMask  fabric.MAC = 0xff
	allCode              = 1<<code.Width - 1
	groupMask fabric.MAC = 1 << 40
)

// place moves the bits of a code to where they lie in a label.
func place(bits uint64) fabric.MAC {
	return fabric.MAC(bits&0xffffffff<<8 | bits>>32<<42)
}

func label(bits uint64, slot uint8) fabric.MAC { return origin ^ place(bits) | fabric.MAC(slot) }

// codeOf undoes label, if mac has the form of one.
func codeOf(mac fabric.MAC) (bits uint64, ok bool) {
	plain := mac&^slotMask ^ origin
	bits = (uint64(plain)>>8&0xffffffff | uint64(plain)>>42<<32) & allCode
	return bits, place(bits) == plain
}

// assignTags gives each endpoint the source MAC that its broadcasts carry between hosts. MACs may
// repeat between networks, so the real one would not tell the receiving host whose frame it is. A tag
// depends only on network and MAC, and begins with the bits 10, so it is never a label.
func (p *Plan) assignTags() error {
	endpoints := p.fabric.Endpoints
	p.tags = make([]fabric.MAC, len(endpoints))
	holders := make(map[fabric.MAC]int, 2*len(endpoints))
	for i, endpoint := range endpoints {
		holders[endpoint.MAC] = i
	}
	for i, endpoint := range endpoints {
		sum := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(p.fabric.Networks[endpoint.Network].Name), uint64(endpoint.MAC)))
		tag := fabric.MAC(binary.BigEndian.Uint64(sum[:]))&0x3c_ff_ff_ff_ff_ff | 0x82<<40
		if other, taken := holders[tag]; taken {
			return fmt.Errorf("endpoints %s and %s both need the MAC %s: give one of them another", endpoint.Name, endpoints[other].Name, tag)
		}
		p.tags[i], holders[tag] = tag, i
	}
	return nil
}

// codeIndex finds the switch that a code leads to. Destinations are grouped by the bits in which
// their variants differ, and then by base.
type codeIndex struct {
	groups   map[uint64]map[uint64][]int32
	variants map[*uint64]map[uint64]bool
}

func (p *Plan) indexCodes() *codeIndex {
	index := &codeIndex{map[uint64]map[uint64][]int32{}, map[*uint64]map[uint64]bool{}}
	varying := map[*uint64]uint64{}
	for v, dest := range p.book.Dests {
		if len(dest.Variants) == 0 {
			continue
		}
		list := &dest.Variants[0]
		if len(index.variants[list]) < len(dest.Variants) {
			index.variants[list] = map[uint64]bool{}
			for _, variant := range dest.Variants {
				index.variants[list][variant] = true
				varying[list] |= variant
			}
		}
		if index.groups[varying[list]] == nil {
			index.groups[varying[list]] = map[uint64][]int32{}
		}
		bases := index.groups[varying[list]]
		bases[dest.Base&^varying[list]] = append(bases[dest.Base&^varying[list]], int32(v))
	}
	return index
}

// destination returns the node that frames to mac would be delivered at, if mac can be a label.
func (p *Plan) destination(mac fabric.MAC) (fabric.NodeID, bool) {
	bits, ok := codeOf(mac)
	if !ok {
		return 0, false
	}
	exit := bits & p.exitMask()
	index := p.owners()
	for varying, bases := range index.groups {
		for _, v := range bases[(bits^exit)&^varying] {
			dest := p.book.Dests[v]
			if exit < uint64(len(p.graph.Exits[v])) && index.variants[&dest.Variants[0]][bits^exit^dest.Base] {
				if plug := p.plugs.At(p.switches[v], p.graph.Exits[v][exit]); plug != nil {
					return plug.Far.Node, true
				}
				return p.switches[v], true
			}
		}
	}
	return 0, false
}

func (p *Plan) exitMask() uint64 { return 1<<p.book.ExitBits - 1 }

// arriving returns the bits that all labels have in common which come to a node by an uplink.
func (p *Plan) arriving(at uplink) (value, mask fabric.MAC) {
	dest := p.book.Dests[at.vertex]
	var varying uint64
	for _, variant := range dest.Variants {
		varying |= variant ^ dest.Variants[0]
	}
	mask = (1<<48 - 1) &^ place(varying) &^ slotMask
	return label(dest.Base|dest.Variants[0]|uint64(at.exit), 0) & mask, mask
}
