package level0

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// A network's policy allows or denies what its endpoints send.
func init() { register(feature{network: enforcePolicy}) }

func enforcePolicy(b *builder, network fabric.NetworkID) {
	if b.allowAll {
		b.add(flow.TablePolicy, 0, flow.All(inNetwork(network)), flow.Goto(flow.TableRoute))
		return
	}
	b.out.Rules = append(b.out.Rules, b.policies[network]().rules...)
}

// afterAdmit returns the table that a network's frames go on to once port security has passed them.
func (l *Layout) afterAdmit(network fabric.NetworkID) flow.Table {
	if l.Fabric.Networks[network].Policy != nil {
		return flow.TablePolicy
	}
	return flow.TableRoute
}

const (
	// A policy's rules count down from below its guards; the default has priority 0.
	priorityGuard = 60000
	// ruleBits are those of a counter that hold the rule's index. The others are a hash of the policy.
	ruleBits = 0xffff
)

var (
	isFirstFragment = flow.All(flow.Is(flow.Fragment, 1), flow.Is(flow.Later, 0))
	isLaterFragment = flow.Is(flow.Later, 1)
	families        = map[bool]flow.Match{false: isIPv4, true: isIPv6}

	// unknownHeaders are the IPv6 extension headers that Open vSwitch does not look through: mobility,
	// HIP, Shim6, and the two for experiments.
	unknownHeaders = []fabric.Protocol{135, 139, 140, 253, 254}
)

// policyTable is one network's part of [flow.TablePolicy]. It is enforced where frames enter the fabric,
// so that a denied one takes no link and starts no flow.
type policyTable struct {
	rules   []flow.Rule
	counter uint64 // of the first rule
	network flow.Cond
}

// PolicyCounter returns the [flow.Rule.Counter] of a rule of a network's policy, by its index. The
// default comes after the last rule. Any change to the policy gives all of them new counters.
func (l *Layout) PolicyCounter(network fabric.NetworkID, index int) uint64 {
	return l.policies[network]().counter + uint64(index)
}

// PolicyRule is the inverse of [Layout.PolicyCounter].
func (l *Layout) PolicyRule(network fabric.NetworkID, counter uint64) (index int, ok bool) {
	return int(counter & ruleBits), counter != 0 && counter&^ruleBits == l.policies[network]().counter
}

func newPolicyTable(id fabric.NetworkID, network fabric.Network) policyTable {
	policy := network.Policy
	if policy == nil {
		return policyTable{}
	}
	text, _ := json.Marshal(network) // plain data
	sum := sha256.Sum256(text)
	t := policyTable{counter: (binary.BigEndian.Uint64(sum[:]) | 1<<63) &^ ruleBits, network: inNetwork(id)}
	for _, match := range guards(policy) {
		t.rules = append(t.rules, rule(flow.TablePolicy, priorityGuard, match.With(t.network), flow.Drop(flow.Opaque)))
	}
	// Later fragments need rules of their own only ahead of something that would deny them.
	lastDenial := len(policy.Rules)
	for policy.Default == fabric.Allow && lastDenial > 0 && !deniesFragments(policy.Rules[lastDenial-1]) {
		lastDenial--
	}
	passed := map[fragments]bool{}
	for index, r := range policy.Rules {
		matches := []flow.Match{nil}
		if len(r.Src)+len(r.Dst)+len(r.Protocols) > 0 {
			matches = slices.Concat(wholeMatches(r, false), wholeMatches(r, true))
		}
		if r.Verdict == fabric.Allow && index < lastDenial {
			matches = slices.Concat(matches, fragmentMatches(r, false, passed), fragmentMatches(r, true, passed))
		}
		t.add(index, uint16(priorityGuard-1-index), r.Verdict, matches)
	}
	t.add(len(policy.Rules), 0, policy.Default, []flow.Match{nil})
	return t
}

func (t *policyTable) add(index int, priority uint16, verdict fabric.Verdict, matches []flow.Match) {
	actions := []flow.Action{flow.Drop(flow.Denied)}
	if verdict == fabric.Allow {
		actions[0] = flow.Goto(flow.TableRoute)
	}
	for _, match := range matches {
		t.rules = append(t.rules, flow.Rule{Table: flow.TablePolicy, Priority: priority, Match: match.With(t.network), Actions: actions, Counter: t.counter + uint64(index)})
	}
}

// guards match the packets whose receiver might find in them something else than the rules do.
func guards(policy *fabric.Policy) []flow.Match {
	const brokenChain, noNextHeader = 0, 59 // the userspace datapath gives the one, and the kernel's the other
	protocol := func(p fabric.Protocol) flow.Cond { return flow.Is(flow.IPProto, p) }
	matches := []flow.Match{
		isIPv6.With(protocol(brokenChain)),
		isIPv6.With(protocol(noNextHeader)).With(isFirstFragment...),
		isICMPv6(0).With(isFirstFragment...),
	}
	// A first fragment that ends before its transport header does has both ports 0.
	for _, family := range []flow.Match{isIPv4, isIPv6} {
		for _, p := range []fabric.Protocol{fabric.TCP, fabric.UDP, fabric.SCTP} {
			matches = append(matches, family.With(protocol(p), flow.Is(flow.SrcPort, 0), flow.Is(flow.DstPort, 0)).With(isFirstFragment...))
		}
	}
	for _, header := range unknownHeaders {
		if !slices.ContainsFunc(policy.Rules, func(r fabric.PolicyRule) bool { return slices.Contains(r.Protocols, header) }) {
			matches = append(matches, isIPv6.With(protocol(header)))
		}
	}
	// A fragment at offset 8 can overwrite the flags of the first (RFC 1858). IPv6 forbids overlaps.
	if slices.ContainsFunc(policy.Rules, func(r fabric.PolicyRule) bool { return r.FlagsSet|r.FlagsClear != 0 }) {
		matches = append(matches, isIPv4.With(protocol(fabric.TCP), isLaterFragment))
	}
	return matches
}

