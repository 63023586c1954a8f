package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

func tokenCommand() *cobra.Command {
	return group("token", "Create, list and revoke the tokens with which hosts join", tokenCreateCommand(), tokenListCommand(), tokenRevokeCommand())
}

// tokenEntry is the JSON of a token.
type tokenEntry struct {
	ID       string    `json:"id"`
	Expires  time.Time `json:"expires"`
	UsesLeft uint32    `json:"uses_left"`
	Host     string    `json:"host,omitempty"`
	Switch   string    `json:"switch,omitempty"`
	// Token is known only when it is created.
	Token string `json:"token,omitempty"`
}

func newTokenEntry(status *api.TokenStatus) tokenEntry {
	return tokenEntry{ID: status.GetId(), Expires: time.Unix(status.GetExpires(), 0), UsesLeft: status.GetUsesLeft(), Host: status.GetHost(), Switch: status.GetSwitch()}
}

func joinLine(token string) string { return "tinyfib join " + token }

// createToken tells on standard error what the token is good for.
func createToken(ctx context.Context, target *clientFlags, request *api.CreateTokenRequest) (tokenEntry, error) {
	client, err := target.dial()
	if err != nil {
		return tokenEntry{}, err
	}
	response, err := client.CreateToken(ctx, connect.NewRequest(request))
	if err != nil {
		return tokenEntry{}, err
	}
	e := newTokenEntry(response.Msg.GetStatus())
	e.Token = response.Msg.GetToken()
	fmt.Fprintf(os.Stderr, "The token %s lets %s join, as root, until %s. `tinyfib token create` makes another.\n",
		e.ID, wording.Counted(int(e.UsesLeft), "host"), e.Expires.Format(time.DateTime))
	return e, nil
}

func tokenCreateCommand() *cobra.Command {
	var target clientFlags
	var request api.CreateTokenRequest
	cmd := &cobra.Command{
		Use:     "create",
		Short:   "Print a command with which a host joins",
		Long:    "Print a command with which a host joins. The planner keeps only the token's hash, so it is shown once.",
		Example: "  tinyfib token create\n  tinyfib token create --uses 20 --ttl 1h",
		Args:    cobra.NoArgs,
	}
	target.register(cmd)
	life := cmd.Flags().Duration("ttl", 24*time.Hour, "for how long it works")
	cmd.Flags().Uint32Var(&request.Uses, "uses", 1, "how many hosts may join with it")
	cmd.Flags().StringVar(&request.Host, "host", "", "the only name that may join, which may be that of a host that the fabric lists and that has not joined")
	cmd.Flags().StringVar(&request.Switch, "switch", "", "the plain or vxlan switch that new hosts are on (default: the only one)")
	cmd.Flags().StringSliceVar(&request.Planners, "address", nil, "the HOST:PORT at which hosts reach each planner, separated by commas (default: where a lone planner listens)")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		if *life < time.Second || request.GetUses() == 0 {
			return badInput(errors.New("a token needs a --ttl of at least 1s, and --uses of at least 1"))
		}
		request.LifeSeconds = uint32(min(life.Seconds(), math.MaxUint32))
		e, err := createToken(ctx, &target, &request)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(e)
		}
		fmt.Println(joinLine(e.Token))
		return nil
	})
	return cmd
}

func tokenListCommand() *cobra.Command {
	var target clientFlags
	cmd := &cobra.Command{Use: "list", Short: "List the tokens that still work", Example: "  tinyfib token list", Args: cobra.NoArgs}
	target.register(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		client, err := target.dial()
		if err != nil {
			return err
		}
		response, err := client.ListTokens(ctx, connect.NewRequest(&api.ListTokensRequest{}))
		if err != nil {
			return err
		}
		entries := []tokenEntry{}
		for _, status := range response.Msg.GetTokens() {
			entries = append(entries, newTokenEntry(status))
		}
		if *asJSON {
			return printJSON(map[string][]tokenEntry{"tokens": entries})
		}
		table := newTable()
		fmt.Fprintln(table, "ID\tEXPIRES\tUSES LEFT\tHOST\tSWITCH")
		for _, e := range entries {
			fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\n", e.ID, e.Expires.Format(time.DateTime), e.UsesLeft, cmp.Or(e.Host, "-"), cmp.Or(e.Switch, "-"))
		}
		return table.Flush()
	})
	return cmd
}

func tokenRevokeCommand() *cobra.Command {
	var target clientFlags
	cmd := &cobra.Command{
		Use:     "revoke ID",
		Short:   "Revoke a token",
		Long:    "Revoke a token, by the id that \"tinyfib token list\" shows. Hosts that have joined with it stay.",
		Example: "  tinyfib token revoke 3f9a1c07d2be",
		Args:    cobra.ExactArgs(1),
	}
	target.register(cmd)
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		client, err := target.dial()
		if err != nil {
			return err
		}
		if _, err := client.RevokeToken(ctx, connect.NewRequest(&api.RevokeTokenRequest{Id: args[0]})); err != nil {
			return err
		}
		fmt.Println("revoked", args[0])
		return nil
	})
	return cmd
}
