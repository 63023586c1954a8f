package fabric

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/tinyfib/tinyfib/internal/base/unionfind"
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
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && c != '.' && c != '_' && c != '-' {
			return false
		}
	}
	return true
}

// ValidInterface reports whether a port may have this Linux name. A leading '-' would read as an
// option of ovs-vsctl, and the kernel keeps "lo", "all" and "default" for itself.
func ValidInterface(name string) bool {
	reserved := name == "lo" || name == "all" || name == "default"
	return ValidName(name) && len(name) <= MaxInterfaceLength && name[0] != '-' && !reserved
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
		tunnels:      map[[2]NodeID]struct{}{},
		vnis:         map[uint32]struct{}{},
		segments:     unionfind.New[NodeID](len(f.Nodes)),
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
	tunnels      map[[2]NodeID]struct{} // from a vxlan switch to a host
	vnis         map[uint32]struct{}
	segments     unionfind.Forest[NodeID] // joins the plain switches that are cabled to each other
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
	return cmp.Or(checkKind(n), v.tunnel(n))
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
	return v.segmentCable(l)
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
	v.matches[i], err = n.Policy.check()
	if err != nil {
		return fmt.Errorf("the policy of network %s: %w", n.Name, err)
	}
	return nil
}
