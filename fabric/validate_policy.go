package fabric

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/portmask"
)

// PolicyRuleError is the cause of an [InvalidError] that lies in one rule of a network's policy.
type PolicyRuleError struct {
	// Index is the rule's in [Policy.Rules].
	Index int
	Err   error
}

// Error counts the rules from 1.
func (e *PolicyRuleError) Error() string { return fmt.Sprintf("rule %d: %v", e.Index+1, e.Err) }

// check returns the number of the policy's matches.
func (p *Policy) check() (matches int, err error) {
	if p == nil {
		return 0, nil
	}
	if p.Default > Allow {
		return 0, errors.New("the default must be allow or deny")
	}
	if len(p.Rules) > MaxPolicyRules {
		return 0, &PolicyRuleError{MaxPolicyRules, fmt.Errorf("a policy holds at most %d rules, and this has %d: join some, using lists", MaxPolicyRules, len(p.Rules))}
	}
	names := map[string]struct{}{}
	for i, rule := range p.Rules {
		own, err := rule.check()
		if err == nil && rule.Name != "" {
			err = claimName(names, "rule", rule.Name)
		}
		matches += own
		if err == nil && matches > MaxPolicyMatches {
			err = fmt.Errorf("the rules up to here have more than %d matches, which is the limit: shorten lists, or align port ranges to powers of two", MaxPolicyMatches)
		}
		if err != nil {
			return 0, &PolicyRuleError{i, err}
		}
	}
	return matches, nil
}

func (r PolicyRule) check() (matches int, err error) {
	if err := r.checkLists(); err != nil {
		return 0, err
	}
	for _, ipv6 := range []bool{false, true} {
		own, ok := r.InFamily(ipv6)
		if !ok {
			continue
		}
		if at := slices.IndexFunc(own.Protocols, Protocol.IsExtensionHeader); at >= 0 && ipv6 {
			return 0, fmt.Errorf("in IPv6, %d is an extension header, and rules test the protocol behind those: for IPv4 alone, give the source 0.0.0.0/0", own.Protocols[at])
		}
		product := 1
		for _, count := range []int{len(own.Src), len(own.Dst), len(own.Protocols), countMasks(r.SrcPorts), countMasks(r.DstPorts), len(r.ICMPTypes), len(r.ICMPCodes)} {
			product = min(product*max(count, 1), MaxPolicyMatches+1)
		}
		matches += product
	}
	if matches == 0 {
		return 0, errors.New("no packet can match, as it mixes IPv4 and IPv6: icmp is for IPv4, icmpv6 is for IPv6, and source and destination must share a family")
	}
	return matches, nil
}

func (r PolicyRule) checkLists() error {
	for _, prefix := range slices.Concat(r.Src, r.Dst) {
		switch {
		case !prefix.IsValid() || prefix.Addr().Is4In6():
			return fmt.Errorf("%s is neither an IPv4 nor an IPv6 prefix", prefix)
		case prefix != prefix.Masked():
			return fmt.Errorf("%s has bits set beyond its length: write %s for the subnet, or %s for the one address", prefix, prefix.Masked(), prefix.Addr())
		}
	}
	ports := slices.Concat(r.SrcPorts, r.DstPorts)
	if at := slices.IndexFunc(ports, func(p PortRange) bool { return p.First > p.Last }); at >= 0 {
		return fmt.Errorf("the ports %d-%d run backwards", ports[at].First, ports[at].Last)
	}
	only := func(p Protocol) bool { return len(r.Protocols) == 1 && r.Protocols[0] == p }
	switch {
	case r.Verdict > Allow:
		return errors.New("the verdict must be allow or deny")
	case len(ports) > 0 && (len(r.Protocols) == 0 || slices.ContainsFunc(r.Protocols, func(p Protocol) bool { return !p.HasPorts() })):
		return errors.New("only tcp, udp and sctp have ports: give one or more of those as the protocol")
	case len(r.ICMPTypes)+len(r.ICMPCodes) > 0 && !only(ICMP) && !only(ICMPv6):
		return errors.New("an ICMP type or code needs either icmp or icmpv6 as the protocol")
	case r.FlagsSet|r.FlagsClear != 0 && !only(TCP):
		return errors.New("TCP flags need tcp alone as the protocol")
	case r.FlagsSet&r.FlagsClear != 0:
		return errors.New("a TCP flag cannot be both set and clear")
	}
	return nil
}

func countMasks(ranges []PortRange) (count int) {
	for _, ports := range ranges {
		count += len(portmask.Cover(ports.First, ports.Last))
	}
	return count
}

// policyRoom checks that the node of an endpoint can hold its network's policy beside the others.
func (v *validator) policyRoom(i int) error {
	e := &v.Endpoints[i]
	if v.matches[e.Network] == 0 || !claim(v.policed, onNode[NetworkID]{e.Node, e.Network}) {
		return nil
	}
	v.nodeMatches[e.Node] += v.matches[e.Network]
	if v.nodeMatches[e.Node] > MaxPolicyMatches {
		return fmt.Errorf("with its network, the policies on %s have %d matches, and a node holds %d: move the endpoint, or shorten a policy",
			v.Nodes[e.Node].Name, v.nodeMatches[e.Node], MaxPolicyMatches)
	}
	return nil
}
