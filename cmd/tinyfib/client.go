package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/setup"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const (
	plannerVariable = "TINYFIB_PLANNER"
	certsVariable   = "TINYFIB_CERTS"
)

func registerCerts(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "certs", os.Getenv(certsVariable), "the folder from \"tinyfib certs issue\", for mutual TLS on HOST:PORT (default: $"+certsVariable+")")
}

// clientFlags say which planner a command talks to.
type clientFlags struct {
	planner, lab, certs string
}

func (c *clientFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&c.planner, "planner", "", "the planner, as unix:PATH or HOST:PORT, or several with commas (default: $"+plannerVariable+", else this machine's, else the default lab's, else the one that this host has joined)")
	cmd.Flags().StringVar(&c.lab, "lab", "", "talk to the planner of the lab with this name")
	registerCerts(cmd, &c.certs)
	cmd.MarkFlagsMutuallyExclusive("planner", "lab")
}

func (c *clientFlags) dial() (*rpc.Client, error) {
	address := rpc.Address(cmp.Or(c.planner, os.Getenv(plannerVariable)))
	if c.lab != "" {
		if err := lab.Name(c.lab).Validate(); err != nil {
			return nil, badInput(err)
		}
		if !lab.Name(c.lab).Exists() {
			return nil, lab.Name(c.lab).Missing()
		}
		address = lab.Name(c.lab).Planner()
	}
	folder := c.certs
	if address == "" {
		var own string
		address, own = nearestPlanner()
		folder = cmp.Or(folder, own)
	}
	client, err := rpc.DialPlanners(string(address), folder)
	if err != nil {
		return nil, badInput(err)
	}
	if client.Certs != nil && client.Certs.Warning() != "" {
		warn(client.Certs.Warning())
	}
	return client, nil
}

// nearestPlanner returns this machine's, the default lab's, or the one that this host has joined with its certificate.
func nearestPlanner() (_ rpc.Address, folder string) {
	_, socket, _ := rpc.DefaultAddress.Split()
	if _, err := os.Stat(socket); err == nil {
		return rpc.DefaultAddress, ""
	}
	if lab.DefaultName.Exists() {
		return lab.DefaultName.Planner(), ""
	}
	if host, _ := setup.ReadRecord(); host != nil && !host.First { // only root can read it, and the key
		return rpc.Address(host.Planners), setup.CNIDir
	}
	return rpc.DefaultAddress, ""
}
