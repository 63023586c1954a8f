package flow

import (
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
)

// Op is the kind of an [Action]. The numbers are part of the API between planner and agent.
type Op uint8

// Each operation is described at the function that makes it.
const (
	OpDrop Op = iota
	OpOutput
	OpGoto
	OpSetEthSrc
	OpSetEthDst
	OpSetNetwork
	OpSetBucket
	OpHash
	OpAdvertise
	OpAnswer
	OpPushVID
	OpShiftVID
	OpPopVID
	OpReturn
	opCount
)

// isFinal reports whether the operation must be the last of its rule.
func (op Op) isFinal() bool { return op == OpDrop || op == OpGoto || op == OpAnswer }

// Action is one step of a rule.
type Action struct {
	Op  Op
	Arg uint64
}

// Drop discards the frame, and counts it under a reason.
func Drop(why Reason) Action { return Action{OpDrop, uint64(why)} }

// Output sends a copy of the frame as it is now, unless the frame came in on that port.
func Output(port fabric.Port) Action { return Action{OpOutput, uint64(port)} }

// Return sends a copy of the frame back out of the port that it came in on.
func Return() Action { return Action{Op: OpReturn} }

// PushVID gives a frame without a tag an 802.1Q one. The VID is from 1 to 4094.
func PushVID(vid uint16) Action { return Action{OpPushVID, uint64(vid)} }

// ShiftVID shifts the tag's VID right, by 1 to 11 bits.
func ShiftVID(bits int) Action { return Action{OpShiftVID, uint64(bits)} }

// PopVID removes the tag.
func PopVID() Action { return Action{Op: OpPopVID} }

// Goto goes on in a later table.
func Goto(table Table) Action { return Action{OpGoto, uint64(table)} }

// SetEthSrc rewrites the source MAC.
func SetEthSrc(mac fabric.MAC) Action { return Action{OpSetEthSrc, uint64(mac)} }

// SetEthDst rewrites the destination MAC.
func SetEthDst(mac fabric.MAC) Action { return Action{OpSetEthDst, uint64(mac)} }

// SetNetwork sets the [Network] field.
func SetNetwork(network uint32) Action { return Action{OpSetNetwork, uint64(network)} }

// SetBucket sets the [Bucket] field.
func SetBucket(bucket uint32) Action { return Action{OpSetBucket, uint64(bucket)} }

// Hash sets the [Bucket] field to a hash of the 5-tuple, below buckets. Its rule must match
// TCP or UDP, and no fragments.
func Hash(buckets uint16) Action { return Action{OpHash, uint64(buckets)} }

// Advertise changes a neighbour solicitation's type to advertisement. Open vSwitch lets only a rule
// that matches that type write the target's link-layer address, so this comes a table before [Answer].
func Advertise() Action { return Action{Op: OpAdvertise} }

// Reply is a form of [Answer].
type Reply uint8

const (
	// ReplyARP answers an ARP request.
	ReplyARP Reply = iota
	// ReplySolicited answers a neighbour solicitation.
	ReplySolicited
	// ReplyDuplicate tells all nodes that the address in a duplicate address probe is taken.
	ReplyDuplicate
)

// Answer turns a question into the answer that its target is at the frame's destination MAC, and
// sends it back to where it came from.
func Answer(form Reply) Action { return Action{OpAnswer, uint64(form)} }

// The flags of an advertisement. Router is always set: it makes no one a default router, whereas
// clearing it for an endpoint that is one would remove the asker's default route (RFC 4861, 7.2.5).
const (
	flagsSolicited = 0xe0000000 // router, solicited, override
	flagsDuplicate = 0xa0000000 // router, override
)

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
	reasonCount
)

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
