package rpc

import (
	"fmt"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/wording"
)

// Sound is the [Condition] of a node about which there is nothing to say.
const Sound = "ok"

// IsCurrent reports whether a node's agent is connected, and has installed a generation.
func IsCurrent(node *api.NodeStatus, generation uint64) bool {
	return node.GetConnected() && node.GetReport().GetGeneration() == generation && node.GetReport().GetError() == ""
}

// Condition says in one line how a node stands.
func Condition(node *api.NodeStatus, generation uint64) string {
	state, report := Sound, node.GetReport()
	switch {
	case !node.GetConnected():
		state = "no agent"
	case report.GetError() != "":
		state = "failing: " + report.GetError()
	case report.GetGeneration() != generation:
		state = "installing"
	}
	if down := report.GetPortsDown(); len(down) > 0 {
		var numbers []string
		for _, port := range down {
			numbers = append(numbers, fmt.Sprint(port))
		}
		state += "; ports down: " + wording.SomeOf(numbers)
	}
	for _, wrong := range report.GetMiscabled() {
		state += fmt.Sprintf("; port %d is miscabled, to %q on %q", wrong.GetPort(), wrong.GetFarInterface(), wrong.GetFarNode())
	}
	if silent := report.GetPortsSilent(); len(silent) > 0 {
		state += fmt.Sprintf("; no probes arrive on ports %v", silent)
	}
	if damped := report.GetPortsDamped(); len(damped) > 0 {
		state += fmt.Sprintf("; ports %v flap, and are avoided", damped)
	}
	if report.GetWarning() != "" {
		state += "; " + report.GetWarning()
	}
	return strings.Join(strings.Fields(state), " ")
}
