package level0

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/frames"
)

// The values are few and close together, so that rules overlap and packets land on their edges.
var (
	somePrefixes  = []string{"0.0.0.0/0", "10.0.0.0/30", "10.0.0.2/31", "10.0.0.1/32", "10.0.0.4/32", "::/0", "fd00::/126", "fd00::2/127", "fd00::1/128", "fd00::4/128"}
	somePorts     = []uint16{0, 1, 2, 7, 8, 9, 1023, 1024, 65534, 65535}
	someProtocols = []fabric.Protocol{fabric.TCP, fabric.TCP, fabric.UDP, fabric.SCTP, fabric.ICMP, fabric.ICMPv6, 47}
)

type dice struct{ *rand.Rand }

func (d dice) port() uint16              { return somePorts[d.IntN(len(somePorts))] }
func (d dice) protocol() fabric.Protocol { return someProtocols[d.IntN(len(someProtocols))] }
func (d dice) small() uint8              { return uint8(d.IntN(4)) }
func (d dice) flags() fabric.TCPFlags    { return fabric.TCPFlags(d.IntN(256) & 0x92) }
func (d dice) prefix() netip.Prefix {
	return netip.MustParsePrefix(somePrefixes[d.IntN(len(somePrefixes))])
}

func (d dice) ports() fabric.PortRange {
	a, b := d.port(), d.port()
	return fabric.PortRange{First: min(a, b), Last: max(a, b)}
}

func several[T comparable](d dice, draw func() T) (list []T) {
	for range max(0, d.IntN(6)-2) {
		list = append(list, draw())
	}
	return list
}

func (d dice) rule() fabric.PolicyRule {
	r := fabric.PolicyRule{Verdict: fabric.Verdict(d.IntN(2)), Src: several(d, d.prefix), Dst: several(d, d.prefix)}
	switch d.IntN(4) {
	case 0:
		r.Protocols = several(d, d.protocol)
	case 1:
		r.Protocols, r.ICMPTypes, r.ICMPCodes = []fabric.Protocol{d.protocol()}, several(d, d.small), several(d, d.small)
	case 2:
		r.Protocols, r.SrcPorts, r.DstPorts = several(d, d.protocol), several(d, d.ports), several(d, d.ports)
	default:
		r.Protocols, r.DstPorts, r.FlagsSet, r.FlagsClear = []fabric.Protocol{fabric.TCP}, several(d, d.ports), d.flags(), d.flags()
	}
	return r
}

func fabricWith(policy *fabric.Policy) *fabric.Fabric {
	return &fabric.Fabric{Networks: []fabric.Network{{Name: "n", Policy: policy}}}
}

func (d dice) policy() *fabric.Policy {
	policy := &fabric.Policy{Default: fabric.Verdict(d.IntN(2))}
	for range d.IntN(14) {
		if r := d.rule(); fabricWith(&fabric.Policy{Rules: []fabric.PolicyRule{r}}).Validate() == nil {
			policy.Rules = append(policy.Rules, r)
		}
	}
	return policy
}

type testPacket struct {
	src, dst         netip.Addr
	protocol         fabric.Protocol
	srcPort, dstPort uint16
	kind, code       uint8
	flags            fabric.TCPFlags
	first, later     bool
}

func (d dice) packet() testPacket {
	p := testPacket{protocol: d.protocol(), srcPort: d.port(), dstPort: d.port(), kind: d.small(), code: d.small(), flags: d.flags()}
	p.src, p.dst = netip.AddrFrom4([4]byte{10, 3: 1 + d.small()}), netip.AddrFrom4([4]byte{10, 3: 1 + d.small()})
	if p.protocol == fabric.ICMPv6 || p.protocol != fabric.ICMP && d.IntN(2) == 0 {
		p.src, p.dst = netip.AddrFrom16([16]byte{0xfd, 15: 1 + d.small()}), netip.AddrFrom16([16]byte{0xfd, 15: 1 + d.small()})
	}
	part := d.IntN(4)
	p.first, p.later = part == 0, part == 1
	return p
}

func (p testPacket) frame() []byte {
	header := make([]byte, 24)
	binary.BigEndian.PutUint32(header, uint32(p.srcPort)<<16|uint32(p.dstPort))
	if header[12], header[13] = 5<<4, byte(p.flags); !p.protocol.HasPorts() {
		header[0], header[1] = p.kind, p.code
	}
	from, to := frames.Party{Addr: p.src}, frames.Party{Addr: p.dst}
	var offset, more byte
	if p.first {
		more = 1
	} else if p.later {
		offset = 3
	}
	if p.src.Is6() && offset+more > 0 {
		return frames.IP(from, to, 44, append([]byte{byte(p.protocol), 0, 0, offset<<3 | more, 0, 0, 0, 1}, header...))
	}
	frame := frames.IP(from, to, p.protocol, header)
	if p.src.Is4() {
		frame[20], frame[21] = more<<5, offset
	}
	return frame
}

func admits[T comparable](list []T, test func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, test)
}

