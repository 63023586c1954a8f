package flow

import "fmt"

// Reason says why a frame was dropped. The numbers index the fast path's pinned counters.
type Reason uint8

// The reasons; [Reason.Explain] describes them.
const (
	NotDropped Reason = iota
	NoRule
	Hairpin
	PortDown
	TaggedFrame
	SpoofedMAC
	SpoofedIP
	StrayARP
	OwnAddress
	UnknownAddress
	UnknownLabel
	UnknownEndpoint
	LinkLocalGroup
	NoListener
	TooManyFlows
	NoPath
	Denied
	Opaque
	Probe
	BroadcastLimit
	TooLong
	Foreign
	reasonCount // is no reason, but their number
)

// ReasonCount is the number of reasons that the first release had, [NotDropped] included. A constant cannot change
// without breaking programs, so use [LastReason].
const ReasonCount = Probe + 1

// LastReason returns the highest of this version.
func LastReason() Reason { return reasonCount - 1 }

var reasons = [reasonCount]struct{ name, explanation string }{
	NotDropped:      {"none", "not dropped"},
	NoRule:          {"no_rule", "no rule matches"},
	Hairpin:         {"hairpin", "the only way on is the port that it came in on"},
	PortDown:        {"port_down", "the port that it should leave by is missing or down"},
	TaggedFrame:     {"tagged", "endpoints may not send VLAN tags"},
	SpoofedMAC:      {"spoofed_mac", "the source MAC is not the endpoint's"},
	SpoofedIP:       {"spoofed_ip", "the source or advertised address is not the endpoint's, or the header is malformed"},
	StrayARP:        {"stray_arp", "ARP other than a request is never passed on"},
	OwnAddress:      {"own_address", "a probe for the endpoint's own address gets no answer"},
	UnknownAddress:  {"unknown_address", "no live endpoint of the sender's network has the address"},
	UnknownLabel:    {"unknown_label", "the destination MAC names no reachable endpoint of the sender's network"},
	UnknownEndpoint: {"unknown_endpoint", "the label names no endpoint of this node"},
	LinkLocalGroup:  {"link_local_group", "bridges do not forward 01:80:c2:00:00:0x"},
	NoListener:      {"no_listener", "there is no one else to copy the frame to"},
	TooManyFlows:    {"too_many_flows", "the endpoint starts flows faster than it may, or has too much waiting for a path"},
	NoPath:          {"no_path", "the planner gave a new flow no path in time"},
	Denied:          {"denied", "the network's policy denies it"},
	Opaque:          {"opaque", "the network has a policy, and a fragment or extension header could hide from it what the packet is"},
	Probe:           {"probe", "it is a neighbour's LLDP, which the agent reads"},
	BroadcastLimit:  {"broadcast_limit", "the endpoint sends more broadcast and multicast than its broadcast_limit"},
	TooLong:         {"too_long", "the frame is longer than the MTU of its port"},
	Foreign:         {"foreign", "the source is no endpoint of the fabric, but some other machine on a plain switch"},
}

// String returns the reason's name in counters and JSON.
func (r Reason) String() string {
	if r >= reasonCount {
		return fmt.Sprintf("reason_%d", uint8(r))
	}
	return reasons[r].name
}

// Explain returns the reason in words.
func (r Reason) Explain() string {
	if r >= reasonCount {
		return "a reason that this version does not know"
	}
	return reasons[r].explanation
}