func testsTransport(r fabric.PolicyRule) bool {
	return len(r.SrcPorts)+len(r.DstPorts)+len(r.ICMPTypes)+len(r.ICMPCodes) > 0 || r.FlagsSet|r.FlagsClear != 0
}

func deniesFragments(r fabric.PolicyRule) bool { return r.Verdict == fabric.Deny && !testsTransport(r) }

// wholeMatches returns the matches of a rule in one family. They do not overlap.
func wholeMatches(r fabric.PolicyRule, ipv6 bool) []flow.Match {
	r, ok := r.InFamily(ipv6)
	if !ok {
		return nil
	}
	matches := cross(betweenAddresses(r, ipv6), exactly(flow.IPProto, r.Protocols))
	if !testsTransport(r) {
		return matches
	}
	var flags []flow.Cond
	if mask := r.FlagsSet | r.FlagsClear; mask != 0 {
		flags = []flow.Cond{flow.Masked(flow.TCPFlags, r.FlagsSet, mask)}
	}
	return cross(matches, []flow.Cond{flow.Is(flow.Later, 0)}, flags, ports(flow.SrcPort, r.SrcPorts), ports(flow.DstPort, r.DstPorts),
		exactly(flow.ICMPType, r.ICMPTypes), exactly(flow.ICMPCode, r.ICMPCodes))
}

// fragments names the later fragments that one match takes.
type fragments struct{ family, src, dst, protocol flow.Cond }

// fragmentMatches returns what it takes for an allowing rule to also pass the later fragments of its
// packets, which lack the transport header and, in IPv6, the protocol. They are of no use without their
// first, which is judged whole. It leaves out those that an earlier rule has passed.
func fragmentMatches(r fabric.PolicyRule, ipv6 bool, passed map[fragments]bool) []flow.Match {
	r, ok := r.InFamily(ipv6)
	if !ok || !testsTransport(r) && (!ipv6 || len(r.Protocols) == 0) {
		return nil
	}
	matches := cross(betweenAddresses(r, ipv6), []flow.Cond{isLaterFragment})
	if !ipv6 {
		matches = cross(matches, exactly(flow.IPProto, r.Protocols))
	}
	return slices.DeleteFunc(matches, func(match flow.Match) (known bool) {
		key := fragments{family: match[0]}
		key.src, _ = match.Find(flow.IPSrc)
		key.dst, _ = match.Find(flow.IPDst)
		key.protocol, _ = match.Find(flow.IPProto)
		known = passed[key]
		passed[key] = true
		return known
	})
}

func betweenAddresses(r fabric.PolicyRule, ipv6 bool) []flow.Match {
	return cross([]flow.Match{families[ipv6]}, within(flow.IPSrc, r.Src), within(flow.IPDst, r.Dst))
}

// cross returns each match with each choice of one condition from every list that is not empty.
func cross(matches []flow.Match, lists ...[]flow.Cond) []flow.Match {
	for _, choices := range lists {
		if len(choices) == 0 {
			continue
		}
		longer := make([]flow.Match, 0, len(matches)*len(choices))
		for _, match := range matches {
			for _, choice := range choices {
				longer = append(longer, match.With(choice))
			}
		}
		matches = longer
	}
	return matches
}

func exactly[N ~uint8](field flow.Field, values []N) (conds []flow.Cond) {
	for _, value := range slices.Compact(slices.Sorted(slices.Values(values))) {
		conds = append(conds, flow.Is(field, value))
	}
	return conds
}

// within tests an address, unless the prefixes hold all.
func within(field flow.Field, prefixes []netip.Prefix) (conds []flow.Cond) {
	for _, prefix := range outermost(prefixes) {
		if prefix.Bits() > 0 {
			conds = append(conds, flow.Within(field, prefix))
		}
	}
	return conds
}

// ports joins the ranges that overlap, and tests nothing if they hold all ports.
func ports(field flow.Field, ranges []fabric.PortRange) (conds []flow.Cond) {
	var joined []fabric.PortRange
	for _, next := range slices.SortedFunc(slices.Values(ranges), func(a, b fabric.PortRange) int { return cmp.Compare(a.First, b.First) }) {
		if last := len(joined) - 1; last >= 0 && next.First <= joined[last].Last {
			joined[last].Last = max(joined[last].Last, next.Last)
		} else {
			joined = append(joined, next)
		}
	}
	for _, ports := range joined {
		if ports != (fabric.PortRange{Last: 1<<16 - 1}) {
			conds = append(conds, flow.Between(field, ports))
		}
	}
	return conds
}
