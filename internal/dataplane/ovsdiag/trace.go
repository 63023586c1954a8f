package ovsdiag

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/digitalocean/go-openvswitch/ovs"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// mostFlows bounds the flows that are listed for a frame. Flows that loop match thousands of times.
const mostFlows = 32

// translation is what ofproto/trace says of a frame, up to any recirculation.
type translation struct {
	flows   []*api.LiveFlow
	actions string
	// dropped is the reason that a rule has left in its register.
	dropped flow.Reason
}

// translate gives ofproto/trace a frame's fields, and not the frame. With a frame, Open vSwitch would learn from it
// and run all actions but the outputs, so that `tinyfib monitor` would show a drop that never was.
func (s Switch) translate(ctx context.Context, bridge string, inPort fabric.Port, frame headers) (translation, error) {
	matches := []ovs.Match{ovs.InPortMatch(int(inPort))}
	if len(frame.vids) > 0 {
		matches = append(matches, ovs.FieldMatch("vlan_tci", fmt.Sprint(flow.TagPresent|frame.vid())))
	}
	for _, v := range frame.values {
		matches = append(matches, ovs.FieldMatch(v.name, v.text))
	}

	// The library composes the command, but its parser is not given the answer. That fails on valid ones, such as
	// those with SCTP or two TCP flags, and leaves out the tables and the cookies.
	var text string
	var failure error
	client := ovs.New(ovs.Exec(func(_ string, args ...string) ([]byte, error) {
		text, failure = s.appctl(ctx, args[0], args[1:]...)
		return nil, failure
	}))
	if _, err := client.App.ProtoTrace(bridge, "", matches); err != nil {
		return translation{}, cmp.Or(failure, err) // the library's wrapping adds only noise
	}
	return parseTranslation(text)
}

func parseTranslation(text string) (translation, error) {
	var t translation
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		actions, found := strings.CutPrefix(line, "Datapath actions:")
		if found {
			t.actions = strings.TrimSpace(actions)
			return t, nil
		}
		if strings.HasPrefix(line, "Final flow:") {
			t.dropped = flow.Reason(numberAfter(line, ",reg2="))
		}
		number, matched, _ := strings.Cut(line, ". ")
		table, notTable := strconv.ParseUint(number, 10, 8)
		if notTable == nil && strings.Contains(matched, "priority ") && len(t.flows) < mostFlows {
			unplanned := !ofp.Own(numberAfter(matched, ", cookie "))
			t.flows = append(t.flows, &api.LiveFlow{Table: flow.Table(table).String(), Flow: matched, Unplanned: unplanned})
		}
	}
	return t, fmt.Errorf("ofproto/trace names no datapath actions in %.200q", text)
}

// numberAfter returns the number between a prefix and the next comma, or 0.
func numberAfter(text, prefix string) uint64 {
	_, rest, _ := strings.Cut(text, prefix)
	digits, _, _ := strings.Cut(rest, ",")
	n, _ := strconv.ParseUint(digits, 0, 64)
	return n
}

// bridgePort is a port of a bridge, under the number that its flows use.
type bridgePort struct {
	name   string
	number fabric.Port
}

// parsePorts reads from the answer to dpif/show a bridge's ports, by their numbers in the datapath.
func parsePorts(text, bridge string) map[uint32]bridgePort {
	ports := map[uint32]bridgePort{}
	within := false
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) == 1 {
			within = words[0] == bridge+":"
		}
		var port bridgePort
		var inDatapath uint32
		_, err := fmt.Sscanf(line, "%s %d/%d:", &port.name, &port.number, &inDatapath)
		if err == nil && within {
			ports[inDatapath] = port
		}
	}
	return ports
}
