package wires

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// virtioHeader comes before each frame, and says what is left to do to it.
	virtioHeader = 10
	typeOffset   = 12
	header       = 14
	tagSize      = 4
	longestFrame = 1<<16 + header + tagSize
)

// tap is the hardware behind one port.
type tap struct {
	file *os.File
	far  *tap

	// The rest is a NIC's. The mutex of [hardware] guards up and cut.
	up, cut               bool
	carrier, consumesLLDP atomic.Bool
	mtu                   atomic.Int64
	tooLong               atomic.Uint64
}

func openTap(port Port, offloads bool) (*tap, error) {
	request, err := unix.NewIfreq(port.Name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_TUN_EXCL)
	t := &tap{}
	err = port.Netns.Do(func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		if err == nil && offloads {
			err = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6|unix.TUN_F_TSO_ECN)
		}
		if err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		t.file = os.NewFile(uintptr(fd), port.Name)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("create the tap %s in %s: %w", port.Name, port.Netns, err)
	}
	return t, nil
}

// negotiate gives both ends of a cable a carrier, or takes it away.
func (t *tap) negotiate() error {
	carrier := t.up && t.far.up && !t.cut && !t.far.cut
	return errors.Join(t.setCarrier(carrier), t.far.setCarrier(carrier))
}

func (t *tap) setCarrier(carrier bool) error {
	t.carrier.Store(carrier)
	conn, err := t.file.SyscallConn()
	if err != nil {
		return err
	}
	value := 0
	if carrier {
		value = 1
	}
	var failure error
	err = conn.Control(func(fd uintptr) { failure = unix.IoctlSetPointerInt(int(fd), unix.TUNSETCARRIER, value) })
	return errors.Join(err, failure)
}

// transmit takes what the port sends to the far one, until the port is deleted.
func (t *tap) transmit(cable bool) {
	buffer := make([]byte, virtioHeader+longestFrame)
	for {
		n, err := t.file.Read(buffer)
		if err != nil {
			return
		}
		n = min(n, len(buffer)) // a tap gives the whole length of a frame that it has cut short
		if n >= virtioHeader+header && (!cable || t.crosses(buffer[virtioHeader:n])) {
			_, _ = t.far.file.Write(buffer[:n]) // a port that is down loses it
		}
	}
}

// crosses reports whether a frame reaches the node at the cable's far end.
func (t *tap) crosses(frame []byte) bool {
	etherType, payload := binary.BigEndian.Uint16(frame[typeOffset:]), int64(len(frame)-header)
	if etherType == unix.ETH_P_8021Q {
		payload -= tagSize
	}
	if !t.carrier.Load() {
		return false
	}
	if payload > t.mtu.Load() {
		t.tooLong.Add(1)
		return false
	}
	consumed := etherType == unix.ETH_P_LLDP && t.far.consumesLLDP.Load()
	return payload <= t.far.mtu.Load() && !consumed
}
