package flow

import (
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

// Answer turns an ARP or ND request into the reply that its target is at the frame's destination MAC, and
// sends it back to where it came from.
func Answer(form Reply) Action { return Action{OpAnswer, uint64(form)} }

// The flags of an advertisement. Router is always set: it makes no one a default router, whereas
// clearing it for an endpoint that is one would remove the asker's default route (RFC 4861, 7.2.5).
const (
	flagsSolicited = 0xe0000000 // router, solicited, override
	flagsDuplicate = 0xa0000000 // router, override
)
