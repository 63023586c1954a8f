package testenv

import (
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// Veth joins two namespaces by a pair that has the same name in both, and returns its index in the
// first. The far end sends finished frames, and takes those that XDP redirects.
func Veth(t testing.TB, near, far nspace.Name, name string) (index int) {
	t.Helper()
	handle, err := far.Open()
	Check(t, err)
	defer handle.Close()
	raise := func(then func(netlink.Link) error) error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return errors.Join(netlink.LinkSetUp(link), then(link))
	}
	Check(t, near.Do(func() error {
		return errors.Join(netdev.AddVeth(netdev.End{Name: name}, netdev.End{Name: name, Namespace: &handle}, 1500), raise(func(link netlink.Link) error {
			index = link.Attrs().Index
			return nil
		}))
	}))
	Check(t, far.Do(func() error {
		return raise(func(link netlink.Link) error {
			return errors.Join(netdev.DisableOffloads(name), netdev.AcceptXDP(link))
		})
	}))
	return index
}

// Tap sends frames out of an interface, and collects those that arrive on it.
type Tap struct {
	t  testing.TB
	fd int
}

// NewTap opens a tap that lasts as long as the test.
func NewTap(t testing.TB, ns nspace.Name, name string) *Tap {
	t.Helper()
	tap := &Tap{t: t}
	Check(t, ns.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		tap.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(
			unix.SetsockoptInt(tap.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptInt(tap.fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(tap.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
			unix.Bind(tap.fd, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index, Protocol: netdev.NetworkOrder(unix.ETH_P_ALL)}))
	}))
	t.Cleanup(func() { Check(t, unix.Close(tap.fd)) })
	return tap
}

// Send puts a frame on the wire.
func (tap *Tap) Send(frame []byte) {
	tap.t.Helper()
	_, err := unix.Write(tap.fd, frame)
	Check(tap.t, err)
}

// Take returns the frames that have arrived since the last call, as they were on the wire.
func (tap *Tap) Take() (frames [][]byte) {
	tap.t.Helper()
	buffer, control := make([]byte, 1<<16), make([]byte, 64)
	for {
		n, _, _, _, err := unix.Recvmsg(tap.fd, buffer, control, unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return frames
		}
		Check(tap.t, err)
		var aux unix.TpacketAuxdata
		_, err = binary.Decode(control[unix.CmsgLen(0):], binary.NativeEndian, &aux)
		Check(tap.t, err)
		frame := slices.Clone(buffer[:n])
		if aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			frame = slices.Insert(frame, 12, binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))...)
		}
		frames = append(frames, frame)
	}
}
