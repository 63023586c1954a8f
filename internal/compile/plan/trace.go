package plan

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
)

// The ports of a traced packet, where the user names none.
const (
	TracedSrcPort = 32768
	TracedDstPort = 9
)

// Visit is a hop of a trace, with its frames.
type Visit struct {
	verify.Hop
	// Shown is the hop within the trace.
	Shown *api.Hop
}

// Trace does as the source's kernel would: it asks for the destination's address, and sends a
// packet to the MAC of the answer. pipeline returns what a node holds. An error is the request's fault.
func (p *Plan) Trace(request *api.TraceRequest, pipeline func(fabric.NodeID) flow.Pipeline) (*api.TraceResponse, error) {
	trace, _, err := p.TraceVisits(request, level0.Status{}, pipeline)
	return trace, err
}

// TraceVisits is [Plan.Trace], and also returns each hop's frames. The status says who replies to a relayed request.
func (p *Plan) TraceVisits(request *api.TraceRequest, status level0.Status, pipeline func(fabric.NodeID) flow.Pipeline) (*api.TraceResponse, []Visit, error) {
	src, from, to, err := p.parties(request)
	if err != nil {
		return nil, nil, err
	}
	packet, err := tracedPacket(request, to.Addr.Is6())
	if err != nil {
		return nil, nil, err
	}
	t := &tracer{Fabric: p.Fabric, plugs: cabling.New(p.Fabric), endpoints: map[verify.Place]string{}}
	network := verify.NewNetwork(p.Fabric, t.plugs, func(node fabric.NodeID) []flow.Rule {
		held := pipeline(node)
		for _, port := range held.Ports {
			t.endpoints[verify.Place{Node: node, Port: port.Number}] = port.Endpoint
		}
		return held.Rules
	})
	start := verify.Place{Node: src.Node}
	for _, port := range p.Pipeline(src.Node, nil).Ports {
		if port.Endpoint == src.Name {
			start.Port = port.Number
		}
	}
	trace := &api.TraceResponse{Src: src.Name, SrcIp: from.Addr.String(), DstIp: to.Addr.String()}
	switch {
	case request.GetDstMac() != "":
		to.MAC, err = fabric.ParseMAC(request.GetDstMac())
		if err != nil {
			return nil, nil, err
		}
	case to.Addr.IsMulticast():
		to.MAC = frames.GroupMAC(to.Addr)
	default:
		asked := network.Send(start, frames.AddressRequest(from, to.Addr))
		trace.Question = t.visit(asked.Hops[0])
		guest := p.Level0().Replier(src.Network, to.Addr, status)
		to.MAC = 0
		for _, arrival := range asked.Arrivals {
			switch {
			case arrival.Place == start:
				to.MAC = frames.Src(arrival.Frame)
			case guest != nil && t.endpoints[arrival.Place] == guest.Name:
				to.MAC = guest.MAC
			}
		}
		if to.MAC == 0 {
			return trace, t.visits, nil
		}
	}
	walk := network.Send(start, packet(from, to))
	trace.Policy = p.decision(src.Network, walk.Hops[0].Matched)
	for _, hop := range walk.Hops {
		trace.Hops = append(trace.Hops, t.visit(hop))
	}
	for _, arrival := range walk.Arrivals {
		trace.Held = arrival.Port == flow.AgentPort
		if !trace.Held {
			trace.DeliveredTo = append(trace.DeliveredTo, t.endpoints[arrival.Place])
		}
	}
	trace.Reached = len(trace.DeliveredTo) > 0
	if dst, _ := p.endpoint(request.GetDst()); dst != nil {
		trace.Reached = slices.Contains(trace.DeliveredTo, dst.Name)
	}
	return trace, t.visits, nil
}

