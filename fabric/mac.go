package fabric

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
)

// MAC is an Ethernet address. Its first octet is bits 47 to 40.
type MAC uint64

// ParseMAC reads a 48-bit address in any of the usual spellings.
func ParseMAC(text string) (MAC, error) {
	octets, err := net.ParseMAC(text)
	if err != nil || len(octets) != 6 {
		return 0, fmt.Errorf("%q is not a MAC address: write six octets, as in 52:54:00:12:34:56", text)
	}
	return MACFrom([6]byte(octets)), nil
}

// MACFrom returns the address with these octets, in wire order.
func MACFrom(octets [6]byte) MAC {
	return MAC(binary.BigEndian.Uint16(octets[:]))<<32 | MAC(binary.BigEndian.Uint32(octets[2:]))
}

// Octets returns the address in wire order.
func (m MAC) Octets() [6]byte {
	return [6]byte{byte(m >> 40), byte(m >> 32), byte(m >> 24), byte(m >> 16), byte(m >> 8), byte(m)}
}

// String returns the address in lower case, with colons.
func (m MAC) String() string {
	octets := m.Octets()
	return net.HardwareAddr(octets[:]).String()
}

// IsMulticast reports whether the address names a group; broadcast is one.
func (m MAC) IsMulticast() bool { return m>>40&1 != 0 }

// LinkLocal returns the IPv6 link-local address that an interface derives from the MAC (EUI-64).
func (m MAC) LinkLocal() netip.Addr {
	o := m.Octets()
	return netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 8: o[0] ^ 2, o[1], o[2], 0xff, 0xfe, o[3], o[4], o[5]})
}
