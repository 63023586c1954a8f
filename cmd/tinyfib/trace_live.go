package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// allHops returns those of a trace, with the one of its ARP or ND request.
func allHops(trace *api.TraceResponse) []*api.Hop {
	if request := trace.GetQuestion(); request != nil {
		return append([]*api.Hop{request}, trace.GetHops()...)
	}
	return trace.GetHops()
}

// liveFailure names the nodes that differ from the plan, and those that could not be asked.
func liveFailure(trace *api.TraceResponse) error {
	var differing, unasked, parts []string
	for _, hop := range allHops(trace) {
		if len(hop.GetLive().GetDifferences()) > 0 {
			differing = append(differing, hop.GetNode())
		}
		if hop.GetLive().GetError() != "" {
			unasked = append(unasked, hop.GetNode())
		}
	}
	slices.Sort(differing)
	slices.Sort(unasked)
	if len(differing) > 0 {
		parts = append(parts, "differs from the plan on "+strings.Join(slices.Compact(differing), ", "))
	}
	if len(unasked) > 0 {
		parts = append(parts, "could not be asked on "+strings.Join(slices.Compact(unasked), ", "))
	}
	if len(parts) == 0 {
		return nil
	}
	return fmt.Errorf("Open vSwitch %s", strings.Join(parts, ", and ")) //nolint:staticcheck // a proper name
}

// printLiveHop marks a difference with ! in the first column, and a node that was not asked with ?.
func printLiveHop(hop *api.Hop) {
	// All of the text is an agent's.
	say := func(line string) { fmt.Println(wording.Printable(line)) }
	live := hop.GetLive()
	switch {
	case live.GetError() != "":
		say("?   Open vSwitch could not be asked: " + live.GetError())
		return
	case len(live.GetDifferences()) > 0:
		say("!   Open vSwitch differs:")
	default:
		say("    Open vSwitch agrees:")
	}
	for _, matched := range live.GetFlows() {
		line := fmt.Sprintf("      %-8s %s", matched.GetTable(), matched.GetFlow())
		if matched.GetUnplanned() {
			line += " (not in the plan)"
		}
		say(line)
	}
	for _, out := range live.GetSent() {
		say("      " + describeSent(hop, &api.Sent{Port: out.GetPort(), To: out.GetTo(), SrcMac: out.GetSrcMac(), DstMac: out.GetDstMac(), Vid: out.GetVid()}))
	}
	if live.GetDropped() != "" {
		say("      dropped (" + live.GetDropped() + ")")
	} else if len(live.GetSent()) == 0 {
		say("      dropped")
	}
	for _, difference := range live.GetDifferences() {
		say("!     " + difference)
	}
	if live.GetNote() != "" {
		say("      note: " + live.GetNote())
	}
}
