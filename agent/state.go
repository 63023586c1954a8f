package agent

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const (
	// stateVersion 2 has facts. Those of version 1 are inferred from its rules.
	stateVersion = 2
	// lockTimeout lets an agent that has just been killed finish dying.
	lockTimeout = 2 * time.Second
)

var errLaterState = errors.New("it is from a later version of tinyfib")

// savedState is the file of the last pipeline that was wholly installed.
type savedState struct {
	Version    int    `json:"version"`
	Node       string `json:"node"`
	Generation uint64 `json:"generation"`
	// Stamp was in the lock file while the pipeline was the newest.
	Stamp string `json:"stamp"`
	// Cookies are those of its flows.
	Cookies []uint64 `json:"cookies"`
	// Update is the api.Update that takes a new stream to it.
	Update []byte `json:"update"`
	// Learnt is what the agent had added to it.
	Learnt learnt `json:"learnt,omitzero"`
	// Checksum covers all of the above, as a flipped bit may leave valid rules. Version 1 has none.
	Checksum uint32 `json:"checksum"`

	pipeline *flow.Pipeline
}

func (s *savedState) checksum() uint32 {
	return crc32.Update(crc32.ChecksumIEEE(s.Update), crc32.IEEETable, fmt.Appendln(nil, s.Version, s.Node, s.Generation, s.Stamp, s.Cookies, s.Learnt))
}

// stateFiles are those of the agent of one bridge. Whoever has them open holds their lock.
//
// The state is written some time after a change, and a crash can leave it behind the rules that run. So
// the lock file gets a new stamp before each change. That takes no wait for the disk: the stamp need only
// outlast the process, since no rules outlast the machine.
type stateFiles struct {
	path string
	lock *os.File
}

func openState(dir, bridge string) (*stateFiles, error) {
	base := filepath.Join(dir, "agent-"+bridge)
	for deadline := time.Now().Add(lockTimeout); ; time.Sleep(20 * time.Millisecond) {
		err := os.MkdirAll(dir, 0o700)
		var lock *os.File
		if err == nil {
			lock, err = os.OpenFile(base+".lock", os.O_RDWR|os.O_CREATE, 0o600)
		}
		if err != nil {
			return nil, fmt.Errorf("%w\nRun as root, or give --state-dir a folder that can be written", err)
		}
		err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			// A cleanup may have removed the file in between.
			var stat unix.Stat_t
			err = unix.Fstat(int(lock.Fd()), &stat)
			if err == nil && stat.Nlink > 0 {
				return &stateFiles{path: base + ".state", lock: lock}, nil
			}
		}
		_ = lock.Close() // nothing was written
		if err != nil && !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("lock %s: %w", lock.Name(), err)
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("an agent is running for bridge %s, and holds %s: stop it first", bridge, lock.Name())
		}
	}
}

func (f *stateFiles) close() { _ = f.lock.Close() }

// restamp marks the state as out of date, and returns the stamp of the next one.
func (f *stateFiles) restamp() (string, error) {
	stamp := rand.Text()
	_, err := f.lock.WriteAt([]byte(stamp), 0)
	return stamp, err
}

func (f *stateFiles) hasStamp(stamp string) bool {
	found, err := os.ReadFile(f.lock.Name())
	return err == nil && bytes.Equal(found, []byte(stamp))
}

// read returns nil if there is no state.
func (f *stateFiles) read() (*savedState, error) {
	info, err := os.Stat(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is no regular file: remove it", f.path)
	}
	data, err := os.ReadFile(f.path)
	if err != nil {
		return nil, err
	}
	state, err := decodeState(data)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", f.path, err)
	}
	return state, nil
}

func decodeState(data []byte) (*savedState, error) {
	state, update := &savedState{}, &api.Update{}
	err := json.Unmarshal(data, state)
	hasChecksum := state.Version > 1 || state.Checksum != 0
	switch {
	case state.Version > stateVersion:
		return nil, errLaterState
	case err != nil:
		return nil, err
	case state.Version < 1:
		return nil, errors.New("it has no version")
	case hasChecksum && state.Checksum != state.checksum():
		return nil, errors.New("its checksum is wrong")
	}
	if err := proto.Unmarshal(state.Update, update); err != nil {
		return nil, err
	}
	if state.Update == nil || update.GetMore() {
		return nil, errors.New("it lacks its rules")
	}
	state.pipeline, err = new(rpc.Receiver).Apply(update)
	return state, err
}

func (f *stateFiles) draft() string { return f.path + ".new" }

func (f *stateFiles) write(state *savedState) (err error) {
	state.Update, err = proto.Marshal(rpc.Encode(*state.pipeline))
	if err != nil {
		return err
	}
	state.Checksum = state.checksum()
	file, err := os.OpenFile(f.draft(), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(state), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(f.draft()))
	}
	if err := os.Rename(f.draft(), f.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(f.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (f *stateFiles) remove() (err error) {
	for _, path := range []string{f.path, f.draft(), f.lock.Name()} {
		if failure := os.Remove(path); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
