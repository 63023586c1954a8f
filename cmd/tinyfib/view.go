package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/view/web"
)

func viewCommand() *cobra.Command {
	var target clientFlags
	cmd := &cobra.Command{
		Use:   "view",
		Short: "Watch the running fabric in a browser",
		Long: `Watch the running fabric in a browser: agents, links, table fill, traffic, drops and paths.
This passes the planner's page on to a port on loopback, as a browser cannot reach the planner's socket and
has no certificate. It prints the address, which holds a secret, and runs until Ctrl-C.`,
		Example: `  sudo tinyfib view
  tinyfib view --planner 192.0.2.1:6670 --certs viewer-noc
  sudo tinyfib view --listen 127.0.0.1:8080      # for ssh -L 8080:127.0.0.1:8080`,
		Args: cobra.NoArgs,
	}
	target.register(cmd)
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "serve on this HOST:PORT, on loopback; port 0 is any free one")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		at := rpc.Address(*listen)
		if network, _, _ := at.Split(); network != "tcp" || !at.Local() {
			return badInput(fmt.Errorf("--listen takes a port on loopback, as in 127.0.0.1:8080, not %q: reach it from elsewhere with ssh -L", *listen))
		}
		client, err := target.dial()
		if err != nil {
			return err
		}
		return web.Relay(ctx, at, client, func(url string) {
			fmt.Println(url)
			fmt.Fprintln(os.Stderr, "Open that in a browser. Ctrl-C ends it.")
		})
	})
	return cmd
}
