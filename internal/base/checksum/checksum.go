// Package checksum computes the Internet checksum (RFC 1071), for frames that are built or rewritten
// in place, where gopacket would need them decoded and serialised again.
package checksum

// Internet returns the checksum of the parts in a row. Only the last may have an odd length.
func Internet(parts ...[]byte) uint16 {
	var sum uint64
	for _, part := range parts {
		for i, octet := range part {
			sum += uint64(octet) << (8 * (1 - i%2))
		}
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
