// Package portmask writes a range of ports as masks, which is all that OpenFlow can match.
package portmask

import "math/bits"

// Mask matches the ports that equal Value in the bits of Bits.
type Mask struct{ Value, Bits uint16 }

// Cover returns the fewest prefixes, at most 30, that hold each port from first to last once.
func Cover(first, last uint16) (masks []Mask) {
	for at := uint32(first); at <= uint32(last); {
		size := uint32(1) << min(bits.TrailingZeros32(at), bits.Len32(uint32(last)-at+1)-1)
		masks = append(masks, Mask{Value: uint16(at), Bits: ^uint16(size - 1)})
		at += size
	}
	return masks
}
