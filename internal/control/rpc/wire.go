package rpc

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// EncodePorts returns a pipeline's ports as an update has them.
func EncodePorts(ports []flow.Port) (wire []*api.Port) {
	for _, port := range ports {
		wire = append(wire, &api.Port{
			Number: uint32(port.Number), Interface: port.Interface, Endpoint: port.Endpoint, Asleep: port.Asleep,
			IfaceId: port.IfaceID, BroadcastLimit: port.BroadcastLimit, Link: uint32(port.Link), FarNode: port.FarNode, FarInterface: port.FarInterface,
			FarKind: uint32(port.FarKind), Vni: port.Tunnel.VNI, UdpPort: uint32(port.Tunnel.Port), Ipv6Underlay: port.Tunnel.IPv6,
		})
	}
	return wire
}

func isPortNumber(number uint32) bool { return number != 0 && number < 0xff00 }

func decodeMAC(wire uint64) fabric.MAC { return fabric.MAC(wire & (1<<48 - 1)) }

func decodePorts(wire []*api.Port) (ports []flow.Port, err error) {
	for _, port := range wire {
		if !isPortNumber(port.GetNumber()) || !fabric.ValidInterface(port.GetInterface()) {
			return nil, fmt.Errorf("port %d on interface %q is not valid", port.GetNumber(), port.GetInterface())
		}
		if port.GetFarKind() > uint32(fabric.VXLAN) {
			return nil, fmt.Errorf("interface %s leads to an unknown kind of switch, so upgrade this agent", port.GetInterface())
		}
		tunnel := fabric.Tunnel{VNI: port.GetVni(), Port: uint16(port.GetUdpPort()), IPv6: port.GetIpv6Underlay()}
		isUsable := tunnel.VNI != 0 && tunnel.VNI <= fabric.MaxVNI && tunnel.Port != 0
		if port.GetFarKind() == uint32(fabric.VXLAN) && !isUsable {
			return nil, fmt.Errorf("the tunnel over interface %s is not valid", port.GetInterface())
		}
		ports = append(ports, flow.Port{
			Number: fabric.Port(port.GetNumber()), Interface: port.GetInterface(), Endpoint: port.GetEndpoint(), Asleep: port.GetAsleep(),
			IfaceID: port.GetIfaceId(), BroadcastLimit: port.GetBroadcastLimit(), Link: flow.Link(port.GetLink()), FarNode: port.GetFarNode(), FarInterface: port.GetFarInterface(),
			FarKind: fabric.Kind(port.GetFarKind()), Tunnel: tunnel,
		})
	}
	return ports, nil
}

func encodeRule(id uint64, rule *flow.Rule) *api.Rule {
	wire := &api.Rule{
		Id: id, Table: uint32(rule.Table), Priority: uint32(rule.Priority), Counter: rule.Counter, NextHops: uint64(rule.NextHops),
		Match: make([]*api.Condition, len(rule.Match)), Actions: make([]*api.Action, len(rule.Actions)),
	}
	conditions, actions := make([]api.Condition, len(rule.Match)), make([]api.Action, len(rule.Actions))
	for i, cond := range rule.Match {
		c := &conditions[i]
		c.Field, c.ValueHigh, c.ValueLow, c.MaskHigh, c.MaskLow = uint32(cond.Field), cond.Value.Hi, cond.Value.Lo, cond.Mask.Hi, cond.Mask.Lo
		wire.Match[i], c.FirstPort, c.LastPort = c, uint32(cond.Range.First), uint32(cond.Range.Last)
	}
	for i, action := range rule.Actions {
		wire.Actions[i], actions[i].Op, actions[i].Arg = &actions[i], uint32(action.Op), action.Arg
	}
	return wire
}

// decodeRule caps numbers that are too large at values that do not validate.
func decodeRule(wire *api.Rule) flow.Rule {
	rule := flow.Rule{
		Table: flow.Table(min(wire.GetTable(), math.MaxUint8)), Priority: uint16(min(wire.GetPriority(), math.MaxUint16)),
		Counter: wire.GetCounter(), NextHops: flow.GroupID(decodeMAC(wire.GetNextHops())),
	}
	for _, cond := range wire.GetMatch() {
		rule.Match = append(rule.Match, flow.Cond{
			Field: flow.Field(min(cond.GetField(), math.MaxUint8)),
			Value: flow.Value{Hi: cond.GetValueHigh(), Lo: cond.GetValueLow()},
			Mask:  flow.Value{Hi: cond.GetMaskHigh(), Lo: cond.GetMaskLow()},
			Range: fabric.PortRange{First: uint16(cond.GetFirstPort()), Last: uint16(cond.GetLastPort())},
		})
	}
	for _, action := range wire.GetActions() {
		rule.Actions = append(rule.Actions, flow.Action{Op: flow.Op(min(action.GetOp(), math.MaxUint8)), Arg: action.GetArg()})
	}
	return rule
}

