package ofp

import (
	"errors"
	"slices"
)

// MaxBatch bounds what a switch is given between two barriers.
const MaxBatch = 256

// ErrUnconfirmed is for a switch that takes a bundle in silence.
var ErrUnconfirmed = errors.New("the switch does not confirm a bundle")

// The Open Networking Foundation's extension 230 gives OpenFlow 1.3 the bundles of 1.4.
const (
	onf              = 0x4f4e4600
	onfBundleControl = 2300
	onfBundleAdd     = 2301
)

type bundleVerb uint8

const (
	bundleOpen    bundleVerb = 0
	bundleCommit  bundleVerb = 4
	bundleDiscard bundleVerb = 6
)

// bundleMessage returns a [BundleControl], or the start of a [BundleAdd], in the session's version.
func (s *Session) bundleMessage(kind Type, verb bundleVerb) Message {
	const id, atomicAndOrdered = 1, 3
	body := []byte{0, 0, 0, id, 0, byte(verb), 0, atomicAndOrdered}
	if s.options.Version >= Version14 {
		return Message{Type: kind, Body: body}
	}
	subtype := uint32(onfBundleControl)
	if kind == BundleAdd {
		subtype = onfBundleAdd
	}
	return Message{Type: Experimenter, Body: append(wire.AppendUint32(wire.AppendUint32(nil, onf), subtype), body...)}
}

// HasBundles tries an empty one. A switch that lacks them may refuse, or say nothing.
func (s *Session) HasBundles() bool {
	replies, err := s.Exchange(s.bundleMessage(BundleControl, bundleOpen), s.bundleMessage(BundleControl, bundleCommit))
	return err == nil && len(replies) == 2
}

// Bundle applies changes all at once, or not at all.
func (s *Session) Bundle(changes []Message) error {
	s.exchanging.Lock()
	defer s.exchanging.Unlock()
	first := s.nextXIDLocked()
	requests := []Message{s.bundleMessage(BundleControl, bundleOpen)}
	// A change that is refused here would not keep the others from being committed.
	for batch := range slices.Chunk(changes, MaxBatch) {
		for _, change := range batch {
			// A message in a bundle must have the id of the one that carries it.
			change.XID = s.xid + 1 + uint32(len(requests))
			add := s.bundleMessage(BundleAdd, 0)
			add.Body = change.Append(add.Body, s.options.Version)
			requests = append(requests, add)
		}
		if _, err := s.exchangeLocked(first, requests...); err != nil {
			_, _ = s.exchangeLocked(s.xid+1, s.bundleMessage(BundleControl, bundleDiscard)) // it may have been discarded already
			return err
		}
		requests = nil
	}
	// Why a commit fails is told under the id of the change that is at fault.
	replies, err := s.exchangeLocked(first, append(requests, s.bundleMessage(BundleControl, bundleCommit))...)
	if err == nil && len(replies) == 0 {
		return ErrUnconfirmed
	}
	return err
}
