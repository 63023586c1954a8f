package ovsdiag

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/digitalocean/go-openvswitch/ovsnl"

	"github.com/tinyfib/tinyfib/api"
)

// kernelDatapathName is that of the datapath which ovs-vswitchd makes for all its bridges of the type system.
const kernelDatapathName = "ovs-system"

// ErrNoModule says that the kernel does not run the module openvswitch.
var ErrNoModule = errors.New("the module openvswitch is not loaded")

// KernelDatapath returns the statistics of the datapath in the calling thread's network namespace, or nil if that
// has none. It never loads the module: ovsnl lists the netlink families, whereas asking for one by name would.
func KernelDatapath() (*api.KernelDatapath, error) {
	client, err := ovsnl.New()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNoModule
	}
	if err != nil {
		return nil, fmt.Errorf("list the netlink families: %w", err)
	}
	defer client.Close()
	datapaths, err := client.Datapath.List()
	if err != nil {
		return nil, fmt.Errorf("list the kernel's datapaths: %w", err)
	}
	for _, datapath := range datapaths {
		if datapath.Name == kernelDatapathName {
			stats := datapath.Stats
			return &api.KernelDatapath{Hits: stats.Hit, Misses: stats.Missed, Lost: stats.Lost, Flows: stats.Flows}, nil
		}
	}
	return nil, nil
}
