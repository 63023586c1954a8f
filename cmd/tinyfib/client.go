package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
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
	cmd.Flags().StringVar(&c.planner, "planner", "", "the planner, as unix:PATH or HOST:PORT, or several with commas (default: $"+plannerVariable+", else this machine's, else the default lab's)")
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
	if address == "" {
		address = rpc.DefaultAddress
		_, socket, _ := address.Split()
		if _, err := os.Stat(socket); err != nil && lab.DefaultName.Exists() {
			address = lab.DefaultName.Planner()
		}
	}
	client, err := rpc.DialPlanners(string(address), c.certs)
	if err != nil {
		return nil, badInput(err)
	}
	if client.Certs != nil && client.Certs.Warning() != "" {
		warn(client.Certs.Warning())
	}
	return client, nil
}
