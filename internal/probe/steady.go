package probe

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/nspace"
)

// Way is where a stream goes.
type Way struct {
	From, To nspace.Name
	Addr     netip.Addr
}

// Steady is streams of numbered datagrams at a fixed rate, which do not wait for answers.
type Steady struct {
	streams []*steadyStream
	stop    context.CancelFunc
	sending sync.WaitGroup
}

type steadyStream struct {
	out  net.Conn
	in   *net.UDPConn
	sent atomic.Uint32

	mu sync.Mutex
	// copies counts how often each datagram has arrived.
	copies map[int]int
	last   time.Time
	gap    time.Duration
}

// StartSteady sends a datagram on each way at every interval, until [Steady.Close].
func StartSteady(ctx context.Context, ways []Way, interval time.Duration) (*Steady, error) {
	ctx, stop := context.WithCancel(ctx)
	s := &Steady{stop: stop}
	for _, way := range ways {
		stream, err := openStream(ctx, way)
		if err != nil {
			s.Close()
			return nil, err
		}
		s.streams = append(s.streams, stream)
		go stream.receive()
	}
	s.sending.Go(func() {
		// Real guests do not wait for the processors of all the fabric's agents. The thread ends with the goroutine.
		runtime.LockOSThread()
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0) // without it, gaps only grow
		for ctx.Err() == nil {
			began := time.Now()
			for _, stream := range s.streams {
				stream.send()
			}
			_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(max(interval-time.Since(began), interval/2)))), nil) // an early end does no harm
		}
	})
	return s, nil
}

func openStream(ctx context.Context, way Way) (*steadyStream, error) {
	s := &steadyStream{copies: map[int]int{}, last: time.Now()}
	err := way.To.Do(func() (err error) {
		s.in, err = net.ListenUDP("udp", &net.UDPAddr{})
		return err
	})
	if err != nil {
		return nil, err
	}
	raw, err := s.in.SyscallConn()
	if err == nil {
		// The kernel's time of arrival, and a large buffer, keep a slow receiver out of the figures.
		err = errors.Join(raw.Control(func(fd uintptr) {
			err = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1), unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20))
		}), err)
	}
	if err == nil {
		s.out, err = Dial(ctx, way.From, "udp", netip.AddrPortFrom(way.Addr, netip.MustParseAddrPort(s.in.LocalAddr().String()).Port()).String())
	}
	if err != nil {
		return nil, errors.Join(err, s.in.Close())
	}
	return s, nil
}

func (s *steadyStream) send() {
	_, _ = s.out.Write(binary.BigEndian.AppendUint32(nil, s.sent.Add(1)-1)) // it then counts as lost
}

func (s *steadyStream) receive() {
	payload, control := make([]byte, 4), make([]byte, unix.CmsgSpace(16))
	for {
		if _, _, _, _, err := s.in.ReadMsgUDPAddrPort(payload, control); err != nil {
			return
		}
		stamp := control[unix.CmsgLen(0):]
		at := time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
		s.mu.Lock()
		if number := binary.BigEndian.Uint32(payload); number < s.sent.Load() {
			s.copies[int(number)]++
			s.gap, s.last = max(s.gap, at.Sub(s.last)), at
		}
		s.mu.Unlock()
	}
}

// Gaps returns each stream's longest time between arrivals since the last call, and how long it has been silent now.
func (s *Steady) Gaps() (longest, silent []time.Duration) {
	for _, stream := range s.streams {
		stream.mu.Lock()
		longest, silent, stream.gap = append(longest, stream.gap), append(silent, time.Since(stream.last)), 0
		stream.mu.Unlock()
	}
	return longest, silent
}

// Tally is what became of datagrams.
type Tally struct{ Sent, Lost, Doubled int }

// Mark returns how many datagrams each stream has sent.
func (s *Steady) Mark() (sent []int) {
	for _, stream := range s.streams {
		sent = append(sent, int(stream.sent.Load()))
	}
	return sent
}

// Tally counts the datagrams between two marks. Those that are still on their way count as lost.
func (s *Steady) Tally(from, to []int) (t Tally) {
	for i, stream := range s.streams {
		stream.mu.Lock()
		for number := from[i]; number < to[i]; number++ {
			copies := stream.copies[number]
			t = Tally{t.Sent + 1, t.Lost + max(0, 1-copies), t.Doubled + max(0, copies-1)}
		}
		stream.mu.Unlock()
	}
	return t
}

// Close ends the streams.
func (s *Steady) Close() {
	s.stop()
	s.sending.Wait()
	for _, stream := range s.streams {
		_, _ = stream.in.Close(), stream.out.Close() // only ends its receiver
	}
}
