package datapath

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// layout is a node's rules as an image for one bank.
//
// A table's leading rules are hashed for as long as they have its key's shape, and the rest go to a list
// or to blocks. A rule that the program cannot test or carry out stays in its place, matching at least
// what it did, and hands the frame over.
type layout struct {
	image
	copyTables
	bank     fastpathBank
	settings fastpathSettings

	devices  map[fabric.Port]Device
	policies map[uint32]uint32 // offsets in the classifier's image, by network
}

func newLayout(rules []flow.Rule, devices map[fabric.Port]Device, policies map[uint32]uint32, room int) *layout {
	l := &layout{devices: devices, policies: policies, image: newImage(room)}
	l.settings = fastpathSettings{HairpinCounter: reasonCounter(flow.Hairpin), DeniedCounter: reasonCounter(flow.Denied), OpaqueCounter: reasonCounter(flow.Opaque)}
	l.settings.TooLongCounter, l.bank.FitsAll = reasonCounter(flow.TooLong), fitsAll(devices)
	tables := map[flow.Table][]flow.Rule{}
	for _, rule := range rules {
		if rule.Table != flow.TablePolicy { // which has an image of its own
			tables[rule.Table] = append(tables[rule.Table], rule)
		}
		// A node that routes by flow may get a rule with a tag at any time.
		l.settings.Tags = l.settings.Tags || rule.Table == flow.TableFlow
		l.settings.Learning = l.settings.Learning || rule.Table == flow.TableDepart || rule.Table == flow.TableSender
		_, byPort := rule.Match.Find(flow.InPort)
		l.settings.Level0 = l.settings.Level0 || rule.Table != flow.TableForward || byPort
		for _, action := range rule.Actions {
			l.settings.Level0 = l.settings.Level0 || action.Op == flow.OpSetEthDst
			l.settings.Tags = l.settings.Tags || action.Op == flow.OpPushVID || action.Op == flow.OpShiftVID || action.Op == flow.OpPopVID
		}
	}
	for _, table := range tables {
		slices.SortStableFunc(table, highestFirst)
	}
	l.copyTables = newCopyTables(tables[flow.TableFlood])
	if forward := l.addTuples(tables[flow.TableForward]); l.settings.Level0 {
		l.addPorts(forward, tables[flow.TableAdmit], len(tables[flow.TableHash]) > 0)
	} else {
		l.bank.Forward = l.addBlocks(l.encodeAll(forward))
		l.bank.Shortcuts = [2]uint32{l.addShortcut(tables[flow.TableForward], false), l.addShortcut(tables[flow.TableForward], true)}
	}
	for _, shared := range sharedStages {
		l.addStage(shared, tables[shared.Table])
	}
	copy(l.bytes, raw([]fastpathBank{l.bank}))
	return l
}

// fitsAll returns a frame length that all devices carry. It is no more than IPv6 needs, so that an MTU which is
// lowered holds at once, and without the agent.
func fitsAll(devices map[fabric.Port]Device) uint32 {
	const header, ipv6MTU = 14, 1280
	least := ipv6MTU
	for _, device := range devices {
		least = min(least, cmp.Or(device.MTU, least))
	}
	return uint32(header + least)
}

func highestFirst(a, b flow.Rule) int { return cmp.Compare(b.Priority, a.Priority) }

func (l *layout) addStage(shared sharedStage, rules []flow.Rule) {
	stage := &l.bank.Stages[shared.stage]
	if len(rules) > 0 {
		dst, _ := rules[0].Match.Find(flow.EthDst)
		stage.LabelMask = dst.Mask.Lo
	}
	var entries []fastpathEntry
	for ; len(rules) > 0; rules = rules[1:] {
		key, ok := shared.exactKey(rules[0].Match, stage.LabelMask)
		if !ok {
			break
		}
		entries = append(entries, fastpathEntry{Key: key, Action: l.addAction(l.action(rules[0]))})
	}
	l.addTable(stage, entries, shared.words)
	if rest := l.encodeAll(rules); shared.FastPath == flow.OnHeaders {
		stage.Rest = l.addList(rest)
	} else {
		stage.Rest = l.addBlocks(rest)
	}
}

// encodeAll ends the rules with one for the frames that match none.
func (l *layout) encodeAll(rules []flow.Rule, given ...flow.Field) []encoded {
	all := make([]encoded, 0, len(rules)+1)
	for _, rule := range rules {
		all = append(all, l.encode(rule, given...))
		if all[len(all)-1].pattern == (pattern{}) {
			return all
		}
	}
	return append(all, encoded{action: fastpathAction{Verdict: fastpathVerdictVERDICT_DROP, Arg: reasonCounter(flow.NoRule)}})
}

// addTuples hashes the rules of a long table that have its most common masks, and returns the others.
func (l *layout) addTuples(rules []flow.Rule) []flow.Rule {
	if len(rules) < blockRules {
		return rules
	}
	type masks struct{ source, label uint64 }
	var order []masks
	all, groups := make([]encoded, len(rules)), map[masks][]int{}
	for i, rule := range rules {
		if _, byPort := rule.Match.Find(flow.InPort); !byPort {
			all[i] = l.encode(rule)
			key := masks{all[i].pattern[fastpathWordWORD_SOURCE].mask, all[i].pattern[fastpathWordWORD_LABEL].mask}
			groups[key] = append(groups[key], i)
			if len(groups[key]) == worthHashing {
				order = append(order, key)
			}
		}
	}
	slices.SortStableFunc(order, func(a, b masks) int { return len(groups[b]) - len(groups[a]) })
	count := 0
	for left := len(rules); left >= blockRules && count < min(len(order), len(l.bank.Tuples)); count++ {
		left -= len(groups[order[count]])
	}
	order = order[:count]
	slices.SortFunc(order, func(a, b masks) int { return groups[a][0] - groups[b][0] })
	hashed := make([]bool, len(rules))
	for n, key := range order {
		var entries []fastpathEntry
		for _, i := range groups[key] {
			words := [3]uint64{all[i].pattern[fastpathWordWORD_SOURCE].value, all[i].pattern[fastpathWordWORD_LABEL].value}
			entries, hashed[i] = append(entries, fastpathEntry{Key: words, Action: l.addAction(all[i].action)}), true
		}
		l.bank.Tuples[n] = fastpathTable{SourceMask: key.source, LabelMask: key.label, Best: all[groups[key][0]].action.Priority}
		l.addTable(&l.bank.Tuples[n], entries, 2)
	}
	var rest []flow.Rule
	for i, rule := range rules {
		if !hashed[i] {
			rest = append(rest, rule)
		}
	}
	return rest
}

// worthHashing is the fewest rules for which a probe is cheaper than their share of a block.
const worthHashing = 8
