package tunnel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// What VXLAN adds to a frame's payload: the outer IP and UDP headers, its own, and the inner Ethernet header.
const ipv4Overhead, ipv6Overhead = 50, 70

// Underlay is a host's interface on a vxlan switch.
type Underlay struct {
	netlink.Link
	// Addr is the one that the tunnel sends from.
	Addr netip.Addr
}

// GuestMTU is what the interface's MTU leaves for guests.
func (u Underlay) GuestMTU() int {
	if u.Addr.Is4() {
		return u.Attrs().MTU - ipv4Overhead
	}
	return u.Attrs().MTU - ipv6Overhead
}

// FindUnderlay looks at an interface. Among equally good addresses it keeps the one that other hosts know, if any.
func FindUnderlay(name string, spec fabric.Tunnel, known netip.Addr) (Underlay, *portbind.Fault) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return Underlay{}, unusable("name the interface that has the host's address: `ip -br address` lists them", "cannot tunnel over %s, as there is no such interface", name)
	}
	if link.Attrs().EncapType == "loopback" || link.Type() == "dummy" {
		return Underlay{}, unusable("name the interface that leads to the other hosts", "cannot tunnel over %s, which carries no packets", name)
	}
	family, wanted := netlink.FAMILY_ALL, "address"
	if spec.IPv6 {
		family, wanted = netlink.FAMILY_V6, "IPv6 address"
	}
	addresses, err := netlink.AddrList(link, family)
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		addresses, err = netlink.AddrList(link, family)
	}
	if err != nil {
		return Underlay{}, unusable("see whether `ip address` can", "cannot read the addresses of %s: %v", name, err)
	}
	addr := chooseAddress(addresses, known)
	if !addr.IsValid() {
		return Underlay{}, unusable("give it one, or name the bridge, bond or VLAN that has it", "cannot tunnel over %s, which has no lasting global %s", name, wanted)
	}
	return Underlay{Link: link, Addr: addr}, nil
}

func unusable(remedy, format string, args ...any) *portbind.Fault {
	return &portbind.Fault{Severity: portbind.Unusable, Detail: fmt.Sprintf(format, args...), Remedy: remedy}
}

func addrOf(ip []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip) // which is not valid if there is none
	return addr.Unmap()
}

// chooseAddress returns the zero value if none will do.
func chooseAddress(addresses []netlink.Addr, known netip.Addr) netip.Addr {
	// IFA_F_SECONDARY is also IPv6's flag for a temporary address.
	const unfit = unix.IFA_F_SECONDARY | unix.IFA_F_TENTATIVE | unix.IFA_F_DADFAILED
	addresses = slices.DeleteFunc(slices.Clone(addresses), func(a netlink.Addr) bool {
		return a.Flags&unfit != 0 || a.Scope >= unix.RT_SCOPE_LINK || !a.IP.IsGlobalUnicast()
	})
	if len(addresses) == 0 {
		return netip.Addr{}
	}
	// Each drawback outweighs all that follow it.
	cost := func(a netlink.Addr) (sum int) {
		ones, bits := a.Mask.Size()
		isDeprecated := a.Flags&unix.IFA_F_DEPRECATED != 0
		mayFloat := ones == bits // which is how keepalived and kube-vip add theirs
		for _, drawback := range []bool{addrOf(a.IP).Is6(), isDeprecated, mayFloat, addrOf(a.IP) != known} {
			sum *= 2
			if drawback {
				sum++
			}
		}
		return sum
	}
	return addrOf(slices.MinFunc(addresses, func(a, b netlink.Addr) int { return cmp.Compare(cost(a), cost(b)) }).IP)
}

// JudgeGuest says what is wrong with a guest's port that has more than the tunnel over an underlay leaves.
func (u Underlay) JudgeGuest(name string, mtu int) []portbind.Fault {
	room, attrs := u.GuestMTU(), u.Attrs()
	if mtu <= room {
		return nil
	}
	return []portbind.Fault{{
		Severity: portbind.Harmful,
		Detail:   fmt.Sprintf("the guest at %s has MTU %d, and the tunnel over %s leaves %d", name, mtu, attrs.Name, room),
		Remedy:   fmt.Sprintf("give the guest and its port %d, or the whole underlay %d", room, attrs.MTU+mtu-room),
	}}
}
