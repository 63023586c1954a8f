package datapath

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// copyTables holds what a layout needs to encode the rules that send a frame out of several ports.
type copyTables struct {
	// floods has the actions of the flood table by network, if its rules test nothing else.
	floods map[uint64][]flow.Action
	// lists and copies have the offsets of those that are in the image. All senders of a network share a list.
	lists  map[string]uint32
	copies map[fastpathCopies]uint32
}

func newCopyTables(flood []flow.Rule) copyTables {
	c := copyTables{floods: map[uint64][]flow.Action{}, lists: map[string]uint32{}, copies: map[fastpathCopies]uint32{}}
	for _, rule := range flood {
		network, tested := rule.Match.Find(flow.Network)
		if !tested || !network.Exact() || len(rule.Match) > 1 || c.floods[network.Value.Lo] != nil {
			clear(c.floods)
			break
		}
		c.floods[network.Value.Lo] = rule.Actions
	}
	return c
}

// copyAction encodes a rule that may set the MACs, and then only sends the frame to several ports, or to the flood table.
func (l *layout) copyAction(rule flow.Rule) (_ fastpathAction, ok bool) {
	if rule.Table != flow.TableDeliver && rule.Table != flow.TableForward {
		return fastpathAction{}, false
	}
	out := fastpathAction{LabelKeep: ^uint64(0), StateKeep: ^uint64(0), Verdict: fastpathVerdictVERDICT_COPY}
	var copies fastpathCopies
	if from, tested := rule.Match.Find(flow.EthSrc); tested && rule.Table == flow.TableForward {
		copies.From, copies.FromMask = from.Value.Lo, from.Mask.Lo
	}
	var flood []flow.Action
	rest := rule.Actions
	for ; rule.Table == flow.TableDeliver && len(rest) > 1 && rest[0].Op != flow.OpOutput; rest = rest[1:] {
		switch action := rest[0]; {
		case action.Op == flow.OpSetEthDst:
			out.LabelValue, out.LabelKeep = action.Arg, 0xffff<<48
		case action.Op == flow.OpSetEthSrc && action.Arg != 0:
			copies.Source = action.Arg
		case action.Op == flow.OpSetNetwork:
			flood = l.floods[action.Arg]
		default:
			return fastpathAction{}, false
		}
	}
	if rest[0] == flow.Goto(flow.TableFlood) {
		rest = flood
	} else if len(rest) < 2 {
		return fastpathAction{}, false
	}
	if len(rest) == 0 || len(rest) > int(fastpathLimitCOPIES_MAX) {
		return fastpathAction{}, false
	}
	ifindexes := make([]uint32, len(rest))
	for i, action := range rest {
		device, present := l.devices[fabric.Port(action.Arg)]
		if action.Op != flow.OpOutput || !present {
			return fastpathAction{}, false
		}
		ifindexes[i] = uint32(device.Index)
	}
	list := string(raw(ifindexes))
	if l.lists[list] == 0 {
		l.lists[list] = l.add([]byte(list))
	}
	copies.Ifindexes, copies.Count = l.lists[list], uint32(len(ifindexes))
	if l.copies[copies] == 0 {
		l.copies[copies] = l.add(raw([]fastpathCopies{copies}))
	}
	out.Arg = l.copies[copies]
	return out, true
}

// handOverLateCopies turns the copying rules of a table that is too long into misses, from some place on. Those merge, so
// the rules behind them keep their room.
func handOverLateCopies(rules []encoded, limit int) []encoded {
	if len(rules) <= limit {
		return rules
	}
	rules = slices.Clone(rules)
	for i := max(0, limit-blockRules); i < len(rules); i++ {
		if action := rules[i].action; action.Verdict == fastpathVerdictVERDICT_COPY {
			rules[i].action = fastpathAction{Priority: action.Priority}
		}
	}
	return rules
}

func (d *decoder) copies(offset uint32) string {
	copies := readAt[fastpathCopies](d.memory, offset)
	var words []string
	if copies.Source != 0 {
		words = append(words, fmt.Sprintf("set_field:%s->eth_src", fabric.MAC(copies.Source&(1<<48-1))))
	}
	for _, ifindex := range readAll[uint32](d.memory, copies.Ifindexes, uint64(min(copies.Count, uint32(fastpathLimitCOPIES_MAX)))) {
		words = append(words, "output:"+d.port(ifindex))
	}
	return strings.Join(words, ",")
}
