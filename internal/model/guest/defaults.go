// Package guest describes one endpoint the same way for fabric files and for the API: what it has by
// default, how its addresses are written, and what it takes to add it to a fabric.
package guest

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

// DefaultNetwork is that of an endpoint which names none.
const DefaultNetwork = "default"

// Digest must never change: the MACs and interface names of running endpoints follow from it.
func Digest(text string) uint32 {
	sum := sha256.Sum256([]byte(text))
	return binary.BigEndian.Uint32(sum[:])
}

// MAC derives a MAC from the name alone. A number at the end of the name is added to the
// hash of the rest, so vm1 to vm65536 cannot collide; plain 32-bit hashes would, two times in five.
func MAC(name string) fabric.MAC {
	digits := name[len(strings.TrimRight(name, "0123456789")):]
	digits = strings.TrimLeft(digits[max(0, len(digits)-9):], "0")
	var number uint32
	for _, digit := range digits {
		number = 10*number + uint32(digit-'0')
	}
	return 0x5254<<32 | fabric.MAC(Digest(name[:len(name)-len(digits)])+number)
}

// Interface derives an interface name from the endpoint's name alone. The prefix keeps it
// apart from the names of cables.
func Interface(name string) string {
	if iface := "ep-" + name; len(iface) <= fabric.MaxInterfaceLength {
		return iface
	}
	return fmt.Sprintf("ep-%s%08x", name[:4], Digest(name))
}

// The subnets of generated endpoints.
var (
	generatedIPv4 = netip.MustParsePrefix("10.0.0.0/8")
	generatedIPv6 = netip.MustParsePrefix("fd00:f1b::/64")
)

// Generated returns the endpoint that a host gets from a source that lists none. They are numbered from 1.
func Generated(name string, number int, host fabric.NodeID) fabric.Endpoint {
	e := fabric.Endpoint{Name: name, Node: host, Interface: Interface(name), MAC: MAC(name)}
	for _, subnet := range []netip.Prefix{generatedIPv4, generatedIPv6} {
		octets := subnet.Addr().AsSlice()
		last := octets[len(octets)-4:]
		binary.BigEndian.PutUint32(last, binary.BigEndian.Uint32(last)+uint32(number))
		addr, _ := netip.AddrFromSlice(octets) // which has an address's length
		e.Addresses = append(e.Addresses, netip.PrefixFrom(addr, subnet.Bits()))
	}
	return e
}

// IsGenerated reports whether an endpoint has the name, MAC and addresses that [Generated] gives.
func IsGenerated(e *fabric.Endpoint) bool {
	var number int
	_, err := fmt.Sscanf(e.Name, "vm%d", &number)
	return err == nil && e.MAC == MAC(e.Name) && slices.Equal(e.Addresses, Generated(e.Name, number, e.Node).Addresses)
}

// ParsePrefix reads an address or a route; what says which.
func ParsePrefix(what, text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		err = fmt.Errorf("%s %.60q is not an IP address with a prefix length: write it as in 10.0.0.1/24 or fd00::1/64", what, text)
	}
	return prefix, err
}

// ParseVirtual reads a virtual address. It ignores a prefix length, as keepalived's files have one.
func ParseVirtual(text string) (netip.Addr, error) {
	if prefix, err := netip.ParsePrefix(text); err == nil {
		return prefix.Addr(), nil
	}
	addr, err := netip.ParseAddr(text)
	if err != nil {
		err = fmt.Errorf("virtual address %.60q is not an IP address: write it as in 10.0.0.100 or fd00::100", text)
	}
	return addr, err
}
