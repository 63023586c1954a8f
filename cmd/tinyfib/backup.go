package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner"
)

func backupCommand() *cobra.Command {
	var target clientFlags
	var config planner.Config
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the planner's state to a file",
		Long: `Save the planner's state to a file, which may replace an earlier backup but nothing else. It asks the
running planner; with --state or --etcd it reads the store itself.`,
		Example: "  tinyfib backup fabric.backup\n  tinyfib backup fabric.backup --state " + defaultState,
		Args:    cobra.ExactArgs(1),
	}
	target.register(cmd)
	registerStore(cmd, &config, "")
	cmd.MarkFlagsMutuallyExclusive("planner", "lab", "state", "etcd")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		err := cmp.Or(config.Validate(), mayHoldBackup(args[0]))
		if err != nil {
			return badInput(err)
		}
		var data []byte
		if config.State == "" && len(config.Etcd.Endpoints) == 0 {
			data, err = fetchBackup(ctx, &target)
		} else {
			data, err = planner.Backup(ctx, config)
			if errors.Is(err, fs.ErrNotExist) {
				return badInput(err)
			}
		}
		if err != nil {
			return err
		}
		if err := userfile.WritePrivate(args[0], data); err != nil {
			return fmt.Errorf("cannot write %s: %w", args[0], err)
		}
		fmt.Printf("%s: %d bytes\n", args[0], len(data))
		return nil
	})
	return cmd
}

// mayHoldBackup keeps a slip of the hand from replacing a fabric file, or the state itself.
func mayHoldBackup(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().IsRegular() {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		if info.Size() == 0 || store.IsBackup(file) {
			return nil
		}
	}
	return fmt.Errorf("%s exists and is no backup: name another file", path)
}

func fetchBackup(ctx context.Context, target *clientFlags) (data []byte, err error) {
	client, err := target.dial()
	if err != nil {
		return nil, err
	}
	stream, err := client.Backup(ctx, connect.NewRequest(&api.BackupRequest{}))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	for stream.Receive() {
		data = append(data, stream.Msg().GetPiece()...)
	}
	return data, stream.Err()
}
