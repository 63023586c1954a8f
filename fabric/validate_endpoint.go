package fabric

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// Limits of one endpoint. They bound the source checks that a host makes on each packet.
const (
	maxAddresses = 8
	maxRoutes    = 8
	maxVirtual   = 256
	maxMACs      = 32
	// maxSources bounds the pairs of a MAC and an address, since any of an endpoint's MACs may use any of its addresses.
	maxSources = 1024
)

func (v *validator) endpoint(i int) error {
	name := v.Endpoints[i].Name
	if err := claimName(v.names, "endpoint", name); err != nil {
		return err
	}
	for _, check := range [...]func(int) error{v.attachment, v.mac, v.furtherMACs, v.ownAddresses, v.routes, v.virtual, v.ifaceID, v.broadcastLimit, v.policyRoom} {
		if err := check(i); err != nil {
			return fmt.Errorf("endpoint %s: %w", name, err)
		}
	}
	return nil
}

func (v *validator) attachment(i int) error {
	e := &v.Endpoints[i]
	if !v.hasNode(e.Node) {
		return fmt.Errorf("it is on node %d, but there are %d nodes", e.Node, len(v.Nodes))
	}
	if e.Network < 0 || int(e.Network) >= len(v.Networks) {
		return fmt.Errorf("it is in network %d, but there are %d networks", e.Network, len(v.Networks))
	}
	node := &v.Nodes[e.Node]
	if !node.HasAgent() {
		return fmt.Errorf("%s is a %s switch, which cannot check or label an endpoint's frames: put it on a host", node.Name, node.Kind)
	}
	if len(v.tenants[e.Node]) == MaxEndpointsPerNode {
		return fmt.Errorf("%s already has %d endpoints, which is the limit: move it to another node", node.Name, MaxEndpointsPerNode)
	}
	v.tenants[e.Node] = append(v.tenants[e.Node], e.Network)
	if node.Role == Switch {
		if err := v.claimPort(e.Node, e.Port); err != nil {
			return err
		}
	} else if e.Port != 0 {
		return fmt.Errorf("it has a port, but %s is a host and numbers its endpoints itself: leave the port out", node.Name)
	}
	return v.claimInterface(e.Node, e.Interface)
}

func checkMAC(mac MAC) error {
	if mac>>48 != 0 {
		return fmt.Errorf("MAC %#x is longer than 48 bits", uint64(mac))
	}
	if mac == 0 || mac.IsMulticast() {
		return fmt.Errorf("MAC %s is not a unicast address: it must be non-zero, with an even first octet", mac)
	}
	return nil
}

func (v *validator) mac(i int) error {
	e := &v.Endpoints[i]
	if err := checkMAC(e.MAC); err != nil {
		return err
	}
	key := inNetwork[MAC]{e.Network, e.MAC}
	if owner, taken := v.macs[key]; taken {
		return fmt.Errorf("MAC %s belongs to %s, in the same network: give one of them another", e.MAC, v.Endpoints[owner].Name)
	}
	v.macs[key] = i
	return nil
}

func (v *validator) furtherMACs(i int) error {
	e := &v.Endpoints[i]
	if len(e.MACs) > maxMACs {
		return fmt.Errorf("it has %d further MACs, and the limit is %d", len(e.MACs), maxMACs)
	}
	macs, addresses := 1+len(e.MACs), len(e.Addresses)+len(e.Routes)+len(e.Virtual)
	if macs > 1 && macs*addresses > maxSources {
		return fmt.Errorf("its %d MACs and %d addresses and routes make more than %d pairs: spread them over several endpoints", macs, addresses, maxSources)
	}
	for n, mac := range e.MACs {
		if err := checkMAC(mac); err != nil {
			return err
		}
		if slices.Contains(e.MACs[:n], mac) {
			return fmt.Errorf("MAC %s is listed twice: remove one", mac)
		}
		key := inNetwork[MAC]{e.Network, mac}
		if owner, taken := v.macs[key]; taken && v.Endpoints[owner].MAC == mac {
			return fmt.Errorf("further MAC %s is the own MAC of %s: list it under macs for all who may use it", mac, v.Endpoints[owner].Name)
		}
		v.macs[key] = i
	}
	return nil
}

