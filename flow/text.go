package flow

import (
	"fmt"
	"math/bits"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

// String returns the rule as ovs-ofctl reads it. A rule of [TableForward] is plain OpenFlow 1.3 unless
// it shifts a VID; that, and level 0, use Open vSwitch's registers and moves. A range of ports is
// written FIRST-LAST, which only people read: see [Rule.WithoutRanges].
func (r Rule) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "table=%d,priority=%d,", uint8(r.Table), r.Priority)
	r.Match.writeTo(&text)
	text.WriteString("actions=")
	for i, action := range r.Actions {
		if i > 0 {
			text.WriteByte(',')
		}
		if action.Op == OpGoto && Table(action.Arg) < r.Table {
			fmt.Fprintf(&text, "resubmit(,%d)", action.Arg) // goto_table leads only to higher numbers
		} else {
			text.WriteString(r.Match.actionText(action))
		}
	}
	return text.String()
}

// String returns the match as it is within a rule.
func (m Match) String() string {
	var text strings.Builder
	m.writeTo(&text)
	return strings.TrimSuffix(text.String(), ",")
}

// writeTo puts a comma after each condition.
func (m Match) writeTo(text *strings.Builder) {
	for _, cond := range m {
		// One word stands for both conditions on fragments.
		if _, both := m.Find(Later); cond.Field != Fragment || !both {
			text.WriteString(m.condText(cond))
			text.WriteByte(',')
		}
	}
}

func (m Match) condText(cond Cond) string {
	number := func(name string) string {
		if cond.hasRange() {
			return fmt.Sprintf("%s=%d-%d", name, cond.Range.First, cond.Range.Last)
		}
		if cond.Exact() {
			return name + "=" + strconv.FormatUint(cond.Value.Lo, 10)
		}
		return fmt.Sprintf("%s=%#x/%#x", name, cond.Value.Lo, cond.Mask.Lo)
	}
	mac := func(name string) string {
		text := name + "=" + fabric.MAC(cond.Value.Lo).String()
		if cond.Exact() {
			return text
		}
		return text + "/" + fabric.MAC(cond.Mask.Lo).String()
	}
	addr := func(name4, name6 string) string {
		if m.value(EthType) == TypeIPv6 {
			return name6 + "=" + m.addrText(cond)
		}
		return name4 + "=" + m.addrText(cond)
	}
	switch cond.Field {
	case InPort:
		return number("in_port")
	case Network:
		return number("reg0")
	case Bucket:
		return number("reg1")
	case EthSrc:
		return mac("dl_src")
	case EthDst:
		return mac("dl_dst")
	case Tag:
		return fmt.Sprintf("vlan_tci=%#x/%#x", cond.Value.Lo, cond.Mask.Lo)
	case EthType:
		return typeText(cond.Value.Lo)
	case IPProto:
		return number("nw_proto")
	case IPSrc:
		if m.value(EthType) == TypeARP {
			return "arp_spa=" + m.addrText(cond)
		}
		return addr("nw_src", "ipv6_src")
	case IPDst:
		return addr("nw_dst", "ipv6_dst")
	case Fragment:
		return [...]string{"nw_frag=no", "nw_frag=yes"}[cond.Value.Lo]
	case SrcPort:
		return number(m.transport() + "_src")
	case DstPort:
		return number(m.transport() + "_dst")
	case Later:
		if cond.Value.Lo == 1 {
			return "nw_frag=later"
		}
		return [...]string{"nw_frag=not_later", "nw_frag=first"}[m.value(Fragment)]
	case ICMPType:
		return number(m.transport() + "_type")
	case ICMPCode:
		return number(m.transport() + "_code")
	case TCPFlags:
		return fmt.Sprintf("tcp_flags=%#x/%#x", cond.Value.Lo, cond.Mask.Lo)
	case ARPOp:
		return number("arp_op")
	default:
		// Open vSwitch leaves the target out of a datapath flow's mask unless the code is in it.
		return addr("arp_tpa", "icmpv6_code=0,nd_target")
	}
}

func typeText(ethType uint64) string {
	switch ethType {
	case TypeIPv4:
		return "ip"
	case TypeIPv6:
		return "ipv6"
	case TypeARP:
		return "arp"
	}
	return fmt.Sprintf("dl_type=%#04x", ethType)
}

