package bench

import (
	"context"
	"fmt"
)

// Planning is what `tinyfib plan` took for one source, verification included.
type Planning struct {
	Source   string  `json:"source"`
	Switches int     `json:"switches"`
	Hosts    int     `json:"hosts"`
	MaxRules int     `json:"max_rules"`
	Seconds  float64 `json:"seconds"`
	PeakMiB  float64 `json:"peak_mib"`
}

// Plan runs the program as a child, so that the peak memory is that plan's alone.
func Plan(ctx context.Context, program, source string) (Planning, error) {
	result := Planning{Source: source}
	took, err := runChild(ctx, &result, program, "plan", "--json", "--", source)
	if err != nil {
		return Planning{}, fmt.Errorf("plan %s: %w", source, err)
	}
	result.Seconds, result.PeakMiB = took.seconds, took.peakMiB
	return result, nil
}
