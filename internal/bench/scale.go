package bench

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"syscall"
	"time"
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
	cmd := exec.CommandContext(ctx, program, "plan", "--json", "--", source)
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	began := time.Now()
	out, err := cmd.Output()
	if err != nil {
		return Planning{}, cmp.Or(ctx.Err(), fmt.Errorf("plan %s: %w: %s", source, err, bytes.TrimSpace(complaint.Bytes())))
	}
	result := Planning{Source: source, Seconds: time.Since(began).Seconds()}
	if usage, ok := cmd.ProcessState.SysUsage().(*syscall.Rusage); ok {
		result.PeakMiB = float64(usage.Maxrss) / 1024
	}
	return result, json.Unmarshal(out, &result)
}
