// Command tinyfib plans and runs a multipath Ethernet fabric on switches with very small tables.
package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"syscall"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/cni"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// Exit statuses.
const (
	exitIncomplete  = 1 // the input was understood, but the job cannot be done whole
	exitBadInput    = 2
	exitInterrupted = 130
)

// abortOnCrash has a panic or a fatal error of the runtime end a daemon by SIGABRT. Go's own status for those is
// [exitBadInput], after which a supervisor does not start it again.
func abortOnCrash() { debug.SetTraceback("crash") }

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if filepath.Base(os.Args[0]) == cni.Name { // the package makes that a link to this program
		return cni.Main(ctx)
	}
	cmd, err := rootCommand(os.Args[1:]...).ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	var failed *failure
	switch {
	case !errors.As(err, &failed):
		fmt.Fprintf(os.Stderr, "tinyfib: %v\nRun `%s --help` for usage.\n", wording.PrintableLines(err.Error()), cmd.CommandPath())
		return exitBadInput
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		fmt.Fprintln(os.Stderr, "tinyfib: interrupted")
		return exitInterrupted
	}
	fmt.Fprintln(os.Stderr, "tinyfib:", wording.PrintableLines(failed.Error()+advice(failed.error)))
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON && failed.status == exitIncomplete && !failed.reported {
		_ = printJSON(map[string]string{"error": failed.Error()}) // the status is set either way
	}
	return failed.status
}

// advice is for an error of the file system that nothing has explained.
func advice(err error) string {
	switch _, bare := err.(*fs.PathError); { //nolint:errorlint // one that is wrapped has its own words
	case bare && errors.Is(err, fs.ErrNotExist):
		return ": check the path"
	case bare && errors.Is(err, fs.ErrPermission):
		return ": use sudo, or name another path"
	}
	return ""
}

// failure is an error from a command's own work, as opposed to one in how it was called.
type failure struct {
	error
	status int
	// reported is set if the command has printed its result despite the failure.
	reported bool
}

func (f *failure) Unwrap() error { return f.error }

func badInput(err error) error {
	if err == nil {
		return nil
	}
	return &failure{error: err, status: exitBadInput}
}

// incomplete is the failure of a command that has printed its result.
func incomplete(err error) error {
	if err == nil {
		return nil
	}
	return &failure{error: err, status: exitIncomplete, reported: true}
}

// action adapts a command's work: its errors have status 1 unless they say otherwise.
func action(work func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := work(cmd.Context(), args)
		var failed *failure
		var remote *connect.Error
		switch {
		case err == nil || errors.As(err, &failed):
			return err
		case cmd.Context().Err() != nil && connect.CodeOf(err) == connect.CodeCanceled:
			err = context.Canceled
		case errors.As(err, &remote) && remote.Code() == connect.CodeInvalidArgument:
			return badInput(errors.New(remote.Message()))
		case errors.As(err, &remote) && errors.Is(err, fs.ErrPermission):
			err = fmt.Errorf("cannot reach the planner: %s\nOnly its own user may: run the command with sudo", remote.Message())
		case errors.As(err, &remote) && remote.Code() == connect.CodeUnavailable && !connect.IsWireError(err) && !errors.Is(err, rpc.ErrStandby):
			err = fmt.Errorf("cannot reach the planner: %s\nStart one with `tinyfib planner` or `tinyfib lab up`, or say where it is with --planner or --lab", remote.Message())
			if labs := lab.Running(); len(labs) > 0 {
				err = fmt.Errorf("%w. The labs here: %s", err, wording.SomeOf(labs))
			}
		case errors.As(err, &remote):
			err = errors.New(remote.Message())
		}
		return &failure{error: err, status: exitIncomplete}
	}
}
