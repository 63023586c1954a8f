package topology

import (
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/model/frames/spelling"
)

// ParsePolicy reads what a fabric file has under a network's key "policy". The name appears in errors.
// [fabric.Fabric.Validate] checks the rules once the policy is a network's.
func ParsePolicy(name string, data []byte) (*fabric.Policy, error) {
	file, err := userfile.Decode(name, data)
	if err != nil {
		return nil, err
	}
	doc, err := parseYAML(file)
	if err != nil {
		return nil, err
	}
	policy, _ := (&fabricReader{yamlDoc: doc}).readPolicy(doc.root)
	if doc.err != nil {
		return nil, doc.err
	}
	return policy, nil
}

// readPolicy also returns the line of each rule.
func (r *fabricReader) readPolicy(n *yaml.Node) (policy *fabric.Policy, lines []int) {
	if n == nil {
		return nil, nil
	}
	fields := r.fields(n, "a policy", "default", "rules")
	if isNull(fields["default"]) {
		r.failf(n, "a policy needs \"default: allow\" or \"default: deny\", for what no rule matches")
		return nil, nil
	}
	policy = &fabric.Policy{Default: r.readVerdict(fields["default"], "default")}
	for _, rule := range r.list(fields["rules"], "rules") {
		policy.Rules = append(policy.Rules, r.readRule(rule))
		lines = append(lines, rule.Line)
	}
	return policy, lines
}

func (r *fabricReader) readVerdict(n *yaml.Node, key string) fabric.Verdict {
	text := r.text(n, key)
	if strings.EqualFold(text, fabric.Allow.String()) {
		return fabric.Allow
	}
	if !strings.EqualFold(text, fabric.Deny.String()) {
		r.failf(n, "%s is %.40q: write allow or deny", key, text)
	}
	return fabric.Deny
}

func (r *fabricReader) readRule(n *yaml.Node) (rule fabric.PolicyRule) {
	fields := r.fields(n, "a rule", "name", "action", "src", "dst", "protocol", "src_port", "dst_port", "icmp_type", "icmp_code", "tcp_flags")
	if isNull(fields["action"]) {
		r.failf(n, "a rule needs \"action: allow\" or \"action: deny\"")
		return rule
	}
	rule.Name, rule.Verdict = r.text(fields["name"], "name"), r.readVerdict(fields["action"], "action")
	rule.Src = readChoices(r, fields, "src", spelling.ParsePrefix)
	rule.Dst = readChoices(r, fields, "dst", spelling.ParsePrefix)
	rule.Protocols = readChoices(r, fields, "protocol", spelling.ParseProtocol)
	rule.SrcPorts = readChoices(r, fields, "src_port", spelling.ParsePorts)
	rule.DstPorts = readChoices(r, fields, "dst_port", spelling.ParsePorts)
	var only fabric.Protocol
	if len(rule.Protocols) == 1 {
		only = rule.Protocols[0]
	}
	rule.ICMPTypes = readChoices(r, fields, "icmp_type", func(text string) (uint8, error) { return spelling.ParseICMPType(only, text) })
	rule.ICMPCodes = readChoices(r, fields, "icmp_code", spelling.ParseICMPCode)
	for _, flags := range readChoices(r, fields, "tcp_flags", parseFlagTest) {
		rule.FlagsSet, rule.FlagsClear = rule.FlagsSet|flags.set, rule.FlagsClear|flags.unset
	}
	return rule
}

type flagTest struct{ set, unset fabric.TCPFlags }

func parseFlagTest(text string) (test flagTest, err error) {
	test.set, test.unset, err = spelling.ParseTCPFlags(text)
	return test, err
}

// readChoices reads one value, a list, or values between commas. It returns none for "any" or a missing
// key, and for nothing else: a value that a template left empty must not widen a rule.
func readChoices[T netip.Prefix | fabric.PortRange | ~uint8 | flagTest](r *fabricReader, fields yamlFields, key string, parse func(string) (T, error)) (choices []T) {
	n := fields[key]
	if n == nil || r.err != nil {
		return nil
	}
	items := []*yaml.Node{n}
	if isKind(n, yaml.SequenceNode) && len(target(n).Content) > 0 {
		items = target(n).Content
	}
	if slices.ContainsFunc(items, r.isTagged) || r.isTagged(n) {
		r.failf(n, "%s has a \"!\", which YAML takes for a tag: write a clear TCP flag as in -ack, and any other exception as a rule of its own", key)
	}
	for _, item := range items {
		if isKind(item, yaml.SequenceNode) && len(target(item).Content) == 0 || r.text(item, "an entry of "+key) == "" {
			r.failf(item, "%s is empty: give a value, or write \"any\"", key)
		}
		texts := strings.Split(r.text(item, key), ",")
		for _, text := range texts {
			text = strings.TrimSpace(text)
			if strings.EqualFold(text, "any") || text == "*" {
				if len(items) > 1 || len(texts) > 1 {
					r.failf(item, "%s lists %q beside other values: keep the one or the others", key, text)
				}
				return nil
			}
			choice, err := parse(text)
			if err != nil {
				r.failf(item, "%s: %w", key, err)
				return nil
			}
			choices = append(choices, choice)
		}
	}
	return choices
}