func isUnicast(a netip.Addr) bool {
	return (a.IsGlobalUnicast() || a.IsLinkLocalUnicast()) && !a.Is4In6()
}

func (v *validator) ownAddresses(i int) error {
	e := &v.Endpoints[i]
	if len(e.Addresses) > maxAddresses {
		return fmt.Errorf("it has %d addresses, and the limit is %d: cover the rest with a route", len(e.Addresses), maxAddresses)
	}
	for n, p := range e.Addresses {
		if !p.IsValid() || !isUnicast(p.Addr()) {
			return fmt.Errorf("address %s is not a unicast IPv4 or IPv6 address", p)
		}
		if slices.ContainsFunc(e.Addresses[:n], func(q netip.Prefix) bool { return q.Addr() == p.Addr() }) {
			return fmt.Errorf("address %s is listed twice: remove one", p.Addr())
		}
		if err := v.claimAddress(i, "address", p.Addr()); err != nil {
			return err
		}
	}
	return v.claimAddress(i, "its MAC's link-local address", e.MAC.LinkLocal())
}

func (v *validator) claimAddress(i int, what string, address netip.Addr) error {
	key := inNetwork[netip.Addr]{v.Endpoints[i].Network, address}
	if owner, taken := v.addresses[key]; taken && owner != i {
		return fmt.Errorf("%s %s belongs to %s, in the same network: give one of them another", what, address, v.Endpoints[owner].Name)
	}
	v.addresses[key] = i
	return nil
}

func (v *validator) virtual(i int) error {
	e := &v.Endpoints[i]
	if len(e.Virtual) > maxVirtual {
		return fmt.Errorf("it has %d virtual addresses, and the limit is %d", len(e.Virtual), maxVirtual)
	}
	for n, addr := range e.Virtual {
		key := inNetwork[netip.Addr]{e.Network, addr}
		owner, taken := v.addresses[key]
		switch first := claim(v.shared, key); {
		case !isUnicast(addr) || addr.Zone() != "":
			return fmt.Errorf("virtual address %s is not a unicast IPv4 or IPv6 address", addr)
		case slices.Contains(e.Virtual[:n], addr):
			return fmt.Errorf("virtual address %s is listed twice: remove one", addr)
		case first && taken:
			return fmt.Errorf("virtual address %s is an address of %s: list it as virtual for all who may hold it", addr, v.Endpoints[owner].Name)
		}
		v.addresses[key] = i
	}
	return nil
}

func (v *validator) ifaceID(i int) error {
	e := &v.Endpoints[i]
	if e.IfaceID != "" && !ValidName(e.IfaceID) {
		return fmt.Errorf("iface_id %.140q is not allowed: use 1 to %d of A-Z a-z 0-9 . _ -", e.IfaceID, maxNameLength)
	}
	if id := cmp.Or(e.IfaceID, e.Name); !claim(v.ifaceIDs, onNode[string]{e.Node, id}) {
		return fmt.Errorf("another endpoint of %s has the iface_id %s, or that name", v.Nodes[e.Node].Name, id)
	}
	return nil
}

func (v *validator) routes(i int) error {
	routes := v.Endpoints[i].Routes
	if len(routes) > maxRoutes {
		return fmt.Errorf("it has %d routes, and the limit is %d: join some into shorter prefixes", len(routes), maxRoutes)
	}
	for _, p := range routes {
		if !p.IsValid() || p.Addr().Is4In6() {
			return fmt.Errorf("route %s is not an IPv4 or IPv6 prefix", p)
		}
		if p != p.Masked() {
			return fmt.Errorf("route %s has bits set beyond its length: write %s", p, p.Masked())
		}
	}
	return nil
}

// maxBroadcastLimit is far more than a node can copy, and lets the kernel count a frame's cost in whole nanoseconds.
const maxBroadcastLimit = 10_000_000

func (v *validator) broadcastLimit(i int) error {
	if limit := v.Endpoints[i].BroadcastLimit; limit > maxBroadcastLimit {
		return fmt.Errorf("its broadcast_limit is %d, and the most is %d: give 0 for no limit", limit, maxBroadcastLimit)
	}
	return nil
}
