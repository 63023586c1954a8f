package rpc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// Sound is the [Condition] of a node about which there is nothing to say.
const Sound = "ok"

// HasAgent reports whether a node is meant to have one.
func HasAgent(node *api.NodeStatus) bool { return node.GetKind() == "" }

// IsCurrent reports whether a node's agent is connected, and has installed a generation.
func IsCurrent(node *api.NodeStatus, generation uint64) bool {
	return node.GetConnected() && node.GetReport().GetGeneration() == generation && node.GetReport().GetError() == ""
}

// somePorts gives an endpoint's port by the name of that.
func somePorts(ports []uint32, endpoints map[uint32]string) string {
	var names []string
	for _, port := range slices.Sorted(slices.Values(ports)) {
		names = append(names, cmp.Or(endpoints[port], fmt.Sprint(port)))
	}
	return wording.SomeOf(names)
}

// flapping returns the damped ports, but for those that are avoided for their MTU.
func flapping(report *api.Report) []uint32 {
	return slices.DeleteFunc(slices.Clone(report.GetPortsDamped()), func(port uint32) bool {
		return slices.ContainsFunc(report.GetNarrow(), func(narrow *api.Narrowing) bool { return narrow.GetPort() == port && narrow.GetAvoided() })
	})
}

func describeNarrowing(narrow *api.Narrowing) string {
	mtu, where := narrow.GetMtu(), "here"
	if far := narrow.GetFarMtu(); far != 0 && (mtu == 0 || far < mtu) {
		mtu, where = far, "there"
	}
	fate := "loses their longest frames"
	if narrow.GetAvoided() {
		fate = "is avoided"
	}
	return fmt.Sprintf("the cable from port %d to %s:%s has MTU %d %s where guests have %d, and %s",
		narrow.GetPort(), narrow.GetFarNode(), narrow.GetFarInterface(), mtu, where, narrow.GetNeeded(), fate)
}

// Condition says in one line how a node stands.
func Condition(node *api.NodeStatus, generation uint64) string {
	state, report := Sound, node.GetReport()
	switch {
	case !HasAgent(node):
		return Sound // its neighbours tell of its cables
	case !node.GetConnected():
		state = "no agent"
	case report.GetError() != "":
		state = "failing: " + report.GetError()
	case report.GetGeneration() != generation:
		state = "installing"
	}
	if node.GetFenced() {
		state += "; cut off until it has its rules"
	} else if node.GetBehind() {
		state += "; left behind on earlier rules"
	}
	if rival := node.GetRival(); rival != "" {
		state += "; another agent claims this name, from " + rival
	}
	if down := report.GetPortsDown(); len(down) > 0 {
		state += "; ports down: " + somePorts(down, node.GetEndpointsDown())
	}
	for _, wrong := range report.GetMiscabled() {
		state += fmt.Sprintf("; port %d is miscabled, to %q on %q", wrong.GetPort(), wrong.GetFarInterface(), wrong.GetFarNode())
	}
	if silent := report.GetPortsSilent(); len(silent) > 0 {
		state += "; no probes arrive on ports " + somePorts(silent, nil)
	}
	var unheard []string
	for _, peer := range report.GetUnheard() {
		unheard = append(unheard, fmt.Sprintf("%s:%s on port %d", peer.GetNode(), peer.GetInterface(), peer.GetPort()))
	}
	if len(unheard) > 0 {
		state += "; no probes arrive from " + wording.SomeOf(unheard)
	}
	if damped := flapping(report); len(damped) > 0 {
		state += "; ports " + somePorts(damped, nil) + " flap, and are avoided"
	}
	for _, narrow := range report.GetNarrow() {
		state += "; " + describeNarrowing(narrow)
	}
	if consuming := report.GetPortsWithoutLldp(); len(consuming) > 0 {
		state += "; ports " + somePorts(consuming, nil) + " work, but their NICs consume LLDP: see `tinyfib doctor`"
	}
	if report.GetWarning() != "" {
		state += "; " + report.GetWarning()
	}
	return strings.Join(strings.Fields(state), " ")
}
