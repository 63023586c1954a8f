package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/setup"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// setupFlags are those of the commands that change this machine.
type setupFlags struct{ dryRun, asJSON bool }

func (f *setupFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "show what would change, and change nothing")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "print one JSON object")
}

// setupResult is the JSON of those commands.
type setupResult struct {
	Node      string   `json:"node,omitempty"`
	Planner   string   `json:"planner,omitempty"`
	Kind      string   `json:"kind,omitempty"`
	Interface string   `json:"interface,omitempty"`
	Changes   []string `json:"changes"`
	DryRun    bool     `json:"dry_run"`
	Token     string   `json:"token,omitempty"`
}

// run says what a plan will change, and then does it. The remedy is for a failure half way.
func (f *setupFlags) run(ctx context.Context, remedy string, makePlan func() (*setup.Plan, error)) (result setupResult, err error) {
	lock, err := setup.Lock()
	if err != nil {
		return result, err
	}
	defer lock.Close()
	plan, err := makePlan()
	if errors.As(err, new(setup.InputError)) {
		return result, badInput(err)
	} else if err != nil {
		return result, err
	}
	result = setupResult{Changes: plan.Changes(), DryRun: f.dryRun}
	if r := plan.Record; r != nil {
		result.Node, result.Planner, result.Kind, result.Interface = r.Node, r.Planners, r.Kind, r.Interface
	}
	warnAll(plan.Warnings)
	plan.Warnings = nil
	out, heading := os.Stderr, "This will:"
	if f.dryRun && !f.asJSON {
		out, heading = os.Stdout, "This would:"
	}
	if len(result.Changes) == 0 {
		heading = "There is nothing to change on this machine."
	}
	fmt.Fprintln(out, heading)
	for _, change := range result.Changes {
		fmt.Fprintln(out, "  -", wording.Printable(change))
	}
	if f.dryRun {
		return result, nil
	}
	if err := plan.Run(ctx); err != nil {
		return result, fmt.Errorf("%w\n%s", err, remedy)
	}
	for _, warning := range plan.Warnings {
		warn(wording.Printable(warning))
	}
	return result, nil
}

// print ends a command with its JSON, or with a line.
func (f *setupFlags) print(result setupResult, line string) error {
	if f.asJSON {
		return printJSON(result)
	}
	if !f.dryRun {
		fmt.Println(line)
	}
	return nil
}

const repeatOrUndo = "Run the command again to go on from there, or `tinyfib leave` to undo it"

func registerHost(cmd *cobra.Command, q *setup.Request, interfaceHelp string) {
	flags := cmd.Flags()
	q.Given = flags.Changed
	flags.StringVar(&q.Node, "node", setup.DefaultNode(), "this host's name in the fabric")
	flags.StringVar(&q.Interface, "interface", "", interfaceHelp)
	flags.StringVar((*string)(&q.Datapath), "datapath", string(agent.EBPF), datapathHelp)
	flags.StringVar(&q.Bridge, "bridge", "tinyfib", "the Open vSwitch bridge, which is created if missing")
	flags.StringVar(&q.OVSRunDir, "ovs-rundir", os.Getenv("OVS_RUNDIR"), "the folder with Open vSwitch's sockets (default: the system's)")
	flags.BoolVar(&q.Userspace, "ovs-userspace", false, "create the bridge on the userspace datapath, even if the kernel has one")
	flags.StringVar(&q.PinDir, "pin-dir", "/sys/fs/bpf/tinyfib", "where the agent pins its programs, on a BPF file system")
}

func initCommand() *cobra.Command {
	var flags setupFlags
	var request setup.Request
	var address string
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Start a fabric on this host",
		Long: `Start a fabric on this host: make the certificates, start the planner and the agent, and print the command with
which one more host joins. The hosts tunnel over the network that they are on, unless --interface names a spare one
on an ordinary switch. It says what it will change, and can be repeated. "tinyfib leave" undoes it.`,
		Example: "  sudo tinyfib init\n  sudo tinyfib init --interface eth1 --dry-run",
		Args:    cobra.NoArgs,
	}
	flags.register(cmd)
	registerHost(cmd, &request, "make a plain fabric on this interface, which has no address (default: a vxlan fabric)")
	cmd.Flags().StringVar(&address, "address", "", "where the other hosts reach this one, as IP or IP:PORT (default: on the interface of the default route, at port 6670)")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		// With the options that apply defaults to, applying the exported fabric changes nothing.
		var defaults planFlags
		defaults.registerLive(new(pflag.FlagSet))
		options, err := defaults.parse()
		if err != nil {
			return err
		}
		result, err := flags.run(ctx, repeatOrUndo, func() (*setup.Plan, error) { return setup.Init(ctx, request, address, options) })
		if err == nil && !flags.dryRun {
			fmt.Fprintf(os.Stderr, "%s is ready, and `tinyfib status` shows the fabric.\n", result.Node)
			var created tokenEntry
			created, err = createToken(ctx, &clientFlags{planner: string(rpc.DefaultAddress)}, &api.CreateTokenRequest{})
			result.Token = created.Token
		}
		if err != nil {
			return err
		}
		return flags.print(result, joinLine(result.Token))
	})
	return cmd
}