// matches is the manual's word on what a rule matches.
func (p testPacket) matches(r fabric.PolicyRule) bool {
	has := func(addr netip.Addr) func(netip.Prefix) bool {
		return func(prefix netip.Prefix) bool { return prefix.Contains(addr) }
	}
	spans := func(port uint16) func(fabric.PortRange) bool {
		return func(ports fabric.PortRange) bool { return ports.First <= port && port <= ports.Last }
	}
	addresses := admits(r.Src, has(p.src)) && admits(r.Dst, has(p.dst))
	protocol := len(r.Protocols) == 0 || slices.Contains(r.Protocols, p.protocol)
	looksInside := r.SrcPorts != nil || r.DstPorts != nil || r.ICMPTypes != nil || r.ICMPCodes != nil || r.FlagsSet|r.FlagsClear != 0
	switch {
	case p.later && p.src.Is6() && r.Verdict == fabric.Allow:
		return addresses && admits(r.Protocols, func(protocol fabric.Protocol) bool { return protocol != fabric.ICMP })
	case p.later && p.src.Is6():
		return addresses && len(r.Protocols) == 0
	case p.later:
		return addresses && protocol && (r.Verdict == fabric.Allow || !looksInside)
	}
	return addresses && protocol && admits(r.SrcPorts, spans(p.srcPort)) && admits(r.DstPorts, spans(p.dstPort)) &&
		(r.ICMPTypes == nil || slices.Contains(r.ICMPTypes, p.kind)) && (r.ICMPCodes == nil || slices.Contains(r.ICMPCodes, p.code)) &&
		p.flags&r.FlagsSet == r.FlagsSet && p.flags&r.FlagsClear == 0
}

func (p testPacket) isOpaqueTo(policy *fabric.Policy) bool {
	if p.later {
		return p.src.Is4() && p.protocol == fabric.TCP && slices.ContainsFunc(policy.Rules, func(r fabric.PolicyRule) bool { return r.FlagsSet|r.FlagsClear != 0 })
	}
	return p.first && (p.protocol.HasPorts() && p.srcPort|p.dstPort == 0 || p.protocol == fabric.ICMPv6 && p.kind == 0)
}

func TestCompiledPoliciesAgreeWithANaiveReading(t *testing.T) {
	d := dice{rand.New(rand.NewPCG(1, 2))}
	outcomes := map[flow.Reason]int{}
	for range 400 {
		policy := d.policy()
		layout := NewLayout(fabricWith(policy), Cabling{})
		rules := layout.policies[0]().rules
		expectSound(t, rules)
		node := flow.NewInterpreter(append(slices.Clone(rules),
			rule(flow.TableForward, 0, nil, flow.SetNetwork(networkNumber(0)), flow.Goto(flow.TablePolicy)), rule(flow.TableRoute, 0, nil, flow.Output(2))))
		for range 200 {
			p := d.packet()
			index, verdict := len(policy.Rules), policy.Default
			if at := slices.IndexFunc(policy.Rules, p.matches); at >= 0 {
				index, verdict = at, policy.Rules[at].Verdict
			}
			want := map[fabric.Verdict]flow.Reason{fabric.Allow: flow.NotDropped, fabric.Deny: flow.Denied}[verdict]
			if p.isOpaqueTo(policy) {
				want = flow.Opaque
			}
			result := node.Run(1, p.frame())
			got, counted := layout.PolicyRule(0, result.Matched[1].Counter)
			// An allowed later fragment may be counted by any rule that lets it pass.
			if result.Dropped != want || counted != (want != flow.Opaque) || counted && got != index && (!p.later || verdict == fabric.Deny) {
				t.Fatalf("%+v gets %v from rule %d, want %v from rule %d of %+v", p, result.Dropped, got, want, index, policy)
			}
			outcomes[want]++
		}
	}
	if min(outcomes[flow.NotDropped], outcomes[flow.Denied], outcomes[flow.Opaque]) < 100 {
		t.Errorf("the packets hardly test some outcome: %v", outcomes)
	}
}

// expectSound checks that the rules are valid, and that no frame can match two of one priority.
func expectSound(t *testing.T, rules []flow.Rule) {
	t.Helper()
	for i, a := range rules {
		if err := a.Validate(); err != nil {
			t.Fatalf("%v: %v", a, err)
		}
		for _, b := range rules[:i] {
			if a.Priority == b.Priority && overlap(a.Match, b.Match) {
				t.Fatalf("%v overlaps %v", a, b)
			}
		}
	}
}

func overlap(a, b flow.Match) bool {
	span := func(c flow.Cond) (first, last uint64) {
		if c.Range != (fabric.PortRange{}) {
			return uint64(c.Range.First), uint64(c.Range.Last)
		}
		return c.Value.Lo, c.Value.Lo | ^c.Mask.Lo&0xffff
	}
	b = withImplied(b)
	return !slices.ContainsFunc(withImplied(a), func(x flow.Cond) (apart bool) {
		y, shared := b.Find(x.Field)
		if shared && (x.Field == flow.SrcPort || x.Field == flow.DstPort) {
			xFirst, xLast := span(x)
			yFirst, yLast := span(y)
			return xLast < yFirst || yLast < xFirst
		}
		return shared && (x.Value.Hi^y.Value.Hi)&x.Mask.Hi&y.Mask.Hi|(x.Value.Lo^y.Value.Lo)&x.Mask.Lo&y.Mask.Lo != 0
	})
}

// withImplied adds the protocol that all later fragments of IPv6 have.
func withImplied(m flow.Match) flow.Match {
	if slices.Contains(m, isLaterFragment) && slices.Contains(m, isIPv6[0]) {
		return m.With(flow.Is(flow.IPProto, 44))
	}
	return m
}
