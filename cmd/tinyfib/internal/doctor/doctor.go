// Package doctor examines a machine for what an agent needs, and says how to fix what it lacks. It
// asks the kernel and Open vSwitch rather than trusting version numbers, and changes nothing.
package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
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
	// Underlays has the interfaces that are on vxlan switches.
	Underlays map[string]fabric.Tunnel
	// Endpoints are further guests, whose ports are found as the agent finds them.
	Endpoints []fabric.Endpoint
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
	e := &exam{Node: node, bridge: &ovsdb.Bridge{Name: node.Bridge.Name}}
	e.findUnderlays()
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
	// bridge is as the agent would see it, or empty if Open vSwitch does not answer.
	bridge   *ovsdb.Bridge
	findings []Finding
}

func (e *exam) ok(check, detail string) { e.add(check, OK, detail, "") }

func (e *exam) add(check string, state State, detail, remedy string) {
	e.findings = append(e.findings, Finding{check, state, detail, remedy})
}
