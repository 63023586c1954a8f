package main

import (
	"runtime/debug"

	"github.com/spf13/cobra"
)

func rootCommand() *cobra.Command {
	root := group("tinyfib", "A multipath Ethernet fabric on switches with very small tables")
	root.Example = `  tinyfib plan fattree:k=16 --table-size 18      # size a network
  sudo tinyfib lab up fattree:k=4                # run one on this machine
  sudo tinyfib status`
	for _, section := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Plan a network", []*cobra.Command{planCommand(), compareCommand(), importCommand(), simulateCommand(), compressCommand(), splitCommand()}},
		{"Try it on one machine", []*cobra.Command{labCommand(), benchCommand()}},
		{"Run a fabric", []*cobra.Command{
			plannerCommand(), agentCommand(), applyCommand(), rollbackCommand(), exportCommand(), hostCommand(), networkCommand(), endpointCommand(),
			energyCommand(), certsCommand(), backupCommand(), restoreCommand(),
		}},
		{"See what it does", []*cobra.Command{statusCommand(), viewCommand(), traceCommand(), monitorCommand(), dumpCommand(), doctorCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: section.title, Title: section.title + ":"})
		for _, cmd := range section.commands {
			cmd.GroupID = section.title
			root.AddCommand(cmd)
		}
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = info.Main.Version
	}
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(explainFlagError)
	tameBuiltIns(root)
	explainArguments(root)
	return root
}
