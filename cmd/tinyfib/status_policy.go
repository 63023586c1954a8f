package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/tinyfib/tinyfib/api"
)

// policyStatus is a network's part of the JSON of `tinyfib status --policy`.
type policyStatus struct {
	Network        string       `json:"network"`
	Rules          []ruleStatus `json:"rules"`
	DefaultVerdict string       `json:"default_verdict"`
	DefaultPackets uint64       `json:"default_packets"`
	Unanswered     []string     `json:"unanswered"`
}

type ruleStatus struct {
	Number  uint32 `json:"number"`
	Name    string `json:"name,omitempty"`
	Verdict string `json:"verdict"`
	Text    string `json:"text"`
	Packets uint64 `json:"packets"`
}

func newPolicyStatuses(policies []*api.PolicyStatus) []policyStatus {
	list := []policyStatus{}
	for _, p := range policies {
		status := policyStatus{
			Network:        p.GetNetwork(),
			Rules:          []ruleStatus{},
			DefaultVerdict: p.GetDefaultVerdict(),
			DefaultPackets: p.GetDefaultPackets(),
			Unanswered:     append([]string{}, p.GetUnanswered()...),
		}
		for _, rule := range p.GetRules() {
			status.Rules = append(status.Rules, ruleStatus{
				Number:  rule.GetNumber(),
				Name:    rule.GetName(),
				Verdict: rule.GetVerdict(),
				Text:    rule.GetText(),
				Packets: rule.GetPackets(),
			})
		}
		list = append(list, status)
	}
	return list
}

func printPolicies(policies []policyStatus) error {
	fmt.Println()
	if len(policies) == 0 {
		fmt.Println("no network has a policy")
		return nil
	}
	table := newTable()
	fmt.Fprintln(table, "NETWORK\tNUMBER\tNAME\tPACKETS\tRULE")
	for _, p := range policies {
		if len(p.Unanswered) > 0 {
			warn(fmt.Sprintf("the counts of network %s leave out %s, which did not answer", p.Network, strings.Join(p.Unanswered, ", ")))
		}
		for _, rule := range p.Rules {
			fmt.Fprintf(table, "%s\t%d\t%s\t%d\t%s\n", p.Network, rule.Number, cmp.Or(rule.Name, "-"), rule.Packets, rule.Text)
		}
		fmt.Fprintf(table, "%s\t-\t-\t%d\tdefault: %s\n", p.Network, p.DefaultPackets, p.DefaultVerdict)
	}
	return table.Flush()
}
