package datapath

import (
	"bytes"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/classifier"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// policy is a node's classifier. It lasts for as long as its rules do, whatever else changes, and a new
// one comes with a new program.
type policy struct {
	rules []flow.Rule
	roots map[uint32]uint32
	// image and tallies are nil if there are no rules.
	image   *region
	tallies *tallies
	// written is what the image was filled with.
	written []byte
}

func newPolicy(rules []flow.Rule) (_ *policy, err error) {
	p := &policy{}
	for _, rule := range rules {
		if rule.Table == flow.TablePolicy {
			p.rules = append(p.rules, rule)
		}
	}
	if p.rules == nil {
		return p, nil
	}
	built, err := classifier.Build(p.rules, classifier.MaxTables)
	if err != nil {
		return nil, err
	}
	p.image, err = newRegion(fastpathVarPolicy, len(built.Image)+classifier.Overhang)
	if err != nil {
		return nil, err
	}
	copy(p.image.memory, built.Image)
	p.tallies, err = newTallies(built.Counters)
	if err != nil {
		p.close()
		return nil, err
	}
	p.roots, p.written = built.Roots, built.Image
	return p, nil
}

// holds reports whether the policy, which may be nil, is that of some rules.
func (p *policy) holds(rules []flow.Rule) bool {
	if p == nil {
		return false
	}
	own := p.rules
	for _, rule := range rules {
		if rule.Table != flow.TablePolicy {
			continue
		}
		if len(own) == 0 || own[0].Priority != rule.Priority || own[0].Counter != rule.Counter ||
			!slices.Equal(own[0].Match, rule.Match) || !slices.Equal(own[0].Actions, rule.Actions) {
			return false
		}
		own = own[1:]
	}
	return len(own) == 0
}

func (p *policy) repair() (damage []inspect.Entry) {
	if p.image != nil && !bytes.HasPrefix(p.image.memory, p.written) {
		damage = append(damage, compareImage("policy", p.image.memory, p.written))
		copy(p.image.memory, p.written)
	}
	return damage
}

func (p *policy) describe(settings *fastpathSettings) {
	if p.image != nil {
		settings.PolicyEnd = uint32(len(p.image.memory) - classifier.Overhang)
		settings.Ranks, settings.Tallies = uint32(p.tallies.ranks), uint32(p.tallies.ranks*p.tallies.cpus)
	}
}

func (p *policy) close() {
	if p == nil {
		return
	}
	p.image.close()
	if p.tallies != nil {
		p.tallies.close()
	}
}
