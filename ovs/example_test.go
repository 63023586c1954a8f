package ovs_test

import (
	"context"
	"log"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/ovs"
)

// This keeps one rule on a bridge, whatever else happens to it. It needs a running Open vSwitch.
func Example() {
	ctx := context.Background()
	bridge := ovs.Bridge{Name: "br0"}
	if _, err := bridge.Ensure(ctx, false, 0); err != nil {
		log.Fatal(err)
	}
	rules := []flow.Rule{{Priority: 10, Match: flow.All(flow.Is(flow.InPort, 1)), Actions: []flow.Action{flow.Output(2)}}}
	flows := bridge.Keep(ctx)
	// The first signal comes once the bridge has been reached.
	for range flows.Drift() {
		if flows.Holds(ctx, nil, false) {
			continue
		}
		if err := flows.Install(ctx, nil, rules); err != nil {
			log.Print(err)
		}
	}
}