func joinCommand() *cobra.Command {
	var flags setupFlags
	var request setup.Request
	cmd := &cobra.Command{
		Use:   "join TOKEN",
		Short: "Add this host to a fabric",
		Long: `Add this host to the fabric that TOKEN is for, and start its agent. "tinyfib init" and "tinyfib token create" print
a token; "-" reads it from standard input, where other users cannot see it. It says what it will change, and can be
repeated, also once the token is used up. "tinyfib leave" undoes it.`,
		Example: "  sudo tinyfib join TOKEN\n  sudo tinyfib join TOKEN --node h2 --interface eth2",
		Args:    cobra.ExactArgs(1),
	}
	flags.register(cmd)
	registerHost(cmd, &request, "this host's end of its link (default: under vxlan the one that leads to the planner, under plain the name that the first host's has)")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		token, err := readToken(args[0])
		if err != nil {
			return badInput(err)
		}
		result, err := flags.run(ctx, repeatOrUndo, func() (*setup.Plan, error) { return setup.Join(ctx, request, token) })
		if err != nil {
			return err
		}
		return flags.print(result, fmt.Sprintf("%s is in the fabric at %s", result.Node, result.Planner))
	})
	return cmd
}

func readToken(argument string) (certs.Token, error) {
	if argument != "-" {
		return certs.ParseToken(argument)
	}
	text, err := io.ReadAll(io.LimitReader(os.Stdin, 64<<10))
	if err != nil {
		return certs.Token{}, err
	}
	return certs.ParseToken(string(text))
}

func leaveCommand() *cobra.Command {
	var flags setupFlags
	cmd := &cobra.Command{
		Use:   "leave",
		Short: "Undo init or join on this host",
		Long: `Undo "tinyfib init" or "tinyfib join": take this host out of the fabric, stop its daemons, and remove their rules, keys
and state. On the first host that deletes the fabric and its authority. It can be repeated.`,
		Example: "  sudo tinyfib leave --dry-run\n  sudo tinyfib leave",
		Args:    cobra.NoArgs,
	}
	flags.register(cmd)
	force := cmd.Flags().Bool("force", false, "go on although that cuts guests or other hosts off, or the planner does not answer")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		result, err := flags.run(ctx, "Run the command again to go on from there", func() (*setup.Plan, error) { return setup.Leave(ctx, *force) })
		if err != nil {
			return err
		}
		return flags.print(result, "this host is in no fabric that `tinyfib init` or `tinyfib join` has set up")
	})
	return cmd
}

func renewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "renew",
		Short: "Renew the certificates that init or join has made",
		Long: `Renew those of this host's certificates that are half way to their end. "tinyfib init" and "tinyfib join" start this
with --every, so it is needed by hand only to see why a renewal fails. No daemon needs a restart.`,
		Example: "  sudo tinyfib renew --all",
		Args:    cobra.NoArgs,
	}
	all := cmd.Flags().Bool("all", false, "also renew those that are not due")
	every := cmd.Flags().Duration("every", 0, "keep running, and look this often")
	cmd.MarkFlagsMutuallyExclusive("all", "every")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		if cmd.Flags().Changed("every") {
			if *every < time.Second {
				return badInput(errors.New("--every must be at least 1s"))
			}
			abortOnCrash()
			setup.KeepRenewing(ctx, *every, slog.Default())
			return nil
		}
		renewed, err := setup.Renew(ctx, *all)
		for _, dir := range renewed {
			fmt.Println("renewed", dir)
		}
		if err == nil && renewed == nil {
			fmt.Println("no certificate is due")
		}
		return err
	})
	return cmd
}
