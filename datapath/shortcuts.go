package datapath

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// macBytes is MAC_BYTES of shortcut.h.
var macBytes = [...]int{0, 4, 3, 2, 1, 10, 9, 6, 8, 7, 5, 11}

// encodeFor is [layout.encodeAll] for the frames with a tag, or those without. It returns nil for more rules than a limit.
func (l *layout) encodeFor(tagged bool, rules []flow.Rule, limit int, given ...flow.Field) (all []encoded) {
	known := test{0, 0xffff << 48}
	if tagged {
		known = test{flow.TagPresent << 48, flow.TagPresent << 48}
	}
	for _, rule := range rules {
		e := l.encode(rule, given...)
		label := &e.pattern[fastpathWordWORD_LABEL]
		if (label.value^known.value)&label.mask&known.mask != 0 {
			continue
		}
		label.value, label.mask = label.value&^known.mask, label.mask&^known.mask
		all = append(all, e)
		if e.pattern == (pattern{}) {
			return all
		}
		if len(all) == limit {
			return nil
		}
	}
	return append(all, encoded{})
}

// addShortcut lays out a switch's rules for frames with a tag, or without. It returns 0 if they are too many.
func (l *layout) addShortcut(all []flow.Rule, tagged bool) uint32 {
	if tagged && !l.settings.Tags {
		return 0
	}
	rules, shortcut := l.encodeFor(tagged, all, blockRules), fastpathShortcut{MacWindows: 1}
	if rules == nil {
		return 0
	}
	sets := [][]uint64{window(rules, fastpathWordWORD_LABEL, 48), window(rules, fastpathWordWORD_LABEL, 56)}
	for i, offset := range macBytes {
		word, shift := []fastpathWord{fastpathWordWORD_LABEL, fastpathWordWORD_SOURCE}[offset/6], 40-offset%6*8
		if slices.ContainsFunc(rules, func(rule encoded) bool { return uint8(rule.pattern[word].mask>>shift) != 0 }) {
			shortcut.MacWindows = uint32(i + 1)
		}
		sets = append(sets, window(rules, word, shift))
	}
	for i, rule := range rules {
		shortcut.Exits[placeInBlock(i)] = exitOf(rule.action, tagged)
	}
	return l.add(slices.Concat(raw([]fastpathShortcut{shortcut}), raw(slices.Concat(sets[:2+shortcut.MacWindows]...))))
}

func exitOf(a fastpathAction, tagged bool) (exit fastpathExit) {
	keep, value := uint16(a.LabelKeep>>48), uint16(a.LabelValue>>48)
	// A push onto a tag makes two, which is for Open vSwitch.
	if a.Verdict != fastpathVerdictVERDICT_OUTPUT && a.Verdict != fastpathVerdictVERDICT_OUTPUT_PEER || tagged && value != 0 {
		return exit
	}
	if !tagged {
		keep = 0
	}
	return fastpathExit{Ifindex: a.Arg, TagKeep: keep, TagValue: value, Shift: a.Shift, Verdict: a.Verdict}
}

// nextStage takes a port's rules of the forward table. It returns the stage that they send all untagged frames on to
// unchanged, or else a miss.
func (l *layout) nextStage(rules []flow.Rule) fastpathVerdict {
	only := l.encodeFor(false, rules, 1, flow.InPort)
	if only == nil {
		return fastpathVerdictVERDICT_MISS
	}
	action := only[0].action
	unchanged := fastpathAction{LabelKeep: math.MaxUint64, StateKeep: math.MaxUint64, Verdict: action.Verdict, Priority: action.Priority}
	if action != unchanged || action.Verdict < fastpathVerdictVERDICT_GOTO || l.bank.Tuples[0].Best > action.Priority {
		return fastpathVerdictVERDICT_MISS
	}
	return action.Verdict
}

// addOwn gives a port a shortcut if its first rule for a kind of frame only asks for one MAC and one address, and
// sends the frame on to be routed.
func (l *layout) addOwn(port *fastpathPort, kind fastpathKind, first encoded) {
	if kind == fastpathKindKIND_OTHER {
		return
	}
	source, high, low := first.pattern[fastpathWordWORD_SOURCE].value, first.pattern[fastpathWordWORD_SRC_HI].value, first.pattern[fastpathWordWORD_SRC_LO].value
	var exact pattern
	exact[fastpathWordWORD_SOURCE] = test{source, math.MaxUint64}
	exact[fastpathWordWORD_SRC_HI], exact[fastpathWordWORD_SRC_LO] = test{high, math.MaxUint64}, test{low, math.MaxUint64}
	if kind == fastpathKindKIND_IPV4 {
		exact[fastpathWordWORD_SRC_HI].value, exact[fastpathWordWORD_SRC_LO].value = 0, low&math.MaxUint32
	}
	action, octets := first.action, fabric.MAC(source).Octets()
	macHigh, macLow := binary.NativeEndian.Uint16(octets[:]), binary.NativeEndian.Uint32(octets[2:])
	otherMAC := port.Own[fastpathKindKIND_IPV4] != 0 && (port.MacHigh != macHigh || port.MacLow != macLow)
	onlyRoutes := action.Verdict == goTo(fastpathStageSTAGE_ROUTE) && action.LabelKeep == math.MaxUint64 && action.LabelValue == 0 && action.Shift == 0
	if first.pattern != exact || otherMAC || !onlyRoutes {
		return
	}
	port.Own[kind], port.MacHigh, port.MacLow = l.addAction(action), macHigh, macLow
	address := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, high), low)
	if kind == fastpathKindKIND_IPV4 {
		port.Ipv4 = binary.NativeEndian.Uint32(address[12:])
	} else {
		port.Ipv6 = [2]uint64{binary.NativeEndian.Uint64(address), binary.NativeEndian.Uint64(address[8:])}
	}
}
