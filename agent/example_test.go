package agent_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/ovs"
)

// This runs the agent of a host until it is interrupted. It needs root and Open vSwitch.
func Example() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	err := agent.Run(ctx, agent.Config{
		Node: "h1", Planner: "192.0.2.1:6670", Certs: "/etc/tinyfib/agent",
		Bridge: ovs.Bridge{Name: "tinyfib"}, Datapath: agent.EBPF, PinDir: "/sys/fs/bpf/tinyfib", StateDir: "/var/lib/tinyfib",
	})
	if err != nil {
		log.Print(err)
	}
}

func ExampleConfig_Validate() {
	config := agent.Config{Node: "h1", Planner: "unix:/run/tinyfib/planner.sock", Bridge: ovs.Bridge{Name: "tinyfib"}, Datapath: "dpdk"}
	fmt.Println(config.Validate())
	// Output: there is no datapath "dpdk": use ebpf, xdp or ovs
}
