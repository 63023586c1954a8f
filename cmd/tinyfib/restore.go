package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner"
)

func restoreCommand() *cobra.Command {
	var config planner.Config
	var force bool
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Put a backup into a state file or etcd",
		Long: `Put a backup into a state file or etcd, whichever it came from. Stop the planners first; forwarding goes
on meanwhile. The backup is checked and planned before anything is written.`,
		Example: "  tinyfib restore fabric.backup --force\n  tinyfib restore fabric.backup --etcd http://127.0.0.1:2379",
		Args:    cobra.ExactArgs(1),
	}
	registerStore(cmd, &config, defaultState)
	cmd.Flags().BoolVar(&force, "force", false, "replace the state that is there")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		backup, err := readBackup(args[0])
		err = cmp.Or(err, config.Validate())
		if err != nil {
			return badInput(err)
		}
		if err := planner.Restore(ctx, config, backup, force); errors.Is(err, planner.ErrBadBackup) {
			return badInput(fmt.Errorf("%s: %w", args[0], err))
		} else if err != nil {
			return err
		}
		fmt.Println("restored: start the planner")
		return nil
	})
	return cmd
}

func readBackup(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// The start of anything else is enough for Restore to refuse it.
	var data bytes.Buffer
	if store.IsBackup(io.TeeReader(file, &data)) {
		_, err = data.ReadFrom(io.LimitReader(file, store.MaxBackup))
	}
	if int64(data.Len()) > store.MaxBackup {
		return nil, fmt.Errorf("%s is larger than %d GiB, which no backup is", path, store.MaxBackup>>30)
	}
	return data.Bytes(), err
}
