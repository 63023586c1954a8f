// Package doctor examines a machine for what an agent needs, and says how to fix what it lacks. It
// asks the kernel and Open vSwitch rather than trusting version numbers, and changes nothing.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// State is how a check came out.
type State string

const (
	// OK needs nothing done.
	OK State = "ok"
	// Warn works, with the limit that the finding names, or could not be checked.
	Warn State = "warn"
	// Mend does not work until someone sees to it.
	Mend State = "mend"
)

// Finding is the outcome of one check.
type Finding struct {
	Check  string `json:"check"`
	State  State  `json:"state"`
	Detail string `json:"detail"`
	// Remedy is empty if the state is [OK].
	Remedy string `json:"remedy,omitempty"`
}

// Node is how the agent is to run, and on which interfaces.
type Node struct {
	agent.Config
	Cables, Guests []string
	// Tagged is set if frames carry a VLAN tag on the cables, as under port stacks.
	Tagged bool
}

// Validate reports a name or a setting that cannot work.
func (n Node) Validate() error {
	for _, name := range slices.Concat([]string{n.Bridge.Name}, n.Cables, n.Guests) {
		if !fabric.ValidInterface(name) {
			return fmt.Errorf("%q cannot be an interface's name: use up to 15 letters, digits, dots, dashes and underscores", name)
		}
	}
	if _, err := rpc.ParseAddresses(n.Planner); n.Planner != "" && err != nil {
		return err
	}
	return n.Datapath.Validate()
}

// Examine checks the machine, as seen from the process's network namespace.
func Examine(ctx context.Context, node Node) []Finding {
	e := &exam{Node: node}
	e.kernel()
	e.openVSwitch(ctx)
	e.interfaces()
	if e.Certs != "" {
		e.certificate()
	}
	if e.Planner != "" {
		e.planner(ctx)
	}
	return e.findings
}

type exam struct {
	Node
	findings []Finding
}

func (e *exam) ok(check, detail string) { e.add(check, OK, detail, "") }

func (e *exam) add(check string, state State, detail, remedy string) {
	e.findings = append(e.findings, Finding{check, state, detail, remedy})
}

// run words a remedy that is one command.
func run(words ...string) string { return "run `" + strings.Join(words, " ") + "`" }
