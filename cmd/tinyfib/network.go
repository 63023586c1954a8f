package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/topology"
)

func networkCommand() *cobra.Command {
	return group("network", "Add, remove and list networks of a running fabric",
		networkAddCommand(), removeCommand("network", "green", api.FabricsClient.DeleteNetwork), listCommand("network", "List networks", listNetworks))
}

func networkAddCommand() *cobra.Command {
	var flags partFlags
	var request api.PutNetworkRequest
	var policyFile string
	cmd := &cobra.Command{
		Use:     "add NAME",
		Short:   "Add a network",
		Long:    "Add a network. A later apply of a file that lacks the network removes it.",
		Example: "  tinyfib network add green\n  tinyfib network add green --replace --policy policy.yaml",
		Args:    cobra.ExactArgs(1),
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&request.Slaac, "slaac", false, "let guests make up IPv6 addresses in its prefixes")
	cmd.Flags().StringVar(&policyFile, "policy", "", "a YAML file with its policy's default and rules (default: all is allowed)")
	cmd.Flags().BoolVar(&request.Replace, "replace", false, "replace the settings of a network of that name")
	cmd.RunE = action(func(ctx context.Context, args []string) (err error) {
		request.Name, request.DryRun = args[0], flags.dryRun
		if cmd.Flags().Changed("policy") {
			request.Policy, err = readPolicyFile(policyFile)
			if err != nil {
				return badInput(err)
			}
		}
		return changePart(ctx, &flags, &request, api.FabricsClient.PutNetwork)
	})
	return cmd
}

// readPolicyFile checks the text here, so that errors name the file, and an empty one does not pass for no policy.
func readPolicyFile(path string) (string, error) {
	file, err := userfile.Read(path)
	if err != nil {
		return "", err
	}
	_, err = topology.ParsePolicy(path, []byte(file.Text))
	return file.Text, err
}

// networkEntry is the JSON of a network.
type networkEntry struct {
	Name      string `json:"name"`
	Endpoints int    `json:"endpoints"`
	SLAAC     bool   `json:"slaac"`
	// PolicyDefault is empty without a policy.
	PolicyDefault string `json:"policy_default,omitempty"`
	PolicyRules   int    `json:"policy_rules"`
}

func listNetworks(f *fabric.Fabric, asJSON bool) error {
	entries := []networkEntry{}
	for _, network := range f.Networks {
		entry := networkEntry{Name: network.Name, SLAAC: network.SLAAC}
		if policy := network.Policy; policy != nil {
			entry.PolicyDefault, entry.PolicyRules = policy.Default.String(), len(policy.Rules)
		}
		entries = append(entries, entry)
	}
	for _, endpoint := range f.Endpoints {
		entries[endpoint.Network].Endpoints++
	}
	if asJSON {
		return printJSON(map[string][]networkEntry{"networks": entries})
	}
	table := newTable()
	fmt.Fprintln(table, "NAME\tENDPOINTS\tSLAAC\tPOLICY")
	for _, entry := range entries {
		policy := "-"
		if entry.PolicyDefault != "" {
			policy = fmt.Sprintf("%s, default %s", wording.Counted(entry.PolicyRules, "rule"), entry.PolicyDefault)
		}
		fmt.Fprintf(table, "%s\t%d\t%t\t%s\n", entry.Name, entry.Endpoints, entry.SLAAC, policy)
	}
	return table.Flush()
}
