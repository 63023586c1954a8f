package agent

import (
	"cmp"
	"encoding/binary"
	"errors"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// openHeld returns a socket that gets what the node hands to its agent from one source.
func openHeld(source fabric.MAC) (*os.File, error) {
	held, err := netlink.LinkByName(heldName)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), heldName)
	fromSource := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: 6},
		{Code: unix.BPF_JMP | unix.BPF_JEQ, K: uint32(source >> 32), Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 8},
		{Code: unix.BPF_JMP | unix.BPF_JEQ, K: uint32(source), Jf: 1},
		{Code: unix.BPF_RET, K: 1 << 16},
		{Code: unix.BPF_RET},
	}
	if err := errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(fromSource)), Filter: &fromSource[0]}),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, heldBytes),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 2*heldBytes),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: held.Attrs().Index, Protocol: netdev.NetworkOrder(unix.ETH_P_ALL)}),
	); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

// readHeld calls take with each frame, in a slice that it reuses, until the socket is closed.
func readHeld(socket *os.File, take func(frame []byte)) {
	for buffer := make([]byte, 1<<16); ; {
		n, err := socket.Read(buffer)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if err == nil { // else the interface went down, which the socket says once
			take(buffer[:n])
		}
	}
}

type outgoing struct {
	ifindex int
	frame   []byte
}

// sendFrames tries every frame, and returns the last error.
func sendFrames(all []outgoing) error {
	if len(all) == 0 {
		return nil
	}
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	for _, out := range all {
		err = cmp.Or(out.send(socket), err)
	}
	// Closing a packet socket waits for an RCU grace period, which would hold up the agent's report.
	go unix.Close(socket) //nolint:errcheck // all is sent
	return err
}

func (out outgoing) send(socket int) error {
	return unix.Sendto(socket, out.frame, 0, &unix.SockaddrLinklayer{Ifindex: out.ifindex, Protocol: binary.NativeEndian.Uint16(out.frame[12:])})
}
