package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/internal/wording"
)

// group is a command that only holds others. Cobra would take an unknown one for a call for help.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return fmt.Errorf("there is no command %q: did you mean %s?", args[0], near[0])
		}
		return fmt.Errorf("there is no command %q", args[0])
	}
	cmd.AddCommand(commands...)
	return cmd
}

// explainArguments has a command, and all below it, name the arguments that it takes in place of counting them.
func explainArguments(cmd *cobra.Command) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if check(cmd, args) == nil {
				return nil
			}
			_, wanted, takesSome := strings.Cut(cmd.Use, " ")
			if !takesSome {
				wanted = "no arguments"
			}
			given := "none"
			if len(args) > 0 {
				given = fmt.Sprintf("%q", strings.Join(args, " "))
			}
			example, _, _ := strings.Cut(cmd.Example, "\n")
			return fmt.Errorf("%s takes %s, and was given %s. For example:\n%s", strings.TrimPrefix(cmd.CommandPath(), "tinyfib "), wanted, given, example)
		}
	}
	for _, below := range cmd.Commands() {
		explainArguments(below)
	}
}

var flagValues = map[string]string{
	"bool": "true or false", "int": "a whole number", "intSlice": "whole numbers, separated by commas", "uint32": "a whole number from 0 to 4294967295",
	"uint64": "a whole number from 0", "float64": "a number", "float64Slice": "numbers, separated by commas", "duration": "a time with its unit, such as 30s or 500ms",
}

func explainFlagError(cmd *cobra.Command, err error) error {
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if wanted, known := flagValues[invalid.GetFlag().Value.Type()]; known {
			return fmt.Errorf("--%s takes %s, not %q", invalid.GetFlag().Name, wanted, invalid.GetValue())
		}
	}
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && unknown.GetSpecifiedShortnames() == "" {
		var names []string
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, "--"+flag.Name) })
		return fmt.Errorf("%w: %s", err, wording.Suggest("--"+unknown.GetSpecifiedName(), slices.Values(names), cmd.Name()+" has none like it"))
	}
	return err
}
