package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// checkUsage fails unless the tinyfib command in a line of shell has flags and arguments that the command takes.
func checkUsage(t *testing.T, line string) {
	t.Helper()
	_, call, found := strings.Cut(line, "tinyfib ")
	if !found || strings.HasPrefix(line, "ovs-") { // there it is the bridge
		return
	}
	for _, end := range []string{" #", " | ", " > ", " && "} {
		call, _, _ = strings.Cut(call, end)
	}
	cmd, args, err := rootCommand().Find(strings.Fields(call))
	if err == nil {
		err = cmd.ParseFlags(args)
	}
	if err == nil {
		err = cmd.ValidateArgs(cmd.Flags().Args())
	}
	if err == nil {
		err = cmd.ValidateFlagGroups()
	}
	if err != nil || cmd.HasSubCommands() && len(cmd.Flags().Args()) > 0 {
		t.Errorf("%s: %v", line, err)
	}
}

func TestEveryCommandHasExamplesThatItTakes(t *testing.T) {
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(strings.ReplaceAll(cmd.Example, "\\\n", " ")) {
			checkUsage(t, line)
		}
		for _, below := range cmd.Commands() {
			visit(below)
		}
	}
	visit(rootCommand())
}

func TestCtrlCEndsACommandThatWaitsForInput(t *testing.T) {
	for _, command := range []string{"plan", "import", "compress", "split"} {
		fifo := filepath.Join(t.TempDir(), "input")
		testenv.Check(t, syscall.Mkfifo(fifo, 0o600))
		cmd := exec.CommandContext(t.Context(), "tinyfib", command, fifo)
		testenv.Check(t, cmd.Start())
		var writer *os.File
		testenv.Eventually(t, func() (err error) {
			writer, err = os.OpenFile(fifo, os.O_WRONLY|syscall.O_NONBLOCK, 0) // it fails until the command reads
			return err
		})
		testenv.Check(t, cmd.Process.Signal(os.Interrupt))
		_ = cmd.Wait()
		if cmd.ProcessState.ExitCode() != exitInterrupted {
			t.Errorf("%s ends with %s", command, cmd.ProcessState)
		}
		testenv.Check(t, writer.Close())
	}
}

func TestACommandIsFoundWhenItAloneIsBuilt(t *testing.T) {
	for _, section := range sections {
		for _, top := range section.commands {
			name := top.build().Name()
			root := rootCommand(name)
			found, _, err := root.Find([]string{name})
			if err != nil || found.Name() != top.name || len(root.Commands()) >= len(rootCommand().Commands()) {
				t.Errorf("%s, listed as %s, is found as %s among %d commands: %v", name, top.name, found.Name(), len(root.Commands()), err)
			}
		}
	}
}
