// Package fabric is the model that everything else in tinyfib works from: switches and hosts, the
// cables between them, the endpoints that they serve, and the traffic that is expected.
//
// A Fabric is plain data. Its parts refer to each other by index; [Fabric.Validate] checks that
// they fit together, and the rest of tinyfib assumes that they do.
package fabric

import (
	"net/netip"
	"time"
)

// Limits of one fabric.
const (
	// MaxEndpointsPerNode follows from the eight bits of a label that name the endpoint.
	MaxEndpointsPerNode = 256
	// MaxPort is the highest port number of a cable. Higher numbers belong to a host's endpoints.
	MaxPort Port = 32767
	// MaxInterfaceLength is Linux's limit on the name of an interface: IFNAMSIZ, less the terminator.
	MaxInterfaceLength = 15
)

// NodeID is an index into [Fabric.Nodes].
type NodeID int32

// NetworkID is an index into [Fabric.Networks].
type NetworkID int32

// Port is the OpenFlow number of a port on one node, from 1.
type Port uint16

// LocalPort stands, in a route or a table, for a switch's own bare-metal endpoints. No cable has it.
const LocalPort Port = 0xfffe

// Role says what a node does.
type Role uint8

const (
	// Switch forwards between its ports with a small table.
	Switch Role = iota
	// Host runs endpoints and never forwards from one cable to another.
	Host
)

// String returns "switch" or "host".
func (r Role) String() string {
	if r == Host {
		return "host"
	}
	return "switch"
}

// Fabric is a whole network.
type Fabric struct {
	Nodes     []Node
	Links     []Link
	Networks  []Network
	Endpoints []Endpoint
	// Demands is the expected traffic. When it is empty, every two nodes that share a network
	// exchange one unit each way.
	Demands []Demand
	// Waypoints are switches that chosen traffic must pass.
	Waypoints []Waypoint
	// Schedule divides the day into periods, in the order of their starts. It may be empty.
	Schedule []Period
}

// Node is a switch or a host.
type Node struct {
	// Name is made of A-Za-z0-9._- and is unique among nodes and endpoints.
	Name string
	Role Role
	Kind Kind
	// Tunnel is for a vxlan switch.
	Tunnel Tunnel
	// TableSize is the number of rules that a switch can hold, or of MACs that a plain one can learn; 0 means no limit.
	TableSize int
	// Position is nil where it is not known.
	Position *Position
}

// Position is a place on Earth, in degrees.
type Position struct {
	Latitude, Longitude float64
}

// Link is a cable. At least one of its ends is on a switch.
type Link struct {
	A, B End
	// Capacity holds for each direction, in the unit of the demands; 0 means no limit.
	Capacity float64
	// Delay is the one-way delay; 0 where it is not known.
	Delay time.Duration
}

// End is where a cable plugs in.
type End struct {
	Node NodeID
	Port Port
	// Interface is the Linux name of the port on its node.
	Interface string
}

// Network is a tenant: its endpoints reach each other and no one else. Addresses, MACs included,
// are unique within a network and may repeat between networks.
type Network struct {
	Name string
	// Policy is nil if the endpoints may send each other anything.
	Policy *Policy
	// SLAAC lets guests make up IPv6 addresses in the prefixes of the network's endpoints, as they always may
	// in the link-local one. It is left out of JSON while false, since a policy's counters are a hash of that.
	SLAAC bool `json:",omitempty"`
}

// Endpoint is a VM, a container or a bare-metal machine.
type Endpoint struct {
	// Name is made of A-Za-z0-9._- and is unique among nodes and endpoints.
	Name string
	// Node is the endpoint's host, or the switch that a bare-metal endpoint is plugged into.
	Node NodeID
	// Port is the switch port of a bare-metal endpoint, and 0 on a host.
	Port Port
	// Interface is the Linux name of the endpoint's port on its node.
	Interface string
	Network   NetworkID
	MAC       MAC
	// Addresses are the endpoint's own, each with the length of its subnet. The link-local
	// address that follows from the MAC need not be listed.
	Addresses []netip.Prefix
	// Routes are further source addresses that the endpoint may send from, as a router does.
	Routes []netip.Prefix
	// Virtual addresses may be shared with other endpoints of the network. The one that has it
	// answers for it.
	Virtual []netip.Addr
	// IfaceID is the external_ids:iface-id of the endpoint's Open vSwitch port, if that is not its name.
	IfaceID string
	// BroadcastLimit is how many broadcast and multicast frames it may send in a second; 0 means no limit.
	BroadcastLimit uint32
	// MACs are further ones that the endpoint may use, for nested guests or VRRP. Several endpoints of a
	// network may list the same.
	MACs []MAC
}

// JoinsSwitches reports whether both ends of a link are on switches.
func (f *Fabric) JoinsSwitches(link Link) bool {
	return f.Nodes[link.A.Node].Role == Switch && f.Nodes[link.B.Node].Role == Switch
}
