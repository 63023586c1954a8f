package datapath_test

import (
	"fmt"
	"log"
	"net"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// This joins two interfaces as a cable would. It needs root, so go test only compiles it.
func Example() {
	devices := map[fabric.Port]datapath.Device{}
	for port, name := range map[fabric.Port]string{1: "left", 2: "right"} {
		link, err := net.InterfaceByName(name)
		if err != nil {
			log.Fatal(err)
		}
		devices[port] = datapath.Device{Index: link.Index}
	}
	rules := []flow.Rule{
		{Match: flow.All(flow.Is(flow.InPort, 1)), Actions: []flow.Action{flow.Output(2)}},
		{Match: flow.All(flow.Is(flow.InPort, 2)), Actions: []flow.Action{flow.Output(1)}},
	}

	fast, err := datapath.Open("/sys/fs/bpf/example")
	if err != nil {
		log.Fatal(err)
	}
	defer fast.Close() // the program goes on forwarding, until datapath.Detach
	if err := fast.Install(datapath.TCX, rules, devices); err != nil {
		log.Print(err)
		return
	}
	if counters, err := fast.Counters(); err == nil {
		fmt.Println(counters.Forwarded, "frames forwarded")
	}
}
