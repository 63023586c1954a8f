package probe

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const firstAnswerInterval = time.Millisecond

// FirstAnswer has a guest ping an IPv4 address every millisecond, until that answers or ctx ends. The channel gets
// the time of the answer. The guest sends an ARP request with each ping, as its kernel would ask only once a
// second. The peer is left as it is, so its own wait for an ARP reply counts.
func FirstAnswer(ctx context.Context, from nspace.Name, device string, guest frames.Party, to netip.Addr) (<-chan time.Time, error) {
	pinger, err := NewPinger(ctx, from, to)
	if err != nil {
		return nil, err
	}
	echo, err := (&icmp.Message{Type: pinger.request, Body: &icmp.Echo{ID: 1, Seq: 1}}).Marshal(nil)
	if err != nil {
		return nil, errors.Join(err, pinger.Close())
	}
	var socket int
	var link *net.Interface
	err = from.Do(func() (err error) {
		link, err = net.InterfaceByName(device)
		if err != nil {
			return err
		}
		socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		return err
	})
	if err != nil {
		return nil, errors.Join(err, pinger.Close())
	}

	ctx, stop := context.WithCancel(ctx)
	go func() {
		defer pinger.Close()
		defer unix.Close(socket) //nolint:errcheck // nothing is buffered
		request := frames.AddressRequest(guest, to)
		for ticks := time.Tick(firstAnswerInterval); ctx.Err() == nil; <-ticks {
			// What cannot be sent shows as a later answer, or as none.
			_ = unix.Sendto(socket, request, 0, &unix.SockaddrLinklayer{Ifindex: link.Index})
			_, _ = pinger.Write(echo)
		}
	}()
	answered := make(chan time.Time, 1)
	go func() {
		defer stop()
		if pinger.awaitReply(ctx) {
			answered <- time.Now()
		}
	}()
	return answered, nil
}

// awaitReply reports whether an IPv4 echo reply has come before ctx ended. The socket must be closed then.
func (p *Pinger) awaitReply(ctx context.Context) bool {
	const echoLength = 8
	packet := make([]byte, 512)
	for ctx.Err() == nil {
		n, err := p.Read(packet)
		if err != nil || n < echoLength {
			continue // such as the kernel's own report that the peer is unreachable
		}
		reply, err := icmp.ParseMessage(p.reply.Protocol(), packet[n-echoLength:n])
		if err == nil && reply.Type == p.reply {
			return true
		}
	}
	return false
}
