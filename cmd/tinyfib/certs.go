package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/certs"
)

// certsFlags are shared by the commands of `tinyfib certs`.
type certsFlags struct {
	authority string
	days      int
}

func certsCommand() *cobra.Command {
	f := &certsFlags{}
	cmd := group("certs", "Create the authority and the certificates for mutual TLS", f.initCommand(), f.issueCommand(), f.renewCommand(), f.revokeCommand(), f.listCommand())
	cmd.Example = `  tinyfib certs init
  tinyfib certs issue planner p1
  tinyfib certs issue agent h1
  tinyfib certs issue admin alice`
	cmd.PersistentFlags().StringVar(&f.authority, "ca", "ca", "the authority's folder")
	return cmd
}

// withAuthority adapts work that needs the authority. All that can go wrong lies in the arguments or the folders.
func (f *certsFlags) withAuthority(work func(a *certs.Authority, args []string) error) func(*cobra.Command, []string) error {
	return action(func(_ context.Context, args []string) error {
		if f.days < 1 || f.days > 36500 {
			return badInput(errors.New("--days must be from 1 to 36500"))
		}
		a, err := certs.OpenAuthority(f.authority)
		if err != nil {
			return badInput(err)
		}
		defer a.Close()
		return badInput(work(a, args))
	})
}

func (f *certsFlags) registerDays(cmd *cobra.Command) {
	cmd.Flags().IntVar(&f.days, "days", 730, "for how long the certificate is valid")
}

func (f *certsFlags) life() time.Duration { return time.Duration(f.days) * 24 * time.Hour }

func printSigned(dir string, record certs.Record) {
	fmt.Printf("%s: %s, valid until %s\n", dir, record.Identity, record.Expires.Format(time.DateOnly))
}

func (f *certsFlags) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Create the authority",
		Long:    "Create the authority. Whoever has its folder can make any certificate: keep it off the hosts.",
		Example: "  tinyfib certs init --ca ca",
		Args:    cobra.NoArgs,
		RunE: action(func(context.Context, []string) error {
			if err := certs.CreateAuthority(f.authority); err != nil {
				return badInput(err)
			}
			fmt.Printf("%s: a new authority; keep this folder private\n", f.authority)
			return nil
		}),
	}
}

func (f *certsFlags) issueCommand() *cobra.Command {
	var out string
	var hosts []string
	cmd := &cobra.Command{
		Use:   "issue ROLE NAME",
		Short: "Create the folder that one holder gives to --certs",
		Long: `Create the folder that one holder gives to --certs, with a new key. The roles:

  planner  serves the API
  admin    may do everything
  viewer   may read the status, the endpoints and traces
  agent    may fetch the rules of the node NAME, and report for it
  cni      may add and delete endpoints on the node NAME
  signer   lets a planner certify the hosts that join it`,
		Example: "  tinyfib certs issue agent h1 --ca ca --out agent-h1\n  tinyfib certs issue planner p1 --host 192.0.2.1",
		Args:    cobra.ExactArgs(2),
	}
	cmd.Flags().StringVar(&out, "out", "", "the new folder (default: ROLE-NAME)")
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "a planner's DNS name or IP address, which curl and browsers check; may be repeated")
	f.registerDays(cmd)
	cmd.RunE = f.withAuthority(func(a *certs.Authority, args []string) error {
		identity := certs.Identity{Role: certs.Role(args[0]), Name: args[1]}
		for _, host := range hosts {
			if identity.Role != certs.Planner {
				return errors.New("only a planner's certificate takes --host")
			}
			if net.ParseIP(host) == nil && !fabric.ValidName(host) {
				return fmt.Errorf("--host %q is no DNS name or IP address: write it without a port", host)
			}
		}
		if out == "" {
			out = args[0] + "-" + args[1]
		}
		record, err := a.Issue(out, identity, hosts, f.life())
		if err == nil {
			printSigned(out, record)
		}
		return err
	})
	return cmd
}

func (f *certsFlags) renewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "renew DIR",
		Short: "Replace a folder's certificate with a later one",
		Long: `Replace DIR/cert.pem with a later certificate for the same key, which need not be there. Copy the file to
its holder, which takes it up without a restart.`,
		Example: "  tinyfib certs renew agent-h1 --ca ca",
		Args:    cobra.ExactArgs(1),
		RunE: f.withAuthority(func(a *certs.Authority, args []string) error {
			record, err := a.Renew(args[0], f.life())
			if err == nil {
				printSigned(args[0], record)
			}
			return err
		}),
	}
	f.registerDays(cmd)
	return cmd
}

func (f *certsFlags) revokeCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "revoke ROLE NAME",
		Short:   "Revoke every certificate that a holder has had",
		Long:    "Revoke every certificate that a holder has had. It takes effect on each planner to whose folder you then copy revoked.pem.",
		Example: "  tinyfib certs revoke agent h1 --ca ca\n  cp ca/revoked.pem planner-p1/",
		Args:    cobra.ExactArgs(2),
		RunE: f.withAuthority(func(a *certs.Authority, args []string) error {
			identity := certs.Identity{Role: certs.Role(args[0]), Name: args[1]}
			added, err := a.Revoke(identity)
			if err != nil {
				return err
			}
			holders := "planner"
			if identity.Role == certs.Planner {
				holders = "agent and client"
			}
			fmt.Printf("%s: %d newly revoked; now copy %s into the folder of every %s\n", identity, added, filepath.Join(f.authority, certs.RevokedFile), holders)
			return nil
		}),
	}
}

func (f *certsFlags) listCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List what the authority has signed, and until when",
		Example: "  tinyfib certs list --ca ca --json",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = f.withAuthority(func(a *certs.Authority, _ []string) error {
		records, err := a.List()
		if err != nil {
			return err
		}
		if asJSON {
			return printJSON(map[string][]certs.Record{"certificates": records})
		}
		table := newTable()
		fmt.Fprintln(table, "ROLE\tNAME\tEXPIRES\tSTATE\tSERIAL")
		for _, record := range records {
			state := "valid"
			if record.Revoked {
				state = "revoked"
			} else if time.Now().After(record.Expires) {
				state = "expired"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", record.Role, record.Name, record.Expires.Format(time.DateOnly), state, record.Serial)
		}
		return table.Flush()
	})
	return cmd
}
