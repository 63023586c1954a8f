package fabric

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
)

// Limits of one endpoint. They bound the source checks that a host makes on each packet.
const (
	MaxAddressesPerEndpoint = 8
	MaxRoutesPerEndpoint    = 8
	MaxVirtualPerEndpoint   = 4
)

const maxNameLength = 128

// Part names one of the lists of a [Fabric].
type Part uint8

// The lists of a fabric.
const (
	PartNode Part = iota
	PartLink
	PartNetwork
	PartEndpoint
	PartDemand
	PartWaypoint
	PartPeriod
)

// InvalidError is what [Fabric.Validate] returns. Part and Index locate the faulty entry, so that
// a reader can name its line. Of two entries that clash, the later one is at fault.
type InvalidError struct {
	Part  Part
	Index int
	// Reason is a complete message, which names the entry.
	Reason string
	cause  error
}

// Unwrap leads to a [*PolicyRuleError] if a policy's rule is at fault.
func (e *InvalidError) Unwrap() error { return e.cause }

// Error returns the reason.
func (e *InvalidError) Error() string { return e.Reason }

// ValidName reports whether a node, an endpoint or a network may have this name. Names end up in
// file names, which is why "." and ".." are not among them.
func ValidName(name string) bool {
	if name == "" || name == "." || name == ".." || len(name) > maxNameLength {
		return false
	}
	for _, c := range []byte(name) {
		if (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '.' && c != '_' && c != '-' {
			return false
		}
	}
	return true
}

// ValidInterface reports whether a port may have this Linux name. A leading '-' would read as an
// option of ovs-vsctl, and the kernel keeps "lo", "all" and "default" for itself.
func ValidInterface(name string) bool {
	return ValidName(name) && len(name) <= MaxInterfaceLength && name[0] != '-' &&
		name != "lo" && name != "all" && name != "default"
}

// Validate returns the first fault of the fabric as an [*InvalidError], or nil. It takes linear
// time. A valid fabric need not be connected.
func (f *Fabric) Validate() error {
	v := validator{
		Fabric:       f,
		names:        make(map[string]struct{}, len(f.Nodes)+len(f.Endpoints)),
		networkNames: make(map[string]struct{}, len(f.Networks)),
		periodNames:  map[string]struct{}{},
		ports:        make(map[onNode[Port]]struct{}, 2*len(f.Links)),
		interfaces:   make(map[onNode[string]]struct{}, 2*len(f.Links)+len(f.Endpoints)),
		macs:         make(map[inNetwork[MAC]]int, len(f.Endpoints)),
		addresses:    make(map[inNetwork[netip.Addr]]int, 3*len(f.Endpoints)),
		pairs:        make(map[[2]NodeID]struct{}, len(f.Demands)),
		tenants:      make([][]NetworkID, len(f.Nodes)),
		shared:       map[inNetwork[netip.Addr]]struct{}{},
		ifaceIDs:     map[onNode[string]]struct{}{},
		matches:      make([]int, len(f.Networks)),
		nodeMatches:  map[NodeID]int{},
		policed:      map[onNode[NetworkID]]struct{}{},
	}
	for _, list := range []struct {
		part  Part
		size  int
		check func(int) error
	}{
		{PartNode, len(f.Nodes), v.node},
		{PartLink, len(f.Links), v.link},
		{PartNetwork, len(f.Networks), v.network},
		{PartEndpoint, len(f.Endpoints), v.endpoint},
		{PartDemand, len(f.Demands), v.demand},
		{PartWaypoint, len(f.Waypoints), newWaypointChecker(&v).check},
		{PartPeriod, len(f.Schedule), v.period},
	} {
		for i := range list.size {
			if err := list.check(i); err != nil {
				return &InvalidError{Part: list.part, Index: i, Reason: err.Error(), cause: err}
			}
		}
	}
	return nil
}

type onNode[T comparable] struct {
	node  NodeID
	value T
}

type inNetwork[T comparable] struct {
	network NetworkID
	value   T
}

// validator remembers what the entries so far have claimed.
type validator struct {
	*Fabric
	names        map[string]struct{}
	networkNames map[string]struct{}
	periodNames  map[string]struct{}
	ports        map[onNode[Port]]struct{}
	interfaces   map[onNode[string]]struct{}
	macs         map[inNetwork[MAC]]int // to the endpoint that has it
	addresses    map[inNetwork[netip.Addr]]int
	pairs        map[[2]NodeID]struct{}
	tenants      [][]NetworkID                      // for each node, the network of each of its endpoints
	shared       map[inNetwork[netip.Addr]]struct{} // the virtual ones among the addresses
	ifaceIDs     map[onNode[string]]struct{}
	matches      []int // of each network's policy
	nodeMatches  map[NodeID]int
	policed      map[onNode[NetworkID]]struct{}
}

// claim adds the key to the set and reports whether it was free.
func claim[K comparable](set map[K]struct{}, key K) bool {
	before := len(set)
	set[key] = struct{}{}
	return len(set) > before
}

func claimName(taken map[string]struct{}, kind, name string) error {
	if !ValidName(name) {
		return fmt.Errorf("%s name %.140q is not allowed: use 1 to %d of A-Z a-z 0-9 . _ -", kind, name, maxNameLength)
	}
	if !claim(taken, name) {
		return fmt.Errorf("%s name %q is already in use: choose another", kind, name)
	}
	return nil
}

func isAmount(x float64) bool { return x >= 0 && !math.IsInf(x, 1) }

func (v *validator) hasNode(id NodeID) bool { return id >= 0 && int(id) < len(v.Nodes) }

func (v *validator) node(i int) error {
	n := &v.Nodes[i]
	if err := claimName(v.names, n.Role.String(), n.Name); err != nil {
		return err
	}
	switch p := n.Position; {
	case n.Role != Switch && n.Role != Host:
		return fmt.Errorf("node %s has role %d: it must be a switch or a host", n.Name, n.Role)
	case n.TableSize < 0:
		return fmt.Errorf("%s %s has table size %d: give a number of rules, or 0 for no limit", n.Role, n.Name, n.TableSize)
	case n.TableSize > 0 && n.Role == Host:
		return fmt.Errorf("host %s has a table size: only a switch's table is limited, so leave it out", n.Name)
	case p != nil && (!(math.Abs(p.Latitude) <= 90) || !(math.Abs(p.Longitude) <= 180)):
		return fmt.Errorf("%s %s is at latitude %g, longitude %g: they must be within ±90 and ±180 degrees",
			n.Role, n.Name, p.Latitude, p.Longitude)
	}
	return nil
}

func (v *validator) link(i int) error {
	l := &v.Links[i]
	if !v.hasNode(l.A.Node) || !v.hasNode(l.B.Node) {
		return fmt.Errorf("link %d joins nodes %d and %d, but there are %d nodes", i, l.A.Node, l.B.Node, len(v.Nodes))
	}
	if err := v.cable(l); err != nil {
		return fmt.Errorf("link between %s and %s: %w", v.Nodes[l.A.Node].Name, v.Nodes[l.B.Node].Name, err)
	}
	return nil
}

func (v *validator) cable(l *Link) error {
	switch {
	case l.A.Node == l.B.Node:
		return errors.New("both ends are on one node: remove the link")
	case v.Nodes[l.A.Node].Role == Host && v.Nodes[l.B.Node].Role == Host:
		return errors.New("both ends are hosts, and hosts do not forward: put a switch between them")
	case !isAmount(l.Capacity):
		return fmt.Errorf("capacity %g is not allowed: give a positive number, or 0 for no limit", l.Capacity)
	case l.Delay < 0:
		return fmt.Errorf("delay %s is negative", l.Delay)
	}
	for _, end := range [...]End{l.A, l.B} {
		if err := v.claimPort(end.Node, end.Port); err != nil {
			return err
		}
		if err := v.claimInterface(end.Node, end.Interface); err != nil {
			return err
		}
	}
	return nil
}

func (v *validator) claimPort(node NodeID, port Port) error {
	if port < 1 || port > MaxPort {
		return fmt.Errorf("port %d of %s is out of range: ports go from 1 to %d", port, v.Nodes[node].Name, MaxPort)
	}
	if !claim(v.ports, onNode[Port]{node, port}) {
		return fmt.Errorf("port %d of %s is already in use: choose another", port, v.Nodes[node].Name)
	}
	return nil
}

func (v *validator) claimInterface(node NodeID, name string) error {
	if !ValidInterface(name) {
		return fmt.Errorf("interface name %.140q of %s is not allowed: use 1 to %d of A-Z a-z 0-9 . _ -, with no leading -, and not lo, all or default",
			name, v.Nodes[node].Name, MaxInterfaceLength)
	}
	if !claim(v.interfaces, onNode[string]{node, name}) {
		return fmt.Errorf("interface %s of %s is already in use: choose another", name, v.Nodes[node].Name)
	}
	return nil
}

func (v *validator) network(i int) (err error) {
	n := &v.Networks[i]
	if err := claimName(v.networkNames, "network", n.Name); err != nil {
		return err
	}
	if v.matches[i], err = n.Policy.check(); err != nil {
		return fmt.Errorf("the policy of network %s: %w", n.Name, err)
	}
	return nil
}

func (v *validator) endpoint(i int) error {
	name := v.Endpoints[i].Name
	if err := claimName(v.names, "endpoint", name); err != nil {
		return err
	}
	for _, check := range [...]func(int) error{v.attachment, v.mac, v.ownAddresses, v.routes, v.virtual, v.ifaceID, v.policyRoom} {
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

func (v *validator) mac(i int) error {
	e := &v.Endpoints[i]
	if e.MAC>>48 != 0 {
		return fmt.Errorf("MAC %#x is longer than 48 bits", uint64(e.MAC))
	}
	if e.MAC == 0 || e.MAC.IsMulticast() {
		return fmt.Errorf("MAC %s is not a unicast address: it must be non-zero, with an even first octet", e.MAC)
	}
	key := inNetwork[MAC]{e.Network, e.MAC}
	if owner, taken := v.macs[key]; taken {
		return fmt.Errorf("MAC %s belongs to %s, in the same network: give one of them another", e.MAC, v.Endpoints[owner].Name)
	}
	v.macs[key] = i
	return nil
}

func isUnicast(a netip.Addr) bool {
	return (a.IsGlobalUnicast() || a.IsLinkLocalUnicast()) && !a.Is4In6()
}

func (v *validator) ownAddresses(i int) error {
	e := &v.Endpoints[i]
	if len(e.Addresses) > MaxAddressesPerEndpoint {
		return fmt.Errorf("it has %d addresses, and the limit is %d: cover the rest with a route", len(e.Addresses), MaxAddressesPerEndpoint)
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
	if len(e.Virtual) > MaxVirtualPerEndpoint {
		return fmt.Errorf("it has %d virtual addresses, and the limit is %d", len(e.Virtual), MaxVirtualPerEndpoint)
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
	if len(routes) > MaxRoutesPerEndpoint {
		return fmt.Errorf("it has %d routes, and the limit is %d: join some into shorter prefixes", len(routes), MaxRoutesPerEndpoint)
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

func (v *validator) demand(i int) error {
	d := v.Demands[i]
	if !v.hasNode(d.Src) || !v.hasNode(d.Dst) {
		return fmt.Errorf("demand %d is from node %d to node %d, but there are %d nodes", i, d.Src, d.Dst, len(v.Nodes))
	}
	var fault string
	switch {
	case d.Src == d.Dst:
		fault = "it never leaves the node: remove it"
	case !isAmount(d.Load):
		fault = fmt.Sprintf("load %g is not allowed: give a finite number, 0 or more", d.Load)
	case !v.shareNetwork(d.Src, d.Dst):
		fault = "the two have no endpoints in a common network: add such endpoints, or remove the demand"
	case !claim(v.pairs, [2]NodeID{d.Src, d.Dst}):
		fault = "the pair is listed twice: add the loads"
	default:
		return nil
	}
	return fmt.Errorf("demand from %s to %s: %s", v.Nodes[d.Src].Name, v.Nodes[d.Dst].Name, fault)
}

// shareNetwork takes bounded time, since a node has at most MaxEndpointsPerNode endpoints.
func (v *validator) shareNetwork(a, b NodeID) bool {
	return slices.ContainsFunc(v.tenants[a], func(n NetworkID) bool { return slices.Contains(v.tenants[b], n) })
}
