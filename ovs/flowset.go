package ovs

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// flowSet is rules by their cookies. Beside the mark, a cookie has a hash of its rule's text. So the cookies
// alone show what a bridge lacks or has too much of, also to a process that has just started.
type flowSet struct {
	rules map[uint64]flow.Rule
	// fragments is set if the rules must see the transport header of a first fragment.
	fragments bool
}

// newFlowSet takes rules whose port numbers are the bridge's.
func newFlowSet(rules []flow.Rule) flowSet {
	flows := flowSet{rules: make(map[uint64]flow.Rule, len(rules))}
	for _, rule := range rules {
		flows.fragments = flows.fragments || rule.Table.Spec().FirstFragments
		for _, part := range rule.WithoutRanges() {
			flows.add(part)
		}
	}
	return flows
}

// add returns the rule's cookie.
func (f flowSet) add(rule flow.Rule) uint64 {
	// The text leaves out the counter, and the reason of a drop.
	sum := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(rule.String()), rule.Actions[0].Arg^rule.Counter))
	for ; ; sum = sha256.Sum256(sum[:]) {
		cookie := ofp.Mark | binary.BigEndian.Uint64(sum[:])>>16
		if other, taken := f.rules[cookie]; !taken || other.String() == rule.String() {
			f.rules[cookie] = rule
			return cookie
		}
	}
}

// differences returns the cookies that a bridge has too many, and those that it lacks.
func (f flowSet) differences(have []uint64) (gone, come []uint64) {
	missing := maps.Clone(f.rules)
	for _, cookie := range have {
		if _, wanted := missing[cookie]; !wanted {
			gone = append(gone, cookie)
		}
		delete(missing, cookie)
	}
	return gone, slices.Collect(maps.Keys(missing))
}
