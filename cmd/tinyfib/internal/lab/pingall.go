package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const (
	// streamSize takes several full segments, which is what offloads act on.
	streamSize   = 32 << 10
	datagramSize = 1000
	// concurrentProbes keeps a lab with many dead pairs from taking minutes.
	concurrentProbes = 32
	// firstEphemeralPort stands in for the source port of a connection that never opened.
	firstEphemeralPort = 32768
)

// Reachability is the result of [Lab.PingAll].
type Reachability struct {
	// Pairs counts ordered pairs of endpoints that share a network.
	Pairs int `json:"pairs"`
	// Checks counts, for IPv4 and IPv6, the pairs that share a subnet, and those that passed.
	IPv4     Checks    `json:"ipv4"`
	IPv6     Checks    `json:"ipv6"`
	Failures []Failure `json:"failures"`
}

// Checks counts the pairs of one address family.
type Checks struct {
	Tried  int `json:"tried"`
	Passed int `json:"passed"`
}

// Failure is the first probe that failed for a pair.
type Failure struct {
	Src     string     `json:"src"`
	Dst     string     `json:"dst"`
	Address netip.Addr `json:"address"`
	// Probe is "ping", "udp" or "tcp".
	Probe string `json:"probe"`
	// Error ends with the decision of the network's policy, if that denies the probe or its reply.
	Error string `json:"error"`
}

// PingAll has every endpoint ping each other one of its network, and send it checked UDP and TCP
// payloads, over both address families. Each probe waits that long for its answer.
func (l *Lab) PingAll(ctx context.Context, wait time.Duration) (Reachability, error) {
	result := Reachability{Failures: []Failure{}}
	f, err := l.Fabric()
	if err := cmp.Or(needRoot(), err); err != nil {
		return result, err
	}
	var group errgroup.Group
	group.SetLimit(concurrentProbes)
	var mu sync.Mutex
	for j, dst := range f.Endpoints {
		responder, err := probe.Respond(ctx, l.Endpoints[j].Netns)
		if err != nil {
			_ = group.Wait() // the probes return no errors
			return result, err
		}
		defer responder.Close()
		for i, src := range f.Endpoints {
			if i == j || src.Network != dst.Network || ctx.Err() != nil {
				continue
			}
			result.Pairs++
			for checks, ipv6 := range map[*Checks]bool{&result.IPv4: false, &result.IPv6: true} {
				addr, ok := onLink(src, dst, ipv6)
				if !ok {
					continue
				}
				checks.Tried++
				group.Go(func() error {
					name, err := probeAll(ctx, l.Endpoints[i], responder, addr, wait)
					if err != nil {
						err = l.blamePolicy(ctx, src, dst, addr, name, err)
					}
					mu.Lock()
					defer mu.Unlock()
					if err != nil {
						result.Failures = append(result.Failures, Failure{src.Name, dst.Name, addr, name, err.Error()})
					} else {
						checks.Passed++
					}
					return nil
				})
			}
		}
	}
	err = cmp.Or(group.Wait(), ctx.Err())
	slices.SortFunc(result.Failures, func(a, b Failure) int {
		return cmp.Or(cmp.Compare(a.Src, b.Src), cmp.Compare(a.Dst, b.Dst), a.Address.Compare(b.Address))
	})
	return result, err
}

// probeAll returns the name and the error of the first probe that fails.
func probeAll(ctx context.Context, from Endpoint, to *probe.Responder, addr netip.Addr, wait time.Duration) (string, error) {
	for _, p := range []struct {
		name string
		run  func(context.Context) error
	}{
		{"ping", func(ctx context.Context) error { return probe.Ping(ctx, from.Netns, addr) }},
		{"udp", func(ctx context.Context) error { return to.UDP(ctx, from.Netns, addr, datagramSize) }},
		{"tcp", func(ctx context.Context) error { return to.TCP(ctx, from.Netns, addr, streamSize) }},
	} {
		waiting, cancel := context.WithTimeout(ctx, wait)
		err := p.run(waiting)
		cancel()
		if err != nil {
			return p.name, err
		}
	}
	return "", nil
}

// blamePolicy adds to a probe's error the decision that denies it or its reply, if there is one. It asks
// the planner, which may have been given another policy since the lab came up.
func (l *Lab) blamePolicy(ctx context.Context, src, dst fabric.Endpoint, addr netip.Addr, name string, failure error) error {
	back, _ := onLink(dst, src, addr.Is6())
	request := &api.TraceRequest{Src: src.Name, Dst: addr.String(), Protocol: name, SrcPort: firstEphemeralPort}
	reply := &api.TraceRequest{Src: dst.Name, Dst: back.String(), Protocol: name}
	if socket, ok := errors.AsType[*net.OpError](failure); ok {
		request.SrcPort, request.DstPort = cmp.Or(portOf(socket.Source), request.SrcPort), portOf(socket.Addr)
	}
	reply.SrcPort, reply.DstPort = request.DstPort, request.SrcPort
	switch name {
	case "ping":
		request.Protocol, reply.Protocol, reply.IcmpType = "icmp", "icmp", "echo-reply"
	case "tcp":
		reply.TcpFlags = "syn,ack"
	}
	client, err := rpc.Dial(l.Planner)
	if err != nil {
		return failure
	}
	for _, leg := range []*api.TraceRequest{request, reply} {
		trace, err := client.Trace(ctx, connect.NewRequest(leg))
		if err == nil && trace.Msg.GetPolicy().GetVerdict() == fabric.Deny.String() {
			return fmt.Errorf("%w; to what %s sends, %s", failure, leg.GetSrc(), plan.ExplainDecision(trace.Msg.GetPolicy()))
		}
	}
	return failure
}

// portOf returns 0 for an address without a port.
func portOf(addr net.Addr) uint32 {
	switch addr := addr.(type) {
	case *net.TCPAddr:
		return uint32(addr.Port)
	case *net.UDPAddr:
		return uint32(addr.Port)
	}
	return 0
}

// onLink returns an address of dst that lies in a subnet of src, and the other way round.
func onLink(src, dst fabric.Endpoint, ipv6 bool) (netip.Addr, bool) {
	for _, to := range dst.Addresses {
		for _, from := range src.Addresses {
			if addr := to.Addr(); addr.Is6() == ipv6 && from.Contains(addr) && to.Contains(from.Addr()) && (addr.Is4() || !addr.IsLinkLocalUnicast()) {
				return addr, true
			}
		}
	}
	return netip.Addr{}, false
}
