package flow_test

import (
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// One masked rule sends a whole range of destinations to a port. The interpreter shows what a switch would do.
func Example() {
	rule := flow.Rule{
		Table:    flow.TableForward,
		Priority: 10,
		Match:    flow.All(flow.Masked[fabric.MAC](flow.EthDst, 0x0200_0000_0100, 0xffff_ffff_ff00)),
		Actions:  []flow.Action{flow.Output(2)},
	}
	fmt.Println(rule)

	rules := flow.NewInterpreter([]flow.Rule{rule})
	frame := make([]byte, 60)
	copy(frame, []byte{2, 0, 0, 0, 1, 7})
	fmt.Println("leaves by port", rules.Run(1, frame).Sent[0].Port)
	frame[4] = 9
	fmt.Println(rules.Run(1, frame).Dropped.Explain())
	// Output:
	// table=0,priority=10,dl_dst=02:00:00:00:01:00/ff:ff:ff:ff:ff:00,actions=output:2
	// leaves by port 2
	// no rule matches
}
