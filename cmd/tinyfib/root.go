package main

import (
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/spf13/cobra"
)

// topCommand is a command below the root, which is built only if it is needed.
type topCommand struct {
	name  string
	build func() *cobra.Command
}

// sections are those of the root's help.
var sections = []struct {
	title    string
	commands []topCommand
}{
	{"Plan a network", []topCommand{
		{"plan", planCommand},
		{"compare", compareCommand},
		{"import", importCommand},
		{"simulate", simulateCommand},
		{"compress", compressCommand},
		{"split", splitCommand},
	}},
	{"Try it on one machine", []topCommand{
		{"lab", labCommand},
		{"bench", benchCommand},
	}},
	{"Start a fabric", []topCommand{
		{"init", initCommand},
		{"join", joinCommand},
		{"token", tokenCommand},
		{"leave", leaveCommand},
		{"renew", renewCommand},
	}},
	{"Run a fabric", []topCommand{
		{"planner", plannerCommand},
		{"agent", agentCommand},
		{"apply", applyCommand},
		{"rollback", rollbackCommand},
		{"export", exportCommand},
		{"discover", discoverCommand},
		{"host", hostCommand},
		{"network", networkCommand},
		{"endpoint", endpointCommand},
		{"energy", energyCommand},
		{"certs", certsCommand},
		{"backup", backupCommand},
		{"restore", restoreCommand},
	}},
	{"See what it does", []topCommand{
		{"status", statusCommand},
		{"view", viewCommand},
		{"trace", traceCommand},
		{"monitor", monitorCommand},
		{"dump", dumpCommand},
		{"doctor", doctorCommand},
		{"version", versionCommand},
	}},
}

func isTopCommand(name string) bool {
	for _, section := range sections {
		if slices.ContainsFunc(section.commands, func(c topCommand) bool { return c.name == name }) {
			return true
		}
	}
	return false
}

// rootCommand has all commands, unless the arguments begin with the name of one. It then has only that, and so starts sooner.
func rootCommand(args ...string) *cobra.Command {
	root := group("tinyfib", "A multipath Ethernet fabric on switches with very small tables")
	root.Example = `  tinyfib plan fattree:k=16 --table-size 18      # size a network
  sudo tinyfib lab up fattree:k=4                # run one on this machine
  sudo tinyfib status`
	named := len(args) > 0 && isTopCommand(args[0])
	for _, section := range sections {
		root.AddGroup(&cobra.Group{ID: section.title, Title: section.title + ":"})
		for _, top := range section.commands {
			if named && top.name != args[0] {
				continue
			}
			cmd := top.build()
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

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  tinyfib version", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Println(cmd.Root().Name(), "version", cmd.Root().Version) },
	}
}
