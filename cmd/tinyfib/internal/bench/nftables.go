package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

var nftVerdicts = map[fabric.Verdict]string{fabric.Allow: "accept", fabric.Deny: "drop"}

// loadNftables makes the bridges of a namespace enforce a policy, as one chain of the same rules in the same order.
func loadNftables(ctx context.Context, node nspace.Name, policy *fabric.Policy) error {
	load := func(script string) error {
		cmd := exec.CommandContext(ctx, "nft", "-f", "-")
		cmd.Stdin = strings.NewReader(script)
		return node.Do(func() error {
			if out, err := cmd.CombinedOutput(); err != nil {
				return fmt.Errorf("nft: %w: %.500s", err, bytes.TrimSpace(out))
			}
			return nil
		})
	}
	// The empty chain goes first, to tell a machine without nftables from a rule that is refused.
	err := load(fmt.Sprintf("add table bridge bench\nadd chain bridge bench rules { type filter hook forward priority 0; policy %s; }\n", nftVerdicts[policy.Default]))
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return missingError{errors.New("nftables is left out, as nft is not on PATH: run `apt-get install nftables`, and put /usr/sbin on PATH")}
	case err != nil:
		return missingError{fmt.Errorf("nftables is left out: it needs a kernel with CONFIG_NF_TABLES_BRIDGE: %w", err)}
	}
	var script strings.Builder
	for _, rule := range policy.Rules {
		for _, ipv6 := range []bool{false, true} {
			if own, ok := rule.InFamily(ipv6); ok {
				fmt.Fprintln(&script, "add rule bridge bench rules", nftMatch(own, ipv6), nftVerdicts[rule.Verdict])
			}
		}
	}
	return load(script.String())
}

// nftMatch tests the addresses before the rest, as they turn most packets away soonest.
func nftMatch(rule fabric.PolicyRule, ipv6 bool) string {
	ip, icmp := "ip", "icmp"
	if ipv6 {
		ip, icmp = "ip6", "icmpv6"
	}
	tests := []string{
		"meta protocol " + ip, nftTest(ip+" saddr", rule.Src), nftTest(ip+" daddr", rule.Dst), nftTest("meta l4proto", rule.Protocols),
		nftTest("th sport", nftRanges(rule.SrcPorts)), nftTest("th dport", nftRanges(rule.DstPorts)),
		nftTest(icmp+" type", rule.ICMPTypes), nftTest(icmp+" code", rule.ICMPCodes),
	}
	if mask := rule.FlagsSet | rule.FlagsClear; mask != 0 {
		tests = append(tests, fmt.Sprintf("tcp flags & %#x == %#x", mask, rule.FlagsSet))
	}
	return strings.Join(tests, " ")
}

func nftTest[T netip.Prefix | string | ~uint8](field string, values []T) string {
	var words []string
	for _, value := range values {
		words = append(words, fmt.Sprint(value))
	}
	switch {
	case len(words) == 0 || strings.HasSuffix(words[0], "/0"):
		return ""
	case len(words) == 1:
		return field + " " + words[0]
	}
	return field + " { " + strings.Join(words, ", ") + " }"
}

func nftRanges(ranges []fabric.PortRange) (words []string) {
	for _, ports := range ranges {
		word := fmt.Sprint(ports.First)
		if ports.Last != ports.First {
			word += fmt.Sprint("-", ports.Last)
		}
		words = append(words, word)
	}
	return words
}
