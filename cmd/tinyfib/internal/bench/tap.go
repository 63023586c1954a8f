package bench

import (
	"errors"
	"fmt"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// tap is a packet socket on a guest's interface.
type tap int

// What a tap receives.
const noFrames, allFrames = 0, unix.ETH_P_ALL

func openTap(guest nspace.Name, receives uint16) (t tap, err error) {
	err = guest.Do(func() error {
		link, err := net.InterfaceByName(lab.GuestInterface)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("open a packet socket: %w", err)
		}
		t = tap(fd)
		if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: netdev.NetworkOrder(receives), Ifindex: link.Index})); err != nil {
			return errors.Join(err, t.Close())
		}
		return nil
	})
	return t, err
}

func (t tap) Close() error { return unix.Close(int(t)) }

// message is the kernel's mmsghdr.
type message struct {
	header unix.Msghdr
	_      uint32
}

func messagesOf(frames [][]byte) []message {
	messages := make([]message, len(frames))
	for i, frame := range frames {
		vector := &unix.Iovec{Base: &frame[0]}
		vector.SetLen(len(frame))
		messages[i].header = unix.Msghdr{Iov: vector, Iovlen: 1}
	}
	return messages
}

// send returns how many of the messages left, which is fewer than all if the interface's queue is full.
func (t tap) send(messages []message) (int, error) {
	sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(t), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	switch errno {
	case 0:
		return int(sent), nil
	case unix.ENOBUFS, unix.EAGAIN, unix.EINTR:
		return 0, nil
	}
	return 0, fmt.Errorf("send frames: %w", errno)
}

// arrived counts the frames since it was last called. That includes those that the socket had no room for, so
// counting takes no reader, and next to no CPU time.
func (t tap) arrived() (int, error) {
	stats, err := unix.GetsockoptTpacketStats(int(t), unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0, err
	}
	return int(stats.Packets), nil
}

// receive returns the start of the next frame, or nil if none comes in time.
func (t tap) receive(timeout time.Duration) ([]byte, error) {
	frame := make([]byte, 128)
	for deadline := time.Now().Add(timeout); ; {
		n, _, err := unix.Recvfrom(int(t), frame, unix.MSG_DONTWAIT)
		switch {
		case err == nil:
			return frame[:n], nil
		case !errors.Is(err, unix.EAGAIN):
			return nil, err
		case time.Now().After(deadline):
			return nil, nil
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(t), Events: unix.POLLIN}}, 10) // the next read tells of any fault
	}
}
