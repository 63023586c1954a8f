package probe

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// Way is where a stream goes.
type Way struct {
	From, To nspace.Name
	Addr     netip.Addr
}

// Stream is numbered datagrams, which do not wait for answers.
type Stream struct {
	out   net.Conn
	in    *net.UDPConn
	first chan struct{}

	mu sync.Mutex
	// copies counts, for each datagram that was sent, how often it has arrived.
	copies []int
	last   time.Time
	gap    time.Duration
}

// OpenStream sends nothing yet.
func OpenStream(ctx context.Context, way Way) (*Stream, error) {
	s := &Stream{first: make(chan struct{}), last: time.Now()}
	err := way.To.Do(func() (err error) {
		s.in, err = net.ListenUDP("udp", &net.UDPAddr{})
		return err
	})
	if err != nil {
		return nil, err
	}
	err = tuneReceiver(s.in)
	if err == nil {
		s.out, err = Dial(ctx, way.From, "udp", atPortOf(way.Addr, s.in.LocalAddr()))
	}
	if err != nil {
		return nil, errors.Join(err, s.in.Close())
	}
	go s.receive()
	return s, nil
}

// tuneReceiver keeps a slow receiver out of the figures, by the kernel's time of arrival and a large buffer.
func tuneReceiver(socket *net.UDPConn) (refused error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	err = raw.Control(func(fd uintptr) {
		refused = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1), unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20))
	})
	return errors.Join(err, refused)
}

// Send sends the next datagram. One that cannot be sent counts as lost.
func (s *Stream) Send() {
	s.mu.Lock()
	number := len(s.copies)
	s.copies = append(s.copies, 0)
	s.mu.Unlock()
	_, _ = s.out.Write(binary.BigEndian.AppendUint32(nil, uint32(number)))
}

// First is closed when the first datagram that was sent has arrived.
func (s *Stream) First() <-chan struct{} { return s.first }

func (s *Stream) receive() {
	payload, control := make([]byte, 4), make([]byte, unix.CmsgSpace(16))
	for {
		if _, _, _, _, err := s.in.ReadMsgUDPAddrPort(payload, control); err != nil {
			return
		}
		stamp := control[unix.CmsgLen(0):]
		at := time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
		s.mu.Lock()
		if number := int(binary.BigEndian.Uint32(payload)); number < len(s.copies) {
			s.gap, s.last = max(s.gap, at.Sub(s.last)), at
			s.copies[number]++
			if number == 0 && s.copies[0] == 1 {
				close(s.first)
			}
		}
		s.mu.Unlock()
	}
}

// Streams are counted together.
type Streams []*Stream

// Gaps returns each stream's longest time between arrivals since the last call, and how long it has been silent now.
func (all Streams) Gaps() (longest, silent []time.Duration) {
	for _, s := range all {
		s.mu.Lock()
		longest, silent, s.gap = append(longest, s.gap), append(silent, time.Since(s.last)), 0
		s.mu.Unlock()
	}
	return longest, silent
}

// Mark returns how many datagrams each stream has sent.
func (all Streams) Mark() (sent []int) {
	for _, s := range all {
		s.mu.Lock()
		sent = append(sent, len(s.copies))
		s.mu.Unlock()
	}
	return sent
}

// Tally is what became of datagrams.
type Tally struct{ Sent, Lost, Doubled int }

// Tally counts the datagrams between two marks. Those that are still on their way count as lost.
func (all Streams) Tally(from, to []int) (t Tally) {
	for i, s := range all {
		s.mu.Lock()
		for _, copies := range s.copies[from[i]:to[i]] {
			t = Tally{t.Sent + 1, t.Lost + max(0, 1-copies), t.Doubled + max(0, copies-1)}
		}
		s.mu.Unlock()
	}
	return t
}

// Close ends the streams.
func (all Streams) Close() {
	for _, s := range all {
		_, _ = s.in.Close(), s.out.Close() // only ends its receiver
	}
}
