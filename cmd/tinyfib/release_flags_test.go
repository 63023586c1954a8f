package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// --help does not show every flag's type. So this file is also compiled into a release, to list its flags. It may use
// nothing of this package but rootCommand.

// flagsVariable names the file to which a release writes its flags.
const flagsVariable = "TINYFIB_TEST_FLAGS_FILE"

// describeCommands lists a command and those below it, each with all the flags that it takes.
func describeCommands(cmd *cobra.Command) []string {
	facts := []string{cmd.CommandPath()}
	for _, alias := range cmd.Aliases {
		facts = append(facts, fmt.Sprintf("%s, also called %s", cmd.CommandPath(), alias))
	}
	cmd.InitDefaultVersionFlag()
	describe := func(flag *pflag.Flag) {
		facts = append(facts, fmt.Sprintf("%s --%s %s", cmd.CommandPath(), flag.Name, flag.Value.Type()))
		if flag.Shorthand != "" {
			facts = append(facts, fmt.Sprintf("%s -%s for --%s", cmd.CommandPath(), flag.Shorthand, flag.Name))
		}
	}
	cmd.LocalFlags().VisitAll(describe)
	cmd.InheritedFlags().VisitAll(describe)
	for _, below := range cmd.Commands() {
		facts = append(facts, describeCommands(below)...)
	}
	return facts
}

func TestWriteFlagsOfARelease(t *testing.T) {
	path := os.Getenv(flagsVariable)
	if path == "" {
		t.Skip("this runs only inside a release that is being recorded")
	}
	if err := os.WriteFile(path, []byte(strings.Join(describeCommands(rootCommand()), "\n")), 0o644); err != nil {
		t.Fatal(err)
	}
}
