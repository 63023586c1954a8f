package linkwatch

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// Tap is the interface on which a port's probes are sent and heard.
type Tap struct {
	Index int
	// Early is for an interface whose frames something takes before the kernel's protocols see them, as OVS's
	// kernel datapath does. It costs a run of the filter for every frame that arrives.
	Early bool
}

// Wire carries probes over Linux interfaces. Its methods may be called from any goroutine.
type Wire struct {
	receive func(fabric.Port, []byte)
	// filter picks the frames to receive, and groups are the addresses that a NIC must let in for them.
	filter []bpf.Instruction
	groups []fabric.MAC
	busy   sync.WaitGroup

	// mu guards sockets.
	mu      sync.Mutex
	sockets map[channel]*socket
}

type socket struct {
	Tap
	file   *os.File
	conn   syscall.RawConn
	closed atomic.Bool
}

// channel is a port, and the protocol that one of its sockets is bound to.
type channel struct {
	port     fabric.Port
	protocol uint16
}

// protocols returns those to listen for. Any of their sockets can send.
func (t Tap) protocols() []uint16 {
	if t.Early {
		return []uint16{unix.ETH_P_ALL}
	}
	return []uint16{EtherType, TwinEtherType}
}

// NewWire returns a wire with no ports. It calls receive from several goroutines, with a slice that it reuses.
func NewWire(receive func(port fabric.Port, frame []byte)) *Wire {
	return &Wire{receive: receive, filter: filter, groups: []fabric.MAC{Destination, flow.ProbeGroup}, sockets: map[channel]*socket{}}
}

// SetTaps replaces the ports. Those that have not changed keep their sockets. One that cannot be opened does not
// hold up the others, and is tried again by the next call.
func (w *Wire) SetTaps(taps map[fabric.Port]Tap) (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for at, s := range w.sockets {
		if taps[at.port] != s.Tap {
			delete(w.sockets, at)
			s.closed.Store(true)
			// Closing a packet socket waits for the kernel's readers, which takes tens of milliseconds.
			w.busy.Go(func() { _ = s.file.Close() })
		}
	}
	for port, tap := range taps {
		if failure := w.openLocked(port, tap); failure != nil {
			err = errors.Join(err, fmt.Errorf("listen for LLDP on port %d: %w", port, failure))
		}
	}
	return err
}

func (w *Wire) openLocked(port fabric.Port, tap Tap) error {
	for _, protocol := range tap.protocols() {
		if w.sockets[channel{port, protocol}] != nil {
			continue
		}
		s, err := w.open(tap, protocol)
		if err != nil {
			return err
		}
		w.sockets[channel{port, protocol}] = s
		w.busy.Go(func() { w.listen(port, s) })
	}
	return nil
}

// Close closes all ports, and returns once receive is no longer called.
func (w *Wire) Close() {
	_ = w.SetTaps(nil) // only opening can fail
	w.busy.Wait()
}

// Send puts a frame on a port, or loses it. It does not wait.
func (w *Wire) Send(port fabric.Port, frame []byte) {
	w.mu.Lock()
	s := cmp.Or(w.sockets[channel{port, EtherType}], w.sockets[channel{port, unix.ETH_P_ALL}])
	w.mu.Unlock()
	if s == nil {
		return
	}
	// A port that cannot send is reported by the neighbour that misses its probes.
	_ = s.conn.Control(func(fd uintptr) {
		// The first try may only collect the error that was left when the interface last went down.
		if _, errno := transfer(unix.SYS_WRITE, fd, frame); errno == unix.ENETDOWN {
			_, _ = transfer(unix.SYS_WRITE, fd, frame)
		}
	})
}

func (w *Wire) listen(port fabric.Port, s *socket) {
	buffer := make([]byte, maxFrame)
	var n int
	var errno unix.Errno
	read := func(fd uintptr) bool {
		n, errno = transfer(unix.SYS_READ, fd, buffer)
		return errno != unix.EAGAIN
	}
	for !s.closed.Load() {
		if err := s.conn.Read(read); err == nil && errno == 0 {
			w.receive(port, buffer[:n])
		} else if err != nil || errno != unix.ENETDOWN {
			// The interface going down is told once. Anything else may last, and must not be spun on.
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// transfer reads or writes a socket that never blocks. An ordinary system call would wake the runtime's monitor
// thread, which costs an idle process more than the frame does.
func transfer(call, fd uintptr, frame []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(frame))), uintptr(len(frame)))
	return int(n), errno
}

const maxFrame = 1514

// filter accepts untagged LLDP and twins that arrive. A tag that no interface claims leaves a frame marked for another host.
var filter = []bpf.Instruction{
	bpf.LoadAbsolute{Off: 12, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: TwinEtherType, SkipTrue: 5},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: EtherType, SkipTrue: 13},
	bpf.LoadAbsolute{Off: 0, Size: 4},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(Destination >> 16), SkipTrue: 11},
	bpf.LoadAbsolute{Off: 4, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(Destination & 0xffff), SkipTrue: 4, SkipFalse: 9},
	bpf.LoadAbsolute{Off: 0, Size: 4},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(flow.ProbeGroup >> 16), SkipTrue: 7},
	bpf.LoadAbsolute{Off: 4, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(flow.ProbeGroup & 0xffff), SkipTrue: 5},
	bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 3},
	bpf.LoadExtension{Num: bpf.ExtType},
	bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: unix.PACKET_MULTICAST, SkipTrue: 1},
	bpf.RetConstant{Val: maxFrame},
	bpf.RetConstant{Val: 0},
}

func (w *Wire) open(tap Tap, protocol uint16) (*socket, error) {
	// Index 0 would listen to the guests' ports too.
	if tap.Index <= 0 {
		return nil, errors.New("it has no interface")
	}
	raw, err := bpf.Assemble(w.filter)
	if err != nil {
		return nil, err
	}
	program := make([]unix.SockFilter, len(raw))
	for i, in := range raw {
		program[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	// With no protocol it hears nothing until it is bound, by when it has its filter.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	s := &socket{Tap: tap, file: os.NewFile(uintptr(fd), "lldp")}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
	if err == nil {
		err = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	}
	for i := 0; i < len(w.groups) && err == nil; i++ {
		group, address := unix.PacketMreq{Ifindex: int32(tap.Index), Type: unix.PACKET_MR_MULTICAST, Alen: 6}, w.groups[i].Octets()
		copy(group.Address[:], address[:])
		err = unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &group)
	}
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: tap.Index, Protocol: netdev.NetworkOrder(protocol)})
	}
	if err == nil {
		s.conn, err = s.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, s.file.Close())
	}
	return s, nil
}