func (m Match) transport() string {
	switch m.value(IPProto) {
	case ProtoTCP:
		return "tcp"
	case ProtoSCTP:
		return "sctp"
	case ProtoICMP:
		return "icmp"
	case ProtoICMPv6:
		return "icmpv6"
	}
	return "udp"
}

// addrText formats a condition as an address, with its mask if it has one.
func (m Match) addrText(cond Cond) string {
	format := func(v Value) string { return m.addr(v).String() }
	size := m.addr(cond.Value).BitLen() / 8
	ignored := Value{^cond.Mask.Hi, ^cond.Mask.Lo}.and(lowBits(8 * size))
	switch count := bits.OnesCount64(ignored.Hi) + bits.OnesCount64(ignored.Lo); {
	case count == 0:
		return format(cond.Value)
	case ignored == lowBits(count):
		return format(cond.Value) + "/" + strconv.Itoa(8*size-count)
	}
	return format(cond.Value) + "/" + format(cond.Mask)
}

func (m Match) actionText(action Action) string {
	switch action.Op {
	case OpOutput:
		return "output:" + strconv.FormatUint(action.Arg, 10)
	case OpGoto:
		return "goto_table:" + strconv.FormatUint(action.Arg, 10)
	case OpSetEthSrc:
		return "set_field:" + fabric.MAC(action.Arg).String() + "->eth_src"
	case OpSetEthDst:
		return "set_field:" + fabric.MAC(action.Arg).String() + "->eth_dst"
	case OpSetNetwork:
		return fmt.Sprintf("set_field:%d->reg0", action.Arg)
	case OpSetBucket:
		return fmt.Sprintf("set_field:%d->reg1", action.Arg)
	case OpPushVID:
		return fmt.Sprintf("push_vlan:0x8100,set_field:%#x->vlan_vid", TagPresent|action.Arg)
	case OpShiftVID:
		// A load would come back from a bridge as this set_field, and so look altered.
		return fmt.Sprintf("move:vlan_tci[%d..11]->vlan_tci[0..%d],set_field:0/%#x->vlan_tci", action.Arg, 11-action.Arg, 0xfff&^(uint16(0xfff)>>action.Arg))
	case OpPopVID:
		return "pop_vlan"
	case OpReturn:
		return "in_port"
	case OpHash:
		return m.hashText(action.Arg)
	case OpAdvertise:
		return fmt.Sprintf("set_field:%d->icmpv6_type", NeighbourAdvertisement)
	case OpAnswer:
		return answerText(Reply(action.Arg))
	}
	return "drop"
}

// hashText borrows the source MAC to hold the ports and the addresses' last octets. Open vSwitch's
// own 5-tuple hashes differ between its builds, whereas that of a MAC is always Jenkins's, which
// the fast path can repeat: a connection keeps its path whichever of the two forwards it.
func (m Match) hashText(buckets uint64) string {
	ip := "ip"
	if m.value(EthType) == TypeIPv6 {
		ip = "ipv6"
	}
	return fmt.Sprintf("push:eth_src[],move:%[1]s_src[]->eth_src[32..47],move:%[1]s_dst[]->eth_src[16..31],"+
		"move:%[2]s_src[0..7]->eth_src[8..15],move:%[2]s_dst[0..7]->eth_src[0..7],"+
		"multipath(eth_src,%[3]d,modulo_n,%[4]d,0,reg1[]),pop:eth_src[]", m.transport(), ip, m.value(IPProto), buckets)
}

func answerText(form Reply) string {
	const (
		swapMACs  = "push:eth_src[],move:eth_dst[]->eth_src[],pop:eth_dst[],"
		advertise = "move:nd_target[]->ipv6_src[],move:eth_src[]->nd_tll[],set_field:2->nd_options_type,set_field:%#x->nd_reserved,in_port"
	)
	switch form {
	case ReplyARP:
		return swapMACs + "move:arp_sha[]->arp_tha[],move:eth_src[]->arp_sha[]," +
			"push:arp_spa[],move:arp_tpa[]->arp_spa[],pop:arp_tpa[],set_field:2->arp_op,in_port"
	case ReplySolicited:
		return swapMACs + "move:ipv6_src[]->ipv6_dst[]," + fmt.Sprintf(advertise, flagsSolicited)
	}
	return "move:eth_dst[]->eth_src[],set_field:33:33:00:00:00:01->eth_dst,set_field:ff02::1->ipv6_dst," +
		fmt.Sprintf(advertise, flagsDuplicate)
}
