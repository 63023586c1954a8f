// Package netdev creates, tunes and examines interfaces, in the network namespace of the calling thread.
package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// End is one end of a veth pair.
type End struct {
	Name string
	// Namespace is nil for the thread's own, where the first end always is.
	Namespace *netns.NsHandle
	// MAC is nil for a random one.
	MAC net.HardwareAddr
}

// AddVeth creates a pair with each end in its place from the start: moving one later is slow, and a
// crash in between would leave it behind.
func AddVeth(a, b End, mtu int) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.HardwareAddr, veth.MTU = a.Name, a.MAC, mtu
	veth.PeerName, veth.PeerHardwareAddr = b.Name, b.MAC
	if b.Namespace != nil {
		veth.PeerNamespace = netlink.NsFd(*b.Namespace)
	}
	err := netlink.LinkAdd(veth)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return errors.New("this kernel has no veth interfaces: run `modprobe veth`, or use a kernel with CONFIG_VETH")
	}
	if err != nil {
		return fmt.Errorf("create the veth pair %s and %s: %w", a.Name, b.Name, err)
	}
	return nil
}

// EnsureInnerVeth returns a pair that has both ends here, is up, sends finished frames, and keeps them
// from the namespace's own stack. It creates the pair, or completes one that was left half made.
func EnsureInnerVeth(names [2]string, mtu int) (ends [2]netlink.Link, err error) {
	if _, err := netlink.LinkByName(names[0]); errors.As(err, &netlink.LinkNotFoundError{}) {
		if err := AddVeth(End{Name: names[0]}, End{Name: names[1]}, mtu); err != nil {
			return ends, err
		}
	}
	for i, name := range names {
		ends[i], err = netlink.LinkByName(name)
		if err != nil {
			return ends, err
		}
		if ends[i].Attrs().MTU != mtu {
			err = netlink.LinkSetMTU(ends[i], mtu)
		}
		if ends[i].Attrs().Flags&net.FlagUp == 0 {
			err = errors.Join(err, Isolate(name), DisableOffloads(name), netlink.LinkSetUp(ends[i]))
		}
		if err != nil {
			return ends, err
		}
	}
	return ends, nil
}

// isolation has the values of the sysctls that isolate an interface.
var isolation = map[string]string{"ipv6/conf/%s/disable_ipv6": "1", "ipv4/conf/%s/arp_ignore": "8", "ipv4/conf/%s/rp_filter": "1"}

// Isolate keeps the namespace's own IP stack from talking on an interface without addresses, and from
// answering or accepting what arrives there.
func Isolate(name string) (err error) {
	for path, value := range isolation {
		err = errors.Join(err, nspace.Sysctl(fmt.Sprintf(path, name), value))
	}
	return err
}

// Rejoin gives the sysctls of an interface that is as [Isolate] left it the values of a new interface.
func Rejoin(name string) (err error) {
	read := func(path, name string) string {
		value, _ := os.ReadFile("/proc/sys/net/" + fmt.Sprintf(path, name)) // the kernel may lack IPv6
		return strings.TrimSpace(string(value))
	}
	for path, isolated := range isolation {
		if value := read(path, name); value != "" && value != isolated {
			return nil
		}
	}
	for path := range isolation {
		err = errors.Join(err, nspace.Sysctl(fmt.Sprintf(path, name), read(path, "default")))
	}
	return err
}

// DisableOffloads makes an interface send finished frames, with checksums and tags in place and no
// longer than the MTU. XDP and userspace Open vSwitch can forward no others.
func DisableOffloads(name string) error {
	return setFeatures(name, map[string]bool{"tx-checksum-ip-generic": false, "tx-checksum-sctp": false, "tx-vlan-hw-insert": false, "tx-vlan-stag-hw-insert": false})
}

// KeepTagsInFrames turns an interface's VLAN offloads off, as XDP cannot see a tag that is kept beside its frame.
func KeepTagsInFrames(name string) error {
	return setFeatures(name, map[string]bool{"rx-vlan-hw-parse": false, "tx-vlan-hw-insert": false})
}

// AcceptXDP lets a veth receive what XDP redirects into its peer even while it has no program of its
// own. That takes GRO, which is then kept from merging frames beyond the MTU. The interface
// must be up, or the driver does not tell its peer.
func AcceptXDP(link netlink.Link) error {
	return errors.Join(netlink.LinkSetGROMaxSize(link, 1), setFeatures(link.Attrs().Name, map[string]bool{"rx-gro": true}))
}

func setFeatures(name string, features map[string]bool) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	if err := tool.Change(name, features); err != nil {
		return fmt.Errorf("set the offloads of %s: %w", name, err)
	}
	return nil
}

// NetworkOrder returns an EtherType as packet sockets take it.
func NetworkOrder(protocol uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol))
}

// TwinType is the EtherType of the copies of an agent's LLDP probes, which filters must let pass as they do LLDP. It is
// the second that IEEE 802 sets aside for local use.
const TwinType = 0x88b6

// TwinDestination is where those go. It is package flow's ProbeGroup.
var TwinDestination = [6]byte{0x03, 0x74, 0x66, 0, 0, 0x01}
