// Package probe checks from inside network namespaces that one guest reaches another. Ping alone
// proves little, as it works where a missing checksum or an oversized segment stops TCP, so there are
// TCP and UDP probes whose payloads are checked, as is the name of who answered.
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

	"github.com/tinyfib/tinyfib/internal/nspace"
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
}

// Respond starts a responder on free ports of all addresses.
func Respond(ctx context.Context, ns nspace.Name) (*Responder, error) {
	r := &Responder{name: string(ns)}
	err := ns.Do(func() (err error) {
		var config net.ListenConfig
		if r.listener, err = config.Listen(ctx, "tcp", ":0"); err != nil {
			return err
		}
		if r.socket, err = config.ListenPacket(ctx, "udp", ":0"); err != nil {
			return errors.Join(err, r.listener.Close())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	go r.echoStreams()
	go r.echoDatagrams()
	return r, nil
}

// Close stops the responder.
func (r *Responder) Close() error { return errors.Join(r.listener.Close(), r.socket.Close()) }

// What goes wrong in a responder shows at the prober.

func (r *Responder) echoStreams() {
	for {
		conn, err := r.listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(streamTimeout))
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
		conn, err = (&net.Dialer{Timeout: datagramTries * datagramWait}).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

func randomBytes(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.Read(payload) // never fails
	return payload
}

// TCP sends size bytes to the responder at one of its addresses, and checks that they come back.
func (r *Responder) TCP(ctx context.Context, from nspace.Name, at netip.Addr, size int) error {
	conn, err := Dial(ctx, from, "tcp", netip.AddrPortFrom(at, r.listener.Addr().(*net.TCPAddr).AddrPort().Port()).String())
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(streamTimeout)); err != nil {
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
	conn, err := Dial(ctx, from, "udp", netip.AddrPortFrom(at, r.socket.LocalAddr().(*net.UDPAddr).AddrPort().Port()).String())
	if err != nil {
		return err
	}
	defer conn.Close()
	want := append([]byte(r.name), randomBytes(size)...)
	return exchange(conn, want[len(r.name):], func(got []byte) bool { return bytes.Equal(got, want) })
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

// Ping waits for the reply to one request.
func (p *Pinger) Ping() error {
	echo := &icmp.Echo{ID: 1, Seq: 1, Data: randomBytes(56)}
	request, err := (&icmp.Message{Type: p.request, Body: echo}).Marshal(nil)
	if err != nil {
		return err
	}
	return exchange(p, request, func(got []byte) bool {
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
	return pinger.Ping()
}

func exchange(conn net.Conn, request []byte, isReply func([]byte) bool) (err error) {
	buffer := make([]byte, len(request)+512)
	for range datagramTries {
		if err := conn.SetDeadline(time.Now().Add(datagramWait)); err != nil {
			return err
		}
		var n int
		for _, err = conn.Write(request); err == nil; {
			if n, err = conn.Read(buffer); err == nil && isReply(buffer[:n]) {
				return nil
			}
		}
	}
	return fmt.Errorf("no reply to %d tries: %w", datagramTries, err)
}
