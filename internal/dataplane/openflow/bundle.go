package openflow

import (
	"errors"
	"slices"

	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// The Open Networking Foundation's extension 230 gives OpenFlow 1.3 the bundles of 1.4.
const (
	onf              = 0x4f4e4600
	onfBundleControl = 2300
	onfBundleAdd     = 2301
	// bundleHeader is what comes before a message in a bundle.
	bundleHeader = 16
)

type bundleVerb uint8

const (
	bundleOpen    bundleVerb = 0
	bundleCommit  bundleVerb = 4
	bundleDiscard bundleVerb = 6
)

func bundleMessage(subtype uint32, verb bundleVerb) message {
	const atomicAndOrdered = 3
	return message{kind: ofp.Experimenter, body: append(wire.AppendUint32(wire.AppendUint32(nil, onf), subtype), 0, 0, 0, 1, 0, byte(verb), 0, atomicAndOrdered)}
}

// hasBundles tries an empty one. A switch that lacks them may refuse, or say nothing.
func (s *Switch) hasBundles() bool {
	replies, err := s.exchange(bundleMessage(onfBundleControl, bundleOpen), bundleMessage(onfBundleControl, bundleCommit))
	return err == nil && len(replies) == 2
}

// bundle applies changes all at once, or not at all.
func (s *Switch) bundle(mods []message) error {
	requests := []message{bundleMessage(onfBundleControl, bundleOpen)}
	for _, mod := range mods {
		add := bundleMessage(onfBundleAdd, 0)
		add.body = mod.appendTo(add.body)
		requests = append(requests, add)
	}
	first := s.xid + 1
	// A change that is refused here would not keep the others from being committed.
	for part := range slices.Chunk(requests, maxBatch) {
		if _, err := s.exchangeSince(first, part...); err != nil {
			_, _ = s.exchange(bundleMessage(onfBundleControl, bundleDiscard)) // it may have been discarded already
			return err
		}
	}
	// Why a commit fails is told under the id of the change that is at fault.
	replies, err := s.exchangeSince(first, bundleMessage(onfBundleControl, bundleCommit))
	if err == nil && len(replies) == 0 {
		return errors.New("the switch does not confirm a bundle: try --openflow-no-bundles")
	}
	return err
}
