package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/lab"
)

const (
	talkPort = 7000
	// talkInterval spaces the datagrams of all flows together, at a rate that userspace Open vSwitch
	// can carry on a small machine. The newest flow gets one of its own as often.
	talkInterval = time.Millisecond
	// replyTimeout is longer than an agent holds a frame.
	replyTimeout = 15 * time.Second
)

// talk is numbered datagrams between a lab's endpoints, over IPv4 and IPv6 in turn.
type talk struct {
	endpoints []lab.Endpoint
	sockets   []*net.UDPConn
	stop      func()

	mu      sync.Mutex
	streams []*stream
}

type stream struct {
	from, to int
	// copies counts, for each datagram that was sent, how often it arrived.
	copies []int
	// first is closed when the first datagram arrives.
	first chan struct{}
}

func startTalk(endpoints []lab.Endpoint) (*talk, error) {
	t := &talk{endpoints: endpoints, stop: func() {}}
	for i, endpoint := range endpoints {
		var socket *net.UDPConn
		err := endpoint.Netns.Do(func() (err error) {
			socket, err = net.ListenUDP("udp", &net.UDPAddr{Port: talkPort})
			return err
		})
		if err == nil {
			t.sockets = append(t.sockets, socket)
			err = growBuffer(socket)
		}
		if err != nil {
			t.close()
			return nil, err
		}
		go t.receive(i, socket)
	}
	stopping, stopped := make(chan struct{}), make(chan struct{})
	t.stop = sync.OnceFunc(func() {
		close(stopping)
		<-stopped
	})
	go func() {
		defer close(stopped)
		for turn, ticks := 0, time.Tick(talkInterval); ; turn++ {
			select {
			case <-stopping:
				return
			case <-ticks:
				t.send(func(streams int) int { return turn % streams })
				t.send(func(streams int) int { return streams - 1 })
			}
		}
	}()
	return t, nil
}

// growBuffer makes room for a burst of held frames, so that a loss is never the receiver's own.
func growBuffer(socket *net.UDPConn) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return errors.Join(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20) }), err)
}

func (t *talk) close() {
	t.stop()
	for _, socket := range t.sockets {
		_ = socket.Close() // only ends its receiver
	}
}

// send sends the next datagram of the stream that pick chooses. One that cannot be sent counts as lost.
func (t *talk) send(pick func(streams int) int) {
	t.mu.Lock()
	if len(t.streams) == 0 {
		t.mu.Unlock()
		return
	}
	index := pick(len(t.streams))
	s := t.streams[index]
	number := len(s.copies)
	s.copies = append(s.copies, 0)
	t.mu.Unlock()
	addr, _ := netip.ParseAddr(t.endpoints[s.to].IPv4)
	if ipv6, err := netip.ParseAddr(t.endpoints[s.to].IPv6); err == nil && (index/2%2 == 1 || !addr.IsValid()) {
		addr = ipv6
	}
	payload := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(index)), uint32(number))
	_, _ = t.sockets[s.from].WriteToUDPAddrPort(payload, netip.AddrPortFrom(addr, talkPort))
}

func (t *talk) receive(endpoint int, socket *net.UDPConn) {
	for payload := make([]byte, 8); ; {
		if _, err := socket.Read(payload); err != nil {
			return
		}
		index, number := int(binary.BigEndian.Uint32(payload)), int(binary.BigEndian.Uint32(payload[4:]))
		t.mu.Lock()
		if index < len(t.streams) && t.streams[index].to == endpoint && number < len(t.streams[index].copies) {
			s := t.streams[index]
			if s.copies[number]++; number == 0 && s.copies[0] == 1 {
				close(s.first)
			}
		}
		t.mu.Unlock()
	}
}

// begin starts a stream from a to b, and one back once its first datagram is there. It returns how long
// it took until that one's was, too.
func (t *talk) begin(ctx context.Context, a, b int) (time.Duration, bool) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	began := time.Now()
	for _, s := range []*stream{{from: a, to: b}, {from: b, to: a}} {
		s.first = make(chan struct{})
		t.mu.Lock()
		t.streams = append(t.streams, s)
		t.mu.Unlock()
		t.send(func(streams int) int { return streams - 1 })
		select {
		case <-s.first:
		case <-ctx.Done():
		}
	}
	return time.Since(began), ctx.Err() == nil
}

// finish stops sending, and counts once all has arrived or nothing more does.
func (t *talk) finish() (sent, lost, duplicated int) {
	t.stop()
	for tries := 0; tries == 0 || lost > 0 && tries < 20; tries++ {
		time.Sleep(250 * time.Millisecond)
		sent, lost, duplicated = 0, 0, 0
		t.mu.Lock()
		for _, s := range t.streams {
			for _, copies := range s.copies {
				sent, lost, duplicated = sent+1, lost+max(0, 1-copies), duplicated+max(0, copies-1)
			}
		}
		t.mu.Unlock()
	}
	return sent, lost, duplicated
}
