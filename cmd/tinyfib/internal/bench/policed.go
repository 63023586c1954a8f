package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
)

// RuleSet is a policy, and flows from inside its rules.
type RuleSet struct {
	Name   string
	Policy *fabric.Policy
	// Allowed and Denied hold no flow twice.
	Allowed, Denied []classbench.Header
}

// NewRuleSet draws verdicts for the rules, and that many flows, the same on every run.
func NewRuleSet(name string, rules []classbench.Rule, flows int) (RuleSet, error) {
	policy, err := classbench.Policy(rules, 1)
	if err != nil {
		return RuleSet{}, err
	}
	set, seen := RuleSet{Name: name, Policy: policy}, map[classbench.Header]bool{}
	for _, flow := range classbench.Headers(rules, flows, 1) {
		switch {
		case seen[flow]:
		case flow.Verdict(policy) == fabric.Allow:
			set.Allowed = append(set.Allowed, flow)
		default:
			set.Denied = append(set.Denied, flow)
		}
		seen[flow] = true
	}
	if len(set.Allowed) == 0 {
		return set, errors.New("the verdicts drawn for its rules deny every flow, which leaves nothing to measure: give more rules, or more flows")
	}
	return set, nil
}

// PolicedForwarder is the medians of one forwarder on the allowed flows of a rule set. A ratio is the median
// of those of the rounds.
type PolicedForwarder struct {
	Set   string `json:"set"`
	Rules int    `json:"rules"`
	// The forwarder passed each of the allowed flows, and none of the denied.
	AllowedFlows int     `json:"allowed_flows"`
	DeniedFlows  int     `json:"denied_flows"`
	Name         string  `json:"name"`
	OpenKpps     float64 `json:"no_policy_kpps"`
	Kpps         float64 `json:"policy_kpps"`
	// Kept is its rate with the policy divided by its rate without.
	Kept   float64 `json:"policy_ratio"`
	PerCPU float64 `json:"kpackets_per_cpu_s"`
	// TCRatio and XDPRatio are those paths' rates divided by this one's, all with the policy.
	TCRatio  float64 `json:"tc_ratio"`
	XDPRatio float64 `json:"xdp_ratio"`
}

// policySamples has a value for each round.
type policySamples struct{ rate, perCPU []float64 }

// Policed measures each forwarder with and without a policy, between two guests of one host. A longer chain
// would hide the policy's cost, which only the first node pays.
func Policed(ctx context.Context, set RuleSet, opt DatapathOptions) (rows []PolicedForwarder, err error) {
	nftables := bridges
	nftables.name = "Linux bridge, nftables"
	designs := []design{tinyfibTC, tinyfibXDP, tinyfibOVS, afxdpWoken, afxdpPolling, nftables}
	open, policed := map[string]*policySamples{}, map[string]*policySamples{}
	var entries []entry
	for _, d := range designs {
		open[d.name], policed[d.name] = &policySamples{}, &policySamples{}
		without, err1 := open[d.name].entry(ctx, d, RuleSet{Allowed: set.Allowed}, opt.Duration)
		with, err2 := policed[d.name].entry(ctx, d, set, opt.Duration)
		if err := cmp.Or(err1, err2); err != nil {
			return nil, err
		}
		entries = append(entries, without, with)
	}
	if err := race(ctx, opt, set.Name, entries); err != nil {
		return nil, err
	}
	for _, d := range designs {
		if without, with := open[d.name], policed[d.name]; len(without.rate) > 0 && len(with.rate) > 0 {
			rows = append(rows, PolicedForwarder{
				Set: set.Name, Rules: len(set.Policy.Rules), AllowedFlows: len(set.Allowed), DeniedFlows: len(set.Denied), Name: d.name,
				OpenKpps: median(without.rate) / 1e3, Kpps: median(with.rate) / 1e3, Kept: medianRatio(with.rate, without.rate), PerCPU: median(with.perCPU) / 1e3,
				TCRatio: medianRatio(policed[tinyfibTC.name].rate, with.rate), XDPRatio: medianRatio(policed[tinyfibXDP.name].rate, with.rate),
			})
		}
	}
	return rows, nil
}

func (s *policySamples) entry(ctx context.Context, d design, set RuleSet, duration time.Duration) (entry, error) {
	f, err := oneHost()
	if err != nil {
		return entry{}, err
	}
	f.Networks[0].Policy = set.Policy
	f.Endpoints[0].Routes = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	return entry{
		design: d, fabric: f,
		check: func(c *contender) error { return c.checkVerdicts(ctx, set) },
		measure: func(c *contender) error {
			got, err := c.pace(ctx, set.Allowed, duration)
			s.rate, s.perCPU = append(s.rate, got.perSecond), append(s.perCPU, got.perCPUSecond)
			return err
		},
	}, nil
}

// checkVerdicts sends every flow, and fails unless exactly the allowed ones arrive. An allowed frame follows
// each batch of denied ones: once it has arrived they have been judged, and none was lost to a full queue.
func (c *contender) checkVerdicts(ctx context.Context, set RuleSet) error {
	taps, err := c.openCable()
	if err != nil {
		return err
	}
	defer taps.Close()
	denied := map[string]classbench.Header{}
	for i, frame := range c.frames(set.Denied) {
		denied[pastMACs(frame)] = set.Denied[i]
	}
	const batch = batchSize / 2
	for flows := range slices.Chunk(set.Denied, batch) {
		if err := cmp.Or(ctx.Err(), c.deliver(taps, flows, set.Allowed[:1], denied)); err != nil {
			return err
		}
	}
	// Open vSwitch's signature cache goes stale while its table of flows grows. The second pass fills it again,
	// so that the switch is measured in its steady state, which is many times faster.
	for flows := range slices.Chunk(slices.Repeat(set.Allowed, 2), batch) {
		if err := cmp.Or(ctx.Err(), c.deliver(taps, nil, flows, denied)); err != nil {
			return err
		}
	}
	return nil
}

// deliver sends some flows, and then those that it waits for.
func (c *contender) deliver(taps cable, first, awaited []classbench.Header, denied map[string]classbench.Header) error {
	list, missing := c.frames(slices.Concat(first, awaited)), map[string]classbench.Header{}
	for i, frame := range list[len(first):] {
		missing[pastMACs(frame)] = awaited[i]
	}
	// A port that has only just been opened may lose frames, so there are several tries.
	for range firstFrameWait / time.Second {
		if _, err := taps.out.send(messagesOf(list)); err != nil {
			return err
		}
		for len(missing) > 0 {
			frame, err := taps.in.receive(time.Second)
			if err != nil {
				return err
			}
			if frame == nil {
				break
			}
			if flow, found := denied[pastMACs(frame)]; found {
				return fmt.Errorf("it passes a flow that the policy denies: %+v", flow)
			}
			delete(missing, pastMACs(frame))
		}
		if len(missing) == 0 {
			return nil
		}
	}
	return fmt.Errorf("it drops a flow that is allowed: %+v", slices.Collect(maps.Values(missing))[0])
}

// pastMACs returns the part of a frame that no forwarder may change.
func pastMACs(frame []byte) string { return string(frame[12:]) }
