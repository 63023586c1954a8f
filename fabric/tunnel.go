package fabric

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
)

const (
	// MaxVNI is the largest that VXLAN's 24 bits hold.
	MaxVNI = 1<<24 - 1
	// DefaultTunnelPort is the UDP port that IANA has assigned to VXLAN.
	DefaultTunnelPort = 4789
)

// Tunnel is how hosts reach each other over a vxlan switch. In a [Node], 0 stands for a default.
type Tunnel struct {
	VNI  uint32
	Port uint16
	// IPv6 has hosts use that even if they also have an IPv4 address.
	IPv6 bool
}

// EffectiveTunnel returns a vxlan switch's Tunnel with the defaults filled in, and the zero value for any other node.
func (n Node) EffectiveTunnel() Tunnel {
	if n.Kind != VXLAN {
		return Tunnel{}
	}
	// The top bit keeps it away from the small numbers that people and other overlays choose.
	sum := sha256.Sum256([]byte(n.Name))
	derived := binary.BigEndian.Uint32(sum[:])>>9 | 1<<23
	return Tunnel{VNI: cmp.Or(n.Tunnel.VNI, derived), Port: cmp.Or(n.Tunnel.Port, DefaultTunnelPort), IPv6: n.Tunnel.IPv6}
}

func (v *validator) tunnel(n *Node) error {
	vni := n.EffectiveTunnel().VNI
	switch {
	case n.Kind != VXLAN && n.Tunnel != Tunnel{}:
		return fmt.Errorf("%s %s has a vni, udp_port or ipv6, which only a vxlan switch can have", n.Role, n.Name)
	case vni > MaxVNI:
		return fmt.Errorf("switch %s has the vni %d: use 1 to %d", n.Name, vni, MaxVNI)
	case n.Kind == VXLAN && !claim(v.vnis, vni):
		return fmt.Errorf("switch %s has the vni %d, as another has: give it a vni of its own", n.Name, vni)
	}
	return nil
}
