package datapath

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// decoder turns a bank back into rules, for people. It follows offsets as the program does, and trusts none.
type decoder struct {
	memory []byte
	ports  map[uint32]fabric.Port // by interface index
	rules  []decoded
}

// decoded has the place and the match in its key.
type decoded struct{ key, action string }

func (d decoded) String() string { return d.key + " actions=" + d.action }

var kindNames = [...]string{fastpathKindKIND_IPV4: "ipv4", fastpathKindKIND_IPV6: "ipv6", fastpathKindKIND_OTHER: "other"}

// decode lists the rules of each list and block in the order in which they are tried.
func decode(memory []byte, level0 bool, devices map[fabric.Port]Device) []decoded {
	d, bank := &decoder{memory: memory, ports: map[uint32]fabric.Port{}}, readAt[fastpathBank](memory, 0)
	for number, device := range devices {
		d.ports[uint32(device.Index)] = number
	}
	for _, tuple := range bank.Tuples {
		if tuple.Best != 0 {
			d.table(flow.TableForward, tuple, func(key [3]uint64) (p pattern) {
				p[fastpathWordWORD_SOURCE] = test{value: key[0], mask: tuple.SourceMask}
				p[fastpathWordWORD_LABEL] = test{value: key[1], mask: tuple.LabelMask}
				return p
			})
		}
	}
	if !level0 {
		d.blocks("table=forward", bank.Forward)
		return d.rules
	}
	for _, port := range readAll[fastpathPort](memory, bank.Ports, uint64(bank.PortMask)+1) {
		if port.Ifindex == 0 {
			continue
		}
		d.blocks("table=forward in_port="+d.port(port.Ifindex), port.Forward)
		for kind, list := range port.Admit {
			d.list(fmt.Sprintf("table=admit in_port=%s kind=%s", d.port(port.Ifindex), kindNames[kind]), list)
		}
	}
	for _, shared := range sharedStages {
		stage := bank.Stages[shared.stage]
		d.table(shared.Table, stage, func(key [3]uint64) pattern { return shared.keyPattern(key, stage.LabelMask) })
		if shared.FastPath == flow.OnHeaders {
			d.list("table="+shared.Name, stage.Rest)
		} else {
			d.blocks("table="+shared.Name, stage.Rest)
		}
	}
	return d.rules
}

func (d *decoder) port(ifindex uint32) string {
	if number, known := d.ports[ifindex]; known {
		return fmt.Sprint(number)
	}
	return fmt.Sprintf("ifindex_%d", ifindex)
}

func (d *decoder) add(place string, p pattern, action uint32) {
	d.rules = append(d.rules, decoded{strings.TrimSpace(place + " " + p.text()), d.action(readAt[fastpathAction](d.memory, action))})
}

func (d *decoder) list(place string, offset uint32) {
	for _, rule := range readAll[fastpathRule](d.memory, offset, uint64(longestList)) {
		var p pattern
		for i, t := range rule.Test {
			p[i] = test{t.Value, t.Mask}
		}
		d.add(place, p, rule.Action)
		if p == (pattern{}) {
			return
		}
	}
}

func (d *decoder) blocks(place string, offset uint32) {
	for n := 0; offset != 0 && n < int(fastpathLimitBLOCKS_MAX); n++ {
		block := readAt[fastpathBlock](d.memory, offset)
		label := block.LabelShifts[:min(int(block.LabelWindows), len(block.LabelShifts))]
		shifts := slices.Concat(label, block.SourceShifts[:min(int(block.SourceWindows), len(block.SourceShifts))])
		sets := readAll[uint64](d.memory, offset+uint32(sizeOf[fastpathBlock]()), uint64(256*len(shifts)))
		for i := range blockRules {
			var p pattern
			action := block.Actions[placeInBlock(i)]
			for w := 0; action != 0 && w < len(sets)/256; w++ {
				word := &p[fastpathWordWORD_LABEL]
				if w >= len(label) {
					word = &p[fastpathWordWORD_SOURCE]
				}
				window := windowTest(sets[256*w:][:256], i)
				word.value, word.mask = word.value|window.value<<shifts[w], word.mask|window.mask<<shifts[w]
			}
			if action != 0 {
				d.add(place, p, action)
			}
		}
		offset = block.Next
	}
}

