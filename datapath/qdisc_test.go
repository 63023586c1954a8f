package datapath

import (
	"errors"
	"fmt"
	"os/exec"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// The rules are installed once, so the program alone notices each limit.
func TestTheProgramLeavesFramesToAGuestsLimits(t *testing.T) {
	if !seesQdiscs() {
		t.Skip("this kernel does not let it look")
	}
	testenv.NeedPrograms(t, "tc")
	const filter = "protocol all u32 match u32 0 0"
	for _, hook := range []Hook{TCX, XDP} {
		b := newBench(t, hook, []flow.Port{{Number: 1, Interface: "from", Endpoint: "a"}, {Number: 2, Interface: "to", Endpoint: "b"}})
		rules := []flow.Rule{{Match: flow.All(flow.Is(flow.InPort, fabric.Port(1))), Actions: []flow.Action{flow.Output(2)}}}
		b.load(rules)
		frame := testframes.Frame{Port: 1, Bytes: frames.Plain(2, 4), Plain: true}
		for _, step := range []struct {
			command string
			// TC has a way through a qdisc of its own, which a lab tests.
			missedAtTC, missedAtXDP bool
		}{
			{"true", false, false},
			{"tc qdisc add dev from clsact; tc filter add dev from ingress prio 71 " + filter, false, false},
			{"tc filter add dev from ingress " + filter, true, true},
			{"tc qdisc del dev from clsact", false, false},
			{"tc qdisc add dev to root tbf rate 1mbit burst 10k limit 10k", false, true},
			// The newer interface comes first in the kernel's hash chain.
			{fmt.Sprintf("ip link add other index %d type veth peer name its-peer", b.devices[2].Index+256), false, true},
			{"tc qdisc del dev to root; tc qdisc add dev to clsact", false, false},
			{"tc filter add dev to egress " + filter, false, true},
		} {
			out, err := exec.Command("ip", "netns", "exec", string(b.ns), "sh", "-ec", step.command).CombinedOutput()
			var missed bool
			err = errors.Join(err, b.ns.Do(func() (err error) {
				missed, err = b.compare(frame, flow.NewInterpreter(rules).Run(1, frame.Bytes))
				return err
			}))
			want := map[Hook]bool{TCX: step.missedAtTC, XDP: step.missedAtXDP}[hook]
			if err != nil || missed != want {
				t.Fatalf("at %s after %q, missed is %t: %v %s", hook, step.command, missed, err, out)
			}
		}
	}
}
