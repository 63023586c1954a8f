package flow

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Endpoint is what a node knows of one of its own endpoints.
type Endpoint struct {
	Port fabric.Port
	// Network is what the endpoint's frames have in the field [Network].
	Network uint32
	MAC     fabric.MAC
	// Source takes the place of MAC in its frames under a scheme that routes by flow, and is else 0.
	Source fabric.MAC
	// Addresses are its alone, and include the link-local one.
	Addresses []netip.Addr
	// Virtual are the addresses that it may claim. The agent gets a copy of each claim, from [ClaimSource].
	Virtual []netip.Addr
	// Snooped is set if the agent gets the endpoint's IGMP and MLD, and is its querier.
	Snooped bool
	// MACs are the further ones that it may send from.
	MACs []fabric.MAC
	// Open are the prefixes in which it may make up addresses. The agent gets what it sends from one that has no
	// [Owner] at its port, from [ClaimSource].
	Open []netip.Prefix
	// Next is where its frames go once port security has passed them.
	Next Table
}

// Owner says that an IPv6 address is taken, or that an endpoint lists a further MAC.
type Owner struct {
	Network uint32
	// Addr is the address, if it is about one. Port is 0 unless an endpoint of this node has made it up.
	Addr netip.Addr
	Port fabric.Port
	// MAC is the further one. [TableRoute] has a rule for it, and one for Alias that leads to this endpoint. The agent
	// gets a copy, from Alias, of what the endpoint floods under the MAC.
	MAC, Alias fabric.MAC
}

// Lists reports whether an address is among the endpoint's own or virtual ones.
func (e Endpoint) Lists(addr netip.Addr) bool {
	return slices.Contains(e.Addresses, addr) || slices.Contains(e.Virtual, addr)
}

// Neighbour is an address for which a node answers the ARP requests or neighbour solicitations of a network.
type Neighbour struct {
	Network uint32
	Addr    netip.Addr
	// MAC is the answer.
	MAC fabric.MAC
}

// Agents send to these groups on a segment. Switches forward them, unlike LLDP's, and no guest gets them.
const (
	ProbeGroup fabric.MAC = 0x03_74_66_00_00_01
	// StationGroup is for the frames that only tell of a [Station].
	StationGroup fabric.MAC = 0x03_74_66_00_00_02
)

// EchoGroup is where an agent sends a probe that the host at a cable is to return to [ProbeGroup] by its rules alone.
func EchoGroup(cable Link) fabric.MAC { return ProbeGroup>>32<<32 | fabric.MAC(cable) }

// Attachment is a cable by which a node with an agent is on a segment: a vxlan switch, or plain switches that are
// cabled to each other. A node is told of all that share a segment with one of its own, that one included.
type Attachment struct {
	// Via is the own cable.
	Via, Link Link
	// Node and Interface are the attached end of Link.
	Node, Interface string
	// Addr is that of Interface on a vxlan switch, once the node's agent has told it.
	Addr netip.Addr
}

// Station is a MAC that plain switches must know to lie behind one of the node's cables. They learn it as a source, so
// the agent keeps sending from it.
type Station struct {
	Via Link
	MAC fabric.MAC
}

// Key names a flow, whose frames leave their node only while it has a rule: those to the node of a
// label or, if there is a group, those from the endpoint with that label to the group.
type Key struct {
	Label fabric.MAC
	Group netip.Addr
}

// Flow returns the flow that a rule of an on-demand table is for: the MAC and the address in the table's key.
func (r Rule) Flow() (key Key, ok bool) {
	spec := r.Table.Spec()
	if !spec.OnDemand {
		return Key{}, false
	}
	for _, field := range spec.Key {
		cond, tested := r.Match.Find(field)
		switch {
		case !tested:
			return Key{}, false
		case field == EthSrc || field == EthDst:
			key.Label = fabric.MAC(cond.Value.Lo)
		case field == IPDst:
			key.Group = r.Match.Addr(field)
		}
	}
	return key, true
}

// Drops returns why a rule drops its frames, or [NotDropped].
func (r Rule) Drops() Reason {
	if len(r.Actions) == 0 || r.Actions[0].Op != OpDrop {
		return NotDropped
	}
	return Reason(r.Actions[0].Arg)
}
