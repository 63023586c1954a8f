// Package milptest helps tests that need the solver.
package milptest

import (
	"os"
	"os/exec"
	"testing"

	"github.com/tinyfib/tinyfib/internal/milp"
)

// NeedSolver skips the test if CBC is missing. Under CI it fails instead, so that a broken
// installation cannot switch tests off unnoticed.
func NeedSolver(t *testing.T) {
	t.Helper()
	if _, err := exec.LookPath("cbc"); err == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatal(milp.ErrNoSolver)
	}
	t.Skip(milp.ErrNoSolver)
}
