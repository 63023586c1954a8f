package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// group is a command that only holds others. Cobra would take an unknown one for a call for help.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2, RunE: runGroup}
	var examples []string
	for _, below := range commands {
		first, _, _ := strings.Cut(strings.ReplaceAll(below.Example, "\\\n", ""), "\n")
		examples = append(examples, first)
	}
	cmd.Example = strings.Join(examples, "\n")
	cmd.AddCommand(commands...)
	return cmd
}

func runGroup(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	return unknownCommand(cmd, args[0])
}

func unknownCommand(within *cobra.Command, name string) error {
	if near := within.SuggestionsFor(name); len(near) > 0 {
		return fmt.Errorf("there is no command %q: did you mean %s?", name, near[0])
	}
	return fmt.Errorf("there is no command %q", name)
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
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	switch {
	case !ok:
		return err
	case strings.Contains(cmd.Use, " -- "):
		return fmt.Errorf("%w: put -- before the command, if the flag is that one's", err)
	case unknown.GetSpecifiedShortnames() != "":
		return err
	}
	// The commands that work on a lab call it --name, and those that talk to its planner --lab.
	if other := map[string]string{"lab": "name", "name": "lab"}[unknown.GetSpecifiedName()]; cmd.Flags().Lookup(other) != nil {
		return fmt.Errorf("%w: did you mean --%s?", err, other)
	}
	var names []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, "--"+flag.Name) })
	return fmt.Errorf("%w: %s", err, wording.Suggest("--"+unknown.GetSpecifiedName(), slices.Values(names), cmd.Name()+" has none like it"))
}

// tameBuiltIns has cobra's own commands refuse what they do not know, as all others do.
func tameBuiltIns(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Example, help.Run = "  tinyfib help lab up", nil
	help.RunE = func(_ *cobra.Command, args []string) error {
		topic, rest, err := root.Find(args)
		if err == nil && len(rest) > 0 {
			return unknownCommand(topic, rest[0])
		}
		topic.InitDefaultHelpFlag()
		return cmp.Or(err, topic.Help())
	}
	completion, _, _ := root.Find([]string{"completion"})
	for _, shell := range completion.Commands() {
		shell.Example = "  " + shell.CommandPath() + " > completions"
	}
	completion.Example, completion.Args, completion.RunE = "  tinyfib completion bash > /etc/bash_completion.d/tinyfib", cobra.ArbitraryArgs, runGroup
}
