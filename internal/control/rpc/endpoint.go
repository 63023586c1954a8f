package rpc

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/guest"
)

// EncodeEndpoint returns an endpoint of a fabric as the API has it.
func EncodeEndpoint(f *fabric.Fabric, e *fabric.Endpoint) *api.Endpoint {
	return &api.Endpoint{
		Name: e.Name, Node: f.Nodes[e.Node].Name, Port: uint32(e.Port), Interface: e.Interface, IfaceId: e.IfaceID, Network: f.Networks[e.Network].Name,
		Mac: e.MAC.String(), Addresses: spell(e.Addresses), Routes: spell(e.Routes), Virtual: spell(e.Virtual), BroadcastLimit: e.BroadcastLimit, Macs: spell(e.MACs),
	}
}

func spell[T fmt.Stringer](values []T) (all []string) {
	for _, value := range values {
		all = append(all, value.String())
	}
	return all
}

// EndpointReader turns messages into endpoints of one fabric.
type EndpointReader struct {
	fabric   *fabric.Fabric
	nodes    map[string]fabric.NodeID
	networks map[string]fabric.NetworkID
}

// NewEndpointReader looks only at a fabric's nodes and networks.
func NewEndpointReader(f *fabric.Fabric) EndpointReader {
	r := EndpointReader{&fabric.Fabric{Nodes: f.Nodes, Networks: f.Networks}, map[string]fabric.NodeID{}, map[string]fabric.NetworkID{}}
	for id, node := range f.Nodes {
		r.nodes[node.Name] = fabric.NodeID(id)
	}
	for id, network := range f.Networks {
		r.networks[network.Name] = fabric.NetworkID(id)
	}
	return r
}

// Node finds a node by its name.
func (r EndpointReader) Node(name string) (fabric.NodeID, bool) {
	id, known := r.nodes[name]
	return id, known
}

// Read fills in the defaults. The result still has to pass [guest.Validate].
func (r EndpointReader) Read(m *api.Endpoint) (e fabric.Endpoint, err error) {
	if !fabric.ValidName(m.GetName()) {
		return e, fmt.Errorf("endpoint name %.140q is not allowed: use 1 to 128 of A-Z a-z 0-9 . _ -", m.GetName())
	}
	e = fabric.Endpoint{Name: m.GetName(), Interface: cmp.Or(m.GetInterface(), guest.Interface(m.GetName())), IfaceID: m.GetIfaceId(), MAC: guest.MAC(m.GetName())}
	e.BroadcastLimit = m.GetBroadcastLimit()
	err = cmp.Or(r.place(&e, m), readAddresses(&e, m))
	if err != nil {
		err = fmt.Errorf("endpoint %s: %w", e.Name, err)
	}
	return e, err
}

func (r EndpointReader) place(e *fabric.Endpoint, m *api.Endpoint) error {
	node, hasNode := r.nodes[m.GetNode()]
	network, hasNetwork := r.networks[cmp.Or(m.GetNetwork(), guest.DefaultNetwork)]
	switch {
	case !hasNode:
		return fmt.Errorf("the fabric has no node %.140q: `tinyfib status` lists those that it has", m.GetNode())
	case !hasNetwork && m.GetNetwork() != "":
		return fmt.Errorf("the fabric has no network %.140q: list it under networks in the fabric file", m.GetNetwork())
	case !hasNetwork && len(r.networks) != 1:
		return fmt.Errorf("it needs a network, since the fabric has %d", len(r.networks))
	case r.fabric.Nodes[node].Role == fabric.Switch && (m.GetPort() == 0 || m.GetPort() > uint32(fabric.MaxPort)):
		return fmt.Errorf("%s is a switch, so it needs the port that it is plugged into, from 1 to %d", m.GetNode(), fabric.MaxPort)
	}
	e.Node, e.Network, e.Port = node, network, fabric.Port(min(m.GetPort(), uint32(fabric.MaxPort)))
	return nil
}

func readAddresses(e *fabric.Endpoint, m *api.Endpoint) (err error) {
	if len(m.GetAddresses())+len(m.GetRoutes())+len(m.GetVirtual())+len(m.GetMacs()) > 1000 {
		return errors.New("it has far too many addresses and routes")
	}
	if m.GetMac() != "" {
		e.MAC, err = fabric.ParseMAC(m.GetMac())
	}
	for _, text := range m.GetMacs() {
		mac, bad := fabric.ParseMAC(text)
		e.MACs, err = append(e.MACs, mac), cmp.Or(err, bad)
	}
	prefixes := func(what string, texts []string) (list []netip.Prefix) {
		for _, text := range texts {
			prefix, bad := guest.ParsePrefix(what, text)
			list, err = append(list, prefix), cmp.Or(err, bad)
		}
		return list
	}
	e.Addresses, e.Routes = prefixes("address", m.GetAddresses()), prefixes("route", m.GetRoutes())
	for _, text := range m.GetVirtual() {
		addr, bad := guest.ParseVirtual(text)
		e.Virtual, err = append(e.Virtual, addr), cmp.Or(err, bad)
	}
	return err
}
