package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// keepOptionsNote heads a file that is made from the running fabric.
const keepOptionsNote = "# `tinyfib apply FILE --keep-options` applies this with the scheme and the options that are in force.\n"

func exportCommand() *cobra.Command {
	var target clientFlags
	var out string
	var allEndpoints bool
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print the running fabric as a fabric file",
		Long: `Print the running fabric as a fabric file. Applying it with --keep-options changes nothing. Endpoints that
were added without a file are left out, as they outlast every apply.`,
		Example: "  tinyfib export --out fabric.yaml",
		Args:    cobra.NoArgs,
	}
	target.register(cmd)
	registerOut(cmd, &out)
	cmd.Flags().BoolVar(&allEndpoints, "all-endpoints", false, "also list the endpoints that were added without a file; an apply then makes them the file's")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		client, err := target.dial()
		if err != nil {
			return err
		}
		running, err := getFabric(ctx, client, allEndpoints)
		if err != nil {
			return err
		}
		return writeOut(out, []byte(keepOptionsNote+running.GetFabric()))
	})
	return cmd
}

func registerOut(cmd *cobra.Command, out *string) {
	cmd.Flags().StringVarP(out, "out", "o", "", "write to this file instead of standard output")
}

// writeOut writes to standard output if the path is empty.
func writeOut(path string, data []byte) error {
	if path != "" {
		return badInput(userfile.Write(path, data))
	}
	_, err := os.Stdout.Write(data)
	return err
}
