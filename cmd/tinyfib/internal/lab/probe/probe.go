// Package probe checks from inside network namespaces that one guest reaches another. Ping alone
// proves little, as it works where a missing checksum or an oversized segment stops TCP, so there are
// TCP and UDP probes whose payloads are checked, as is the name of who answered.
//
// A probe gives up after a few seconds. If its context has a later deadline it waits until then, but sends no more
// often, so that a slow machine passes and a network that loses packets does not.
package probe

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

const (
	// datagramTries allows for a datagram lost while neighbour discovery or a rollout is under way.
	datagramTries = 3
	datagramWait  = time.Second
	streamTimeout = 10 * time.Second
)

// Responder echoes TCP and UDP in a namespace, with its name in front.
type Responder struct {
	name     string
	listener net.Listener
	socket   net.PacketConn
	// hangUp ends the connections that are still open.
	hangUp context.CancelFunc
}

// Respond starts a responder on free ports of all addresses.
func Respond(ctx context.Context, ns nspace.Name) (*Responder, error) {
	r := &Responder{name: string(ns)}
	err := ns.Do(func() (err error) {
		var config net.ListenConfig
		r.listener, err = config.Listen(ctx, "tcp", ":0")
		if err != nil {
			return err
		}
		r.socket, err = config.ListenPacket(ctx, "udp", ":0")
		if err != nil {
			return errors.Join(err, r.listener.Close())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	ctx, r.hangUp = context.WithCancel(ctx)
	go r.echoStreams(ctx)
	go r.echoDatagrams()
	return r, nil
}

// Close stops the responder.
func (r *Responder) Close() error {
	r.hangUp()
	return errors.Join(r.listener.Close(), r.socket.Close())
}

// What goes wrong in a responder shows at the prober.

func (r *Responder) echoStreams(ctx context.Context) {
	for {
		conn, err := r.listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			defer closeOnCancel(ctx, conn)()
			_, _ = io.Copy(conn, io.MultiReader(bytes.NewReader([]byte(r.name)), conn))
		}()
	}
}

func (r *Responder) echoDatagrams() {
	buffer := append([]byte(r.name), make([]byte, 1<<16)...)
	for {
		n, from, err := r.socket.ReadFrom(buffer[len(r.name):])
		if err != nil {
			return
		}
		_, _ = r.socket.WriteTo(buffer[:len(r.name)+n], from)
	}
}

// Dial opens a socket in a namespace. The address must be numeric.
func Dial(ctx context.Context, from nspace.Name, network, address string) (conn net.Conn, err error) {
	err = from.Do(func() (err error) {
		conn, err = (&net.Dialer{Deadline: deadline(ctx, datagramTries*datagramWait)}).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

func deadline(ctx context.Context, usual time.Duration) time.Time {
	if given, _ := ctx.Deadline(); time.Until(given) > usual {
		return given
	}
	return time.Now().Add(usual)
}

// closeOnCancel leaves deadlines to the socket, whose error names its ports.
func closeOnCancel(ctx context.Context, conn net.Conn) (stop func() bool) {
	return context.AfterFunc(ctx, func() {
		if errors.Is(ctx.Err(), context.Canceled) {
			_ = conn.Close() // its user gets an error
		}
	})
}

func atPortOf(addr netip.Addr, listening net.Addr) string {
	return netip.AddrPortFrom(addr, netip.MustParseAddrPort(listening.String()).Port()).String()
}

func randomBytes(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.Read(payload) // never fails
	return payload
}

// TCP sends size bytes to the responder at one of its addresses, and checks that they come back.
func (r *Responder) TCP(ctx context.Context, from nspace.Name, at netip.Addr, size int) error {
	conn, err := Dial(ctx, from, "tcp", atPortOf(at, r.listener.Addr()))
	if err != nil {
		return err
	}
	defer conn.Close()
	defer closeOnCancel(ctx, conn)()
	if err := conn.SetDeadline(deadline(ctx, streamTimeout)); err != nil {
		return err
	}
	want := append([]byte(r.name), randomBytes(size)...)
	go conn.Write(want[len(r.name):]) //nolint:errcheck // the read fails too
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	if !bytes.Equal(got, want) {
		return errors.New("the bytes came back changed, or from someone else")
	}
	return nil
}

// UDP does the same with one datagram.
func (r *Responder) UDP(ctx context.Context, from nspace.Name, at netip.Addr, size int) error {
	conn, err := Dial(ctx, from, "udp", atPortOf(at, r.socket.LocalAddr()))
	if err != nil {
		return err
	}
	defer conn.Close()
	want := append([]byte(r.name), randomBytes(size)...)
	defer closeOnCancel(ctx, conn)()
	return exchange(ctx, conn, datagramTries, want[len(r.name):], func(got []byte) bool { return bytes.Equal(got, want) })
}

// Pinger sends ICMP echo requests to one address.
type Pinger struct {
	net.Conn
	request, reply icmp.Type
}

// NewPinger opens a raw socket in a namespace.
func NewPinger(ctx context.Context, from nspace.Name, to netip.Addr) (*Pinger, error) {
	p, network := &Pinger{request: ipv4.ICMPTypeEcho, reply: ipv4.ICMPTypeEchoReply}, "ip4:1"
	if to.Is6() {
		p, network = &Pinger{request: ipv6.ICMPTypeEchoRequest, reply: ipv6.ICMPTypeEchoReply}, "ip6:58"
	}
	var err error
	p.Conn, err = Dial(ctx, from, network, to.String())
	return p, err
}

// Ping waits for a reply, and asks again if that takes long.
func (p *Pinger) Ping(ctx context.Context) error { return p.ping(ctx, datagramTries) }

// PingOnce waits for the reply to one request.
func (p *Pinger) PingOnce(ctx context.Context) error { return p.ping(ctx, 1) }

func (p *Pinger) ping(ctx context.Context, tries int) error {
	echo := &icmp.Echo{ID: 1, Seq: 1, Data: randomBytes(56)}
	request, err := (&icmp.Message{Type: p.request, Body: echo}).Marshal(nil)
	if err != nil {
		return err
	}
	return exchange(ctx, p, tries, request, func(got []byte) bool {
		// An IPv4 socket also hands over the IP header.
		reply, err := icmp.ParseMessage(p.reply.Protocol(), got[max(0, len(got)-len(request)):])
		return err == nil && reply.Type == p.reply && bytes.HasSuffix(got, echo.Data)
	})
}

// Ping checks that an address answers.
func Ping(ctx context.Context, from nspace.Name, to netip.Addr) error {
	pinger, err := NewPinger(ctx, from, to)
	if err != nil {
		return err
	}
	defer pinger.Close()
	defer closeOnCancel(ctx, pinger)()
	return pinger.Ping(ctx)
}

func exchange(ctx context.Context, conn net.Conn, tries int, request []byte, isReply func([]byte) bool) (err error) {
	buffer := make([]byte, len(request)+512)
	for try := 1; try <= tries; try++ {
		until := time.Now().Add(datagramWait)
		if try == tries {
			until = deadline(ctx, datagramWait)
		}
		if err := conn.SetDeadline(until); err != nil {
			return err
		}
		var n int
		for _, err = conn.Write(request); err == nil; {
			n, err = conn.Read(buffer)
			if err == nil && isReply(buffer[:n]) {
				return nil
			}
		}
	}
	return fmt.Errorf("no reply to %d tries: %w", tries, err)
}
