package milp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// ErrNoSolver says that the cbc program is not installed.
var ErrNoSolver = errors.New("the cbc solver is not on PATH; install it (on Debian: apt install coinor-cbc)")

// Installed returns [ErrNoSolver] unless CBC is there.
func Installed() error {
	if _, err := exec.LookPath(program); err != nil {
		return ErrNoSolver
	}
	return nil
}

const program = "cbc"

// grace is how long CBC may overrun its limit, which it does not check in every phase.
const grace = 5 * time.Second

// Status says how far the solver got.
type Status uint8

const (
	// TimedOut means that no solution was found, nor ruled out, within the time limit.
	TimedOut Status = iota
	// Infeasible means that there is no solution.
	Infeasible
	// Feasible means that time ran out with a solution that may not be the best.
	Feasible
	// Optimal means that no solution is better.
	Optimal
)

// Solution is the solver's answer. It has values only if Status is [Feasible] or [Optimal]; after
// [TimedOut] it still has a Bound.
type Solution struct {
	Status Status
	// Objective is the cost of this solution. No solution costs less than Bound.
	Objective, Bound float64

	set []bool
}

// IsSet reports whether v is 1.
func (s Solution) IsSet(v Var) bool { return s.set[v] }

// Solve runs CBC on one thread for about limit at most. Ending ctx ends it at once.
func (m *Model) Solve(ctx context.Context, limit time.Duration) (Solution, error) {
	if err := Installed(); err != nil {
		return Solution{}, err
	}
	dir, err := os.MkdirTemp("", "tinyfib-milp-")
	if err != nil {
		return Solution{}, fmt.Errorf("making a folder for cbc: %w", err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	var model bytes.Buffer
	if err := errors.Join(m.writeForCBC(&model), os.WriteFile(filepath.Join(dir, "model.lp"), model.Bytes(), 0o600)); err != nil {
		return Solution{}, fmt.Errorf("writing the model for cbc: %w", err)
	}

	limited, cancel := context.WithTimeout(ctx, limit+grace)
	defer cancel()
	cmd := exec.CommandContext(limited, program, "model.lp", "timeMode", "elapsed",
		"seconds", fmt.Sprint(limit.Seconds()), "solve", "solution", "answer.txt")
	cmd.Dir = dir
	log, err := cmd.CombinedOutput()
	switch {
	case ctx.Err() != nil:
		return Solution{}, ctx.Err()
	case err != nil && errors.Is(limited.Err(), context.DeadlineExceeded):
		return Solution{Status: TimedOut, Bound: math.Inf(-1)}, nil
	case err != nil:
		return Solution{}, fmt.Errorf("cbc failed: %w\n%s", err, log)
	}
	// CBC exits with status 0 even when it cannot read the model.
	answer, err := os.ReadFile(filepath.Join(dir, "answer.txt"))
	if err != nil {
		return Solution{}, fmt.Errorf("cbc gave no answer: %w\n%s", err, log)
	}
	return readSolution(string(answer), string(log), len(m.costs))
}

var lowerBound = lazy.Regexp(`(?m)^Lower bound:\s+(\S+)`)

// readSolution reads CBC's solution file, which has a line of status and then a line for each
// variable that is not 0. The bound appears only in the log.
func readSolution(answer, log string, vars int) (Solution, error) {
	head, values, _ := strings.Cut(answer, "\n")
	status, objective, _ := strings.Cut(head, " - objective value ")
	s := Solution{set: make([]bool, vars), Bound: math.Inf(-1)}
	var err error
	s.Objective, err = strconv.ParseFloat(strings.TrimSpace(objective), 64)
	if err != nil {
		return Solution{}, fmt.Errorf("cbc's answer starts with %q: %w", head, err)
	}
	if match := lowerBound().FindStringSubmatch(log); match != nil {
		if bound, err := strconv.ParseFloat(match[1], 64); err == nil {
			s.Bound = bound
		}
	}
	switch {
	case status == "Optimal":
		s.Status, s.Bound = Optimal, s.Objective
	case status == "Infeasible" || status == "Integer infeasible":
		return Solution{Status: Infeasible}, nil
	case strings.HasPrefix(status, "Stopped") && strings.Contains(status, "no integer solution"):
		return Solution{Status: TimedOut, Bound: s.Bound}, nil
	case status == "Stopped on time":
		s.Status = Feasible
	default:
		return Solution{}, fmt.Errorf("cbc ended with the status %q", status)
	}
	for line := range strings.Lines(values) {
		var row, v int
		var value float64
		if _, err := fmt.Sscanf(line, "%d x%d %g", &row, &v, &value); err != nil || v < 0 || v >= vars {
			return Solution{}, fmt.Errorf("cbc's answer has a line that names no variable of the model: %q", line)
		}
		s.set[v] = value > 0.5
	}
	return s, nil
}
