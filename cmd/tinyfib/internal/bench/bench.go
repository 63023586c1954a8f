// Package bench measures tinyfib beside its peers in the same run, so that the ratios hold on any machine.
package bench

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// medianRatio divides round by round, so that a change in the machine's speed cancels.
func medianRatio(above, below []float64) float64 {
	ratios := make([]float64, len(below))
	for round := range ratios {
		ratios[round] = above[round] / below[round]
	}
	return median(ratios)
}

func sleep(ctx context.Context, duration time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(duration):
		return nil
	}
}

// labOptions name a lab after this process, which keeps it apart from the user's and from other runs'.
func labOptions(purpose, program string, datapath agent.Datapath, scheme plan.Scheme) lab.Options {
	return lab.Options{
		Name: lab.Name(fmt.Sprintf("%s-%d", purpose, os.Getpid())), Datapath: datapath, Program: program,
		Plan: &api.PlanOptions{Scheme: string(scheme), Seed: 1},
	}
}

func hostsOf(f *fabric.Fabric) (hosts []fabric.NodeID) {
	for id, node := range f.Nodes {
		if node.Role == fabric.Host {
			hosts = append(hosts, fabric.NodeID(id))
		}
	}
	return hosts
}

func setTableSizes(f *fabric.Fabric, size int) {
	for i, node := range f.Nodes {
		if node.Role == fabric.Switch {
			f.Nodes[i].TableSize = size
		}
	}
}

// cost is what a process took.
type cost struct{ seconds, peakMiB float64 }

// runChild runs a command of tinyfib that prints a report as JSON.
func runChild[Report any](ctx context.Context, report *Report, program string, args ...string) (cost, error) {
	cmd, began := exec.CommandContext(ctx, program, args...), time.Now()
	out, err := cmd.Output()
	seconds := time.Since(began).Seconds()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%w: %s", err, bytes.TrimSpace(failed.Stderr))
	}
	if err != nil {
		return cost{}, cmp.Or(ctx.Err(), err)
	}
	return cost{seconds, peakMiB(cmd.ProcessState)}, json.Unmarshal(out, report)
}

func peakMiB(ended *os.ProcessState) float64 {
	return float64(ended.SysUsage().(*syscall.Rusage).Maxrss) / 1024
}
