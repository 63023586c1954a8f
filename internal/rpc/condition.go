package rpc

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/wording"
)

// Sound is the [Condition] of a node about which there is nothing to say.
const Sound = "ok"

// IsCurrent reports whether a node's agent is connected, and has installed a generation.
func IsCurrent(node *api.NodeStatus, generation uint64) bool {
	return node.GetConnected() && node.GetReport().GetGeneration() == generation && node.GetReport().GetError() == ""
}

// IsUnwatched reports whether neither end of a link has an agent, so that nothing is known of it.
func IsUnwatched(status *api.StatusResponse, link fabric.Link) bool {
	return !status.GetNodes()[link.A.Node].GetConnected() && !status.GetNodes()[link.B.Node].GetConnected()
}

func somePorts(ports []uint32) string {
	var numbers []string
	for _, port := range slices.Sorted(slices.Values(ports)) {
		numbers = append(numbers, fmt.Sprint(port))
	}
	return wording.SomeOf(numbers)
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
		state += "; ports down: " + somePorts(down)
	}
	for _, wrong := range report.GetMiscabled() {
		state += fmt.Sprintf("; port %d is miscabled, to %q on %q", wrong.GetPort(), wrong.GetFarInterface(), wrong.GetFarNode())
	}
	if silent := report.GetPortsSilent(); len(silent) > 0 {
		state += "; no probes arrive on ports " + somePorts(silent)
	}
	if damped := report.GetPortsDamped(); len(damped) > 0 {
		state += "; ports " + somePorts(damped) + " flap, and are avoided"
	}
	if report.GetWarning() != "" {
		state += "; " + report.GetWarning()
	}
	return strings.Join(strings.Fields(state), " ")
}
