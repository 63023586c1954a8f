package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

const backupPiece = 1 << 20

// ErrBadBackup is in the error of [Restore] if the fault lies in the backup.
var ErrBadBackup = errors.New("nothing is restored")

type stateReader interface {
	Read(context.Context) (store.State, error)
}

func backUp(ctx context.Context, from stateReader) ([]byte, error) {
	state, err := from.Read(ctx)
	if err != nil {
		return nil, err
	}
	if len(state) == 0 {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New("there is no state to back up, as no fabric has been applied"))
	}
	return store.EncodeBackup(state), nil
}

// backups implements [api.BackupsHandler].
type backups struct{ state stateReader }

func (b backups) Backup(ctx context.Context, _ *connect.Request[api.BackupRequest], stream *connect.ServerStream[api.BackupResponse]) error {
	data, err := backUp(ctx, b.state)
	if err != nil {
		return err
	}
	for piece := range slices.Chunk(data, backupPiece) {
		if err := stream.Send(&api.BackupResponse{Piece: piece}); err != nil {
			return err
		}
	}
	return nil
}

// Backup reads a store without a planner, and returns the contents of a backup file. A state file must not be in use.
func Backup(ctx context.Context, config Config) ([]byte, error) {
	if config.onEtcd() {
		cluster, err := store.DialEtcd(store.EtcdConfig(config.Etcd))
		if err != nil {
			return nil, err
		}
		defer cluster.Close()
		return backUp(ctx, cluster)
	}
	if _, err := os.Stat(config.State); err != nil {
		return nil, err // opening would create it
	}
	db, _, err := store.OpenFile(config.State)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	return backUp(ctx, db)
}

// Restore puts a backup into a store that no planner is using, whole or not at all. Unless told to overwrite, it
// refuses a store that holds a state.
func Restore(ctx context.Context, config Config, backup []byte, overwrite bool) (err error) {
	if err := rehearse(ctx, backup); err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("%w; %w", err, ErrBadBackup))
	}
	state, err := store.DecodeBackup(backup)
	if err != nil {
		return err
	}
	replace := func(db store.Store, old store.State, place string) error {
		if len(old) > 0 && !overwrite {
			return errors.Join(fmt.Errorf("%s already holds a state: back that up, and give --force to replace it", place), db.Close())
		}
		return errors.Join(db.Commit(old.Replacement(state)), db.Close())
	}
	if !config.onEtcd() {
		db, old, err := store.OpenFile(config.State)
		if err != nil {
			return err
		}
		return replace(db, old, config.State)
	}
	cluster, err := store.DialEtcd(store.EtcdConfig(config.Etcd))
	if err != nil {
		return err
	}
	defer cluster.Close()
	leader, old, err := cluster.Lead(ctx, processName("`tinyfib restore`"))
	if errors.As(err, new(store.TakenError)) {
		return fmt.Errorf("%w: stop all planners first, and let the lease of any that was killed run out", err)
	} else if err != nil {
		return err
	}
	return replace(leader, old, cluster.String())
}

// rehearse starts a planner from a backup, which shows that one can. The server may change its copy of the state.
func rehearse(ctx context.Context, backup []byte) error {
	state, err := store.DecodeBackup(backup)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s := newServer(discardStore{}, slog.New(slog.DiscardHandler))
	if err := s.resume(ctx, state); err != nil {
		return fmt.Errorf("no planner could start from the backup, so use another, or the version of tinyfib that wrote it: %w", err)
	}
	stop()
	s.run(ctx)
	return nil
}

type discardStore struct{}

func (discardStore) Commit(store.Change) error { return nil }
func (discardStore) Close() error              { return nil }