func (p *Plan) parties(request *api.TraceRequest) (src *fabric.Endpoint, from, to frames.Party, err error) {
	if max(request.GetSrcPort(), request.GetDstPort()) > math.MaxUint16 {
		return nil, from, to, errors.New("a port is at most 65535")
	}
	src, err = p.endpoint(request.GetSrc())
	if err != nil {
		return nil, from, to, err
	}
	to.Addr, err = netip.ParseAddr(request.GetDst())
	if err != nil {
		dst, err := p.endpoint(request.GetDst())
		if err != nil {
			return nil, from, to, err
		}
		_, srcHas4 := firstAddress(src, false)
		_, dstHas4 := firstAddress(dst, false)
		wants6 := request.GetIpv6() || asksForICMPv6(request)
		to.Addr, _ = firstAddress(dst, wants6 || !srcHas4 || !dstHas4)
	}
	to.Addr = to.Addr.WithZone("")
	to.Port = uint16(request.GetDstPort())
	addr, ok := firstAddress(src, to.Addr.Is6())
	if !ok {
		return nil, from, to, fmt.Errorf("%s has no IPv4 address to send from", src.Name)
	}
	return src, frames.Party{MAC: src.MAC, Addr: addr, Port: uint16(request.GetSrcPort())}, to, nil
}

// firstAddress falls back on the link-local address for IPv6.
func firstAddress(endpoint *fabric.Endpoint, ipv6 bool) (netip.Addr, bool) {
	for _, prefix := range endpoint.Addresses {
		if prefix.Addr().Is6() == ipv6 {
			return prefix.Addr(), true
		}
	}
	return endpoint.MAC.LinkLocal(), ipv6
}

// endpoint finds an endpoint by its name or its node's, or the one on a switch's first host.
func (p *Plan) endpoint(name string) (*fabric.Endpoint, error) {
	f := p.Fabric
	for i, endpoint := range f.Endpoints {
		if endpoint.Name == name || f.Nodes[endpoint.Node].Name == name {
			return &f.Endpoints[i], nil
		}
	}
	for _, link := range f.Links {
		for _, ends := range [][2]fabric.Node{{f.Nodes[link.A.Node], f.Nodes[link.B.Node]}, {f.Nodes[link.B.Node], f.Nodes[link.A.Node]}} {
			if ends[0].Name == name && ends[1].Role == fabric.Host {
				return p.endpoint(ends[1].Name)
			}
		}
	}
	if len(f.Endpoints) == 0 {
		return nil, errors.New("the fabric has no endpoints")
	}
	return nil, fmt.Errorf("%q is neither an endpoint nor a node that has one: endpoints have names such as %s", name, f.Endpoints[0].Name)
}

type tracer struct {
	*fabric.Fabric
	plugs     cabling.Index
	endpoints map[verify.Place]string
	visits    []Visit
}

var forwardsBy = map[fabric.Kind]string{
	fabric.Plain: "forwards by the MACs that it has learnt",
	fabric.VXLAN: "routes the tunnel's packet to the host of the label",
}

// visit records a hop, and returns it with names for its numbers.
func (t *tracer) visit(hop verify.Hop) *api.Hop {
	out := &api.Hop{Node: t.Nodes[hop.Node].Name, InPort: uint32(hop.Port), SrcMac: frames.Src(hop.Frame).String(), DstMac: frames.Dst(hop.Frame).String()}
	for _, rule := range hop.Matched {
		out.Rules = append(out.Rules, &api.Matched{Table: rule.Table.String(), Rule: rule.String()})
	}
	// No one installs the table that stands for a switch without an agent.
	if node := t.Nodes[hop.Node]; !node.HasAgent() {
		out.Rules = []*api.Matched{{Table: node.Kind.String(), Rule: forwardsBy[node.Kind]}}
	}
	for _, sent := range hop.Sent {
		var next string
		if sent.Port == flow.AgentPort {
			next = "the agent"
		}
		if plug := t.plugs.At(hop.Node, sent.Port); plug != nil {
			next = t.Nodes[plug.Far.Node].Name
		}
		out.Sent = append(out.Sent, &api.Sent{
			Port: uint32(sent.Port), To: cmp.Or(next, t.endpoints[verify.Place{Node: hop.Node, Port: sent.Port}]),
			SrcMac: frames.Src(sent.Frame).String(), DstMac: frames.Dst(sent.Frame).String(), Vid: uint32(frames.VID(sent.Frame)),
		})
	}
	if hop.Dropped != flow.NotDropped {
		out.Dropped, out.Explanation = hop.Dropped.String(), hop.Dropped.Explain()
	}
	t.visits = append(t.visits, Visit{Hop: hop, Shown: out})
	return out
}