func encodePaths(id uint64, paths []flow.Path) *api.Paths {
	wire := &api.Paths{Id: id}
	for _, path := range paths {
		links := make([]uint32, len(path.Links))
		for i, link := range path.Links {
			links[i] = uint32(link)
		}
		wire.Paths = append(wire.Paths, &api.Path{Label: uint64(path.Label), Port: uint32(path.Port), Links: links, Departure: path.Departure})
	}
	return wire
}

func decodePaths(wire *api.Paths) (paths []flow.Path) {
	for _, path := range wire.GetPaths() {
		links := make([]flow.Link, len(path.GetLinks()))
		for i, link := range path.GetLinks() {
			links[i] = flow.Link(link)
		}
		paths = append(paths, flow.Path{Label: decodeMAC(path.GetLabel()), Port: fabric.Port(path.GetPort()), Links: links, Departure: path.GetDeparture()})
	}
	return paths
}

func encodeEndpoint(id uint64, e *flow.Endpoint) *api.LocalEndpoint {
	wire := &api.LocalEndpoint{
		Id: id, Port: uint32(e.Port), Network: e.Network, Mac: uint64(e.MAC), Source: uint64(e.Source),
		Addresses: encodeAddresses(e.Addresses), Virtual: encodeAddresses(e.Virtual), Snooped: e.Snooped, Next: uint32(e.Next),
	}
	for _, mac := range e.MACs {
		wire.Macs = append(wire.Macs, uint64(mac))
	}
	for _, prefix := range e.Open {
		wire.Open = append(wire.Open, prefix.Addr().AsSlice())
		wire.OpenBits = append(wire.OpenBits, uint32(prefix.Bits()))
	}
	return wire
}

func decodeEndpoint(wire *api.LocalEndpoint) (flow.Endpoint, error) {
	if !isPortNumber(wire.GetPort()) {
		return flow.Endpoint{}, fmt.Errorf("%d is not a port", wire.GetPort())
	}
	addresses, badAddress := decodeAddresses(wire.GetAddresses())
	virtual, badVirtual := decodeAddresses(wire.GetVirtual())
	open, badPrefix := decodePrefixes(wire.GetOpen(), wire.GetOpenBits())
	e := flow.Endpoint{
		Port: fabric.Port(wire.GetPort()), Network: wire.GetNetwork(), MAC: decodeMAC(wire.GetMac()), Source: decodeMAC(wire.GetSource()),
		Addresses: addresses, Virtual: virtual, Snooped: wire.GetSnooped(), Open: open, Next: flow.Table(wire.GetNext()),
	}
	for _, mac := range wire.GetMacs() {
		e.MACs = append(e.MACs, decodeMAC(mac))
	}
	return e, errors.Join(badAddress, badVirtual, badPrefix)
}

func decodePrefixes(wire [][]byte, bits []uint32) (prefixes []netip.Prefix, err error) {
	addrs, err := decodeAddresses(wire)
	if err != nil || len(addrs) != len(bits) {
		return nil, errors.Join(err, errors.New("the prefixes do not fit their lengths"))
	}
	for i, addr := range addrs {
		prefix, err := addr.Prefix(int(bits[i]))
		if err != nil {
			return nil, err
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

func decodeOwner(wire *api.Owner) (owner flow.Owner, err error) {
	owner = flow.Owner{Network: wire.GetNetwork(), Port: fabric.Port(wire.GetPort()), MAC: decodeMAC(wire.GetMac()), Alias: decodeMAC(wire.GetAlias())}
	if owner.MAC == 0 {
		owner.Addr, err = decodeAddress(wire.GetAddress())
	}
	return owner, err
}

func decodeAttachment(wire *api.Attachment) (attachment flow.Attachment, err error) {
	attachment = flow.Attachment{Via: flow.Link(wire.GetVia()), Link: flow.Link(wire.GetLink()), Node: wire.GetNode(), Interface: wire.GetInterface()}
	if len(wire.GetAddress()) > 0 {
		attachment.Addr, err = decodeAddress(wire.GetAddress())
	}
	return attachment, err
}

func decodeNeighbour(wire *api.Neighbour) (flow.Neighbour, error) {
	addr, err := decodeAddress(wire.GetAddress())
	return flow.Neighbour{Network: wire.GetNetwork(), Addr: addr, MAC: decodeMAC(wire.GetMac())}, err
}

func encodeAddresses(addrs []netip.Addr) (wire [][]byte) {
	for _, addr := range addrs {
		wire = append(wire, addr.AsSlice())
	}
	return wire
}

func decodeAddresses(wire [][]byte) (addrs []netip.Addr, err error) {
	for _, octets := range wire {
		addr, err := decodeAddress(octets)
		if err != nil {
			return nil, err
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

func decodeAddress(octets []byte) (netip.Addr, error) {
	addr, ok := netip.AddrFromSlice(octets)
	if !ok {
		return addr, fmt.Errorf("an address has %d bytes", len(octets))
	}
	return addr, nil
}

// RemoteDatapath is what a remote switch's reports say forwards.
const RemoteDatapath = "openflow"
