package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/rpc"
)

const plannerVariable = "TINYFIB_PLANNER"

// clientFlags say which planner a command talks to.
type clientFlags struct {
	planner, lab string
}

func (c *clientFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&c.planner, "planner", "", "the planner, as unix:PATH or HOST:PORT (default: $"+plannerVariable+", else this machine's, else the default lab's)")
	cmd.Flags().StringVar(&c.lab, "lab", "", "talk to the planner of the lab with this name")
	cmd.MarkFlagsMutuallyExclusive("planner", "lab")
}

func (c *clientFlags) dial() (api.PlannerClient, error) {
	address := rpc.Address(cmp.Or(c.planner, os.Getenv(plannerVariable)))
	if c.lab != "" {
		if err := lab.Name(c.lab).Validate(); err != nil {
			return nil, badInput(err)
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
	client, err := rpc.Dial(address)
	return client, badInput(err)
}
