package flow

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/portmask"
)

// Between tests that [SrcPort] or [DstPort] lies in a range.
func Between(field Field, ports fabric.PortRange) Cond {
	if masks := portmask.Cover(ports.First, ports.Last); len(masks) == 1 {
		return Masked(field, masks[0].Value, masks[0].Bits)
	}
	return Cond{Field: field, Range: ports}
}

func (c Cond) hasRange() bool { return c.Range != fabric.PortRange{} }

// WithoutRanges returns rules that OpenFlow can hold, and that together match what r does.
func (r Rule) WithoutRanges() []Rule {
	for _, cond := range r.Match {
		if !cond.hasRange() {
			continue
		}
		var rules []Rule
		for _, mask := range portmask.Cover(cond.Range.First, cond.Range.Last) {
			part := r
			part.Match = r.Match.With(Masked(cond.Field, mask.Value, mask.Bits))
			rules = append(rules, part.WithoutRanges()...)
		}
		return rules
	}
	return []Rule{r}
}
