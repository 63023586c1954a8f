package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

const (
	writeSize = 128 << 10
	// smallPayload makes a 60-byte frame, the shortest that Ethernet has.
	smallPayload = 18
	batchSize    = 64
)

// route is the two guests of a chain.
type route struct {
	from, to nspace.Name
	addr     netip.Addr
}

// roundTrip returns the median time of pings sent one after another, in seconds.
func (r route) roundTrip(ctx context.Context, duration time.Duration) (float64, error) {
	pinger, err := probe.NewPinger(ctx, r.from, r.addr)
	if err != nil {
		return 0, err
	}
	defer pinger.Close()
	var times []float64
	for end := time.Now().Add(duration / 4); len(times) == 0 || time.Now().Before(end); {
		sent := time.Now()
		if err := pinger.Ping(ctx); err != nil {
			return 0, err
		}
		times = append(times, time.Since(sent).Seconds())
	}
	return median(times), nil
}

// throughput returns the bits per second that one TCP connection delivers.
func (r route) throughput(ctx context.Context, duration time.Duration) (float64, error) {
	var listener *net.TCPListener
	err := r.to.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.addr, 0)))
		return err
	})
	if err != nil {
		return 0, err
	}
	defer listener.Close()
	sender, err := probe.Dial(ctx, r.from, "tcp4", listener.Addr().String())
	if err != nil {
		return 0, err
	}
	receiver, err := listener.Accept()
	if err != nil {
		return 0, errors.Join(err, sender.Close())
	}
	defer receiver.Close()
	out, in := make([]byte, writeSize), make([]byte, writeSize)
	bytes, err := rate(duration, sender, receiver, func() (int, error) { return sender.Write(out) }, func() (int, error) { return receiver.Read(in) })
	return 8 * bytes, err
}

func (r route) listenUDP() (receiver *net.UDPConn, err error) {
	err = r.to.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.addr, 0)))
		return err
	})
	return receiver, err
}

// packetRate returns the 60-byte frames per second that reach a UDP socket from a sender at full tilt.
func (r route) packetRate(ctx context.Context, duration time.Duration) (float64, error) {
	receiver, err := r.listenUDP()
	if err != nil {
		return 0, err
	}
	defer receiver.Close()
	sender, err := probe.Dial(ctx, r.from, "udp4", receiver.LocalAddr().String())
	if err != nil {
		return 0, err
	}
	batch := func() []ipv4.Message {
		messages := make([]ipv4.Message, batchSize)
		for i := range messages {
			messages[i].Buffers = [][]byte{make([]byte, smallPayload)}
		}
		return messages
	}
	out, in := batch(), batch()
	writer, reader := ipv4.NewPacketConn(sender.(*net.UDPConn)), ipv4.NewPacketConn(receiver)
	return rate(duration, sender, receiver, func() (int, error) { return writer.WriteBatch(out, 0) }, func() (int, error) { return reader.ReadBatch(in, 0) })
}

// rate sends for as long as it receives, and returns what arrived per second. It closes the sender.
func rate(duration time.Duration, sender, receiver net.Conn, send, receive func() (int, error)) (float64, error) {
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for err := error(nil); err == nil; {
			_, err = send()
		}
	}()
	// The last receive may run past the duration, as a slow forwarder's first segment may take longer than that.
	total, began := 0, time.Now()
	err := receiver.SetReadDeadline(began.Add(duration + firstFrameWait))
	for err == nil && (total == 0 || time.Since(began) < duration) {
		var n int
		n, err = receive()
		total += max(n, 0)
	}
	elapsed := time.Since(began)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("nothing arrived for %s", firstFrameWait)
	}
	err = errors.Join(err, sender.Close())
	<-stopped
	return float64(total) / elapsed.Seconds(), err
}