// windowTest returns the bits that are the same in all the values which a rule allows.
func windowTest(sets []uint64, rule int) test {
	ones, zeros := uint64(0xff), uint64(0xff)
	for value, set := range sets {
		if set>>rule&1 != 0 {
			ones, zeros = ones&uint64(value), zeros&^uint64(value)
		}
	}
	return test{ones, ones | zeros}
}

func (d *decoder) table(which flow.Table, table fastpathTable, patternOf func(key [3]uint64) pattern) {
	first := len(d.rules)
	for _, entry := range readAll[fastpathEntry](d.memory, table.Entries, table.size()) {
		if entry.Action != 0 {
			d.add("table="+which.String()+" hashed", patternOf(entry.Key), entry.Action)
		}
	}
	slices.SortFunc(d.rules[first:], func(a, b decoded) int { return strings.Compare(a.key, b.key) })
}

// text spells a pattern as the rules that it was made from are spelt.
func (p pattern) text() string {
	of := func(field flow.Field) flow.Cond {
		place, all := places[field], flow.Is(field, 0).Mask
		cond := flow.Masked(field, p[place.word].value>>place.shift, p[place.word].mask>>place.shift&all.Lo)
		if all.Hi != 0 {
			cond.Value.Hi, cond.Mask.Hi = p[place.word+1].value, p[place.word+1].mask
		}
		return cond
	}
	// These share their places, and the type or the protocol says which is meant.
	transport := []flow.Field{flow.SrcPort, flow.DstPort}
	if protocol := of(flow.IPProto).Value.Lo; protocol == flow.ProtoICMP || protocol == flow.ProtoICMPv6 {
		transport = []flow.Field{flow.ICMPType, flow.ICMPCode}
	} else if of(flow.EthType).Value.Lo == flow.TypeARP {
		transport = []flow.Field{flow.ARPOp}
	}
	var match flow.Match
	for _, field := range append(transport, flow.Network, flow.Bucket, flow.EthSrc, flow.EthDst, flow.Tag, flow.EthType, flow.IPProto, flow.IPSrc, flow.Fragment, flow.Target, flow.Later, flow.TCPFlags) {
		if cond := of(field); cond.Mask != (flow.Value{}) {
			match = match.With(cond)
		}
	}
	return match.String()
}

func (d *decoder) action(a fastpathAction) string {
	var words []string
	say := func(when bool, word string) {
		if when {
			words = append(words, word)
		}
	}
	const macBits = 1<<48 - 1
	if a.Verdict != fastpathVerdictVERDICT_MISS && a.Verdict != fastpathVerdictVERDICT_DROP {
		say(uint32(a.StateKeep) == 0, fmt.Sprintf("set_field:%d->reg0", uint32(a.StateValue)))
		say(a.StateKeep>>32 == 0, fmt.Sprintf("set_field:%d->reg1", a.StateValue>>32))
		say(a.Source != 0, fmt.Sprintf("set_field:%s->eth_src", fabric.MAC(a.Source&macBits)))
		say(a.LabelKeep&macBits == 0, fmt.Sprintf("set_field:%s->eth_dst", fabric.MAC(a.LabelValue&macBits)))
		say(a.Shift != 0, fmt.Sprintf("shift_vid:%d", a.Shift))
		say(a.LabelKeep>>48 == 0, "pop_vlan")
		say(a.LabelValue>>48 != 0, fmt.Sprintf("push_vid:%d", a.LabelValue>>48&^flow.TagPresent))
		say(a.Buckets != 0, fmt.Sprintf("hash:%d", a.Buckets))
		say(a.Advertise, "advertise")
	}
	return strings.Join(append(words, d.verdict(a)), ",")
}

func (d *decoder) verdict(a fastpathAction) string {
	switch a.Verdict {
	case fastpathVerdictVERDICT_MISS:
		return "ovs"
	case fastpathVerdictVERDICT_DROP:
		return "drop:" + counterReason(a.Arg).String()
	case fastpathVerdictVERDICT_COPY:
		return d.copies(a.Arg)
	case fastpathVerdictVERDICT_ANSWER:
		return "answer"
	case fastpathVerdictVERDICT_OUTPUT, fastpathVerdictVERDICT_OUTPUT_PEER:
		if a.Arg == 0 {
			return "in_port"
		}
		return "output:" + d.port(a.Arg)
	}
	for stage, spec := range walked {
		if a.Verdict == goTo(fastpathStage(stage)) {
			return "goto:" + spec.Name
		}
	}
	return fmt.Sprintf("verdict_%d", a.Verdict)
}
