package planner

import (
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func withRedRules(rules string) string {
	return strings.Replace(withB, "[red, blue]", "[{name: red, policy: {default: deny, rules: ["+rules+"]}}, blue]", 1)
}

func TestPolicyIsStoredAndCountedAndOutlastsARefusal(t *testing.T) {
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	testenv.Check(t, p.apply(withRedRules("{name: web, action: allow, protocol: tcp, dst_port: 80}")))
	err := p.apply(withRedRules(strings.Repeat("{action: allow}, ", fabric.MaxPolicyRules+1)))
	if connect.CodeOf(err) != connect.CodeInvalidArgument || !strings.Contains(err.Error(), "at most 30000 rules") {
		t.Errorf("got %v", err)
	}
	p.stop()

	p = start(t, dir)
	h1 := p.connect("h1")
	h1.until(1)
	// The last is left from another policy.
	matched := map[uint64]uint64{1 << 63: 100}
	for _, rule := range h1.pipeline.Rules {
		if rule.Counter != 0 {
			matched[rule.Counter] = map[bool]uint64{true: 3, false: 5}[rule.Priority == 0]
		}
	}
	go func() {
		for message, err := h1.stream.Receive(); err == nil; message, err = h1.stream.Receive() {
			if message.GetCountersRequest() != nil {
				_ = h1.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Counters{Counters: &api.Counters{Forwarded: 8, Matched: matched}}}) // the status shows a failure
			}
		}
	}()
	status, err := p.Status(t.Context(), connect.NewRequest(&api.StatusRequest{Counters: true, Policy: true}))
	testenv.Check(t, err)
	if len(status.Msg.GetPolicies()) != 1 {
		t.Fatal(status.Msg)
	}
	red, own := status.Msg.GetPolicies()[0], status.Msg.GetNodes()[1].GetCounters()
	if web := red.GetRules()[0]; web.GetName() != "web" || web.GetPackets() != 5 || red.GetDefaultPackets() != 3 || !slices.Equal(red.GetUnanswered(), []string{"h2"}) {
		t.Error(red)
	}
	if own.GetForwarded() != 8 || own.GetMatched() != nil {
		t.Errorf("h1 has %v", own)
	}
}
