package level0

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testpolicy"
)

type packet struct{ testpolicy.Packet }

func admits[T comparable](list []T, test func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, test)
}

// matches is the manual's word on what a rule matches.
func (p packet) matches(r fabric.PolicyRule) bool {
	has := func(addr netip.Addr) func(netip.Prefix) bool {
		return func(prefix netip.Prefix) bool { return prefix.Contains(addr) }
	}
	spans := func(port uint16) func(fabric.PortRange) bool {
		return func(ports fabric.PortRange) bool { return ports.First <= port && port <= ports.Last }
	}
	addresses := admits(r.Src, has(p.Src)) && admits(r.Dst, has(p.Dst))
	protocol := len(r.Protocols) == 0 || slices.Contains(r.Protocols, p.Protocol)
	looksInside := r.SrcPorts != nil || r.DstPorts != nil || r.ICMPTypes != nil || r.ICMPCodes != nil || r.FlagsSet|r.FlagsClear != 0
	switch {
	case p.Later && p.Src.Is6() && r.Verdict == fabric.Allow:
		return addresses && admits(r.Protocols, func(protocol fabric.Protocol) bool { return protocol != fabric.ICMP })
	case p.Later && p.Src.Is6():
		return addresses && len(r.Protocols) == 0
	case p.Later:
		return addresses && protocol && (r.Verdict == fabric.Allow || !looksInside)
	}
	return addresses && protocol && admits(r.SrcPorts, spans(p.SrcPort)) && admits(r.DstPorts, spans(p.DstPort)) &&
		(r.ICMPTypes == nil || slices.Contains(r.ICMPTypes, p.Kind)) && (r.ICMPCodes == nil || slices.Contains(r.ICMPCodes, p.Code)) &&
		p.Flags&r.FlagsSet == r.FlagsSet && p.Flags&r.FlagsClear == 0
}

func (p packet) isOpaqueTo(policy *fabric.Policy) bool {
	if p.Later {
		return p.Src.Is4() && p.Protocol == fabric.TCP && slices.ContainsFunc(policy.Rules, func(r fabric.PolicyRule) bool { return r.FlagsSet|r.FlagsClear != 0 })
	}
	return p.First && (p.Protocol.HasPorts() && p.SrcPort|p.DstPort == 0 || p.Protocol == fabric.ICMPv6 && p.Kind == 0)
}

func TestCompiledPoliciesAgreeWithANaiveReading(t *testing.T) {
	d := testpolicy.Dice{Rand: rand.New(rand.NewPCG(1, 2))}
	outcomes := map[flow.Reason]int{}
	for range 400 {
		policy := d.Policy(14)
		layout := NewLayout(testpolicy.FabricWith(policy), Cabling{})
		rules := layout.policies[0]().rules
		expectSound(t, rules)
		node := flow.NewInterpreter(append(slices.Clone(rules),
			rule(flow.TableForward, 0, nil, flow.SetNetwork(networkNumber(0)), flow.Goto(flow.TablePolicy)), rule(flow.TableRoute, 0, nil, flow.Output(2))))
		for range 200 {
			p := packet{d.Packet()}
			index, verdict := len(policy.Rules), policy.Default
			if at := slices.IndexFunc(policy.Rules, p.matches); at >= 0 {
				index, verdict = at, policy.Rules[at].Verdict
			}
			want := map[fabric.Verdict]flow.Reason{fabric.Allow: flow.NotDropped, fabric.Deny: flow.Denied}[verdict]
			if p.isOpaqueTo(policy) {
				want = flow.Opaque
			}
			result := node.Run(1, p.Frame())
			got, counted := layout.PolicyRule(0, result.Matched[1].Counter)
			// An allowed later fragment may be counted by any rule that lets it pass.
			if result.Dropped != want || counted != (want != flow.Opaque) || counted && got != index && (!p.Later || verdict == fabric.Deny) {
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
