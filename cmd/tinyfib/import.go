package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/topology"
)

func importCommand() *cobra.Command {
	var flags sourceFlags
	var out string
	cmd := &cobra.Command{
		Use:   "import SOURCE",
		Short: "Write any source as a fabric file",
		Long:  "Write any source as a fabric file, with every default spelt out.\n\n" + sourceHelp,
		Example: `  tinyfib import topology.dot --table-size 64 --out fabric.yaml
  tinyfib import leafspine:spines=2,leaves=4,hosts=2`,
		Args: cobra.ExactArgs(1),
	}
	flags.register(cmd.Flags())
	registerOut(cmd, &out)
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		f, err := flags.load(ctx, args[0])
		if err != nil {
			return err
		}
		return writeOut(out, topology.Format(f))
	})
	return cmd
}
