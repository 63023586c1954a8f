package datapath

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// pinFormat is the folder, below a node's own, that holds this version's pins: the counters, those
// of policies, and one pin for each attachment, named after its hook and interface index.
const pinFormat = "v1"

// Detach removes every attachment that is pinned in dir, which leaves all frames to Open vSwitch.
func Detach(dir string) error {
	_ = removeDamagedPins(dir) // they were to go anyway
	err := detachAll(filepath.Join(dir, pinFormat), nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Attached reports whether any process has left an attachment pinned in dir.
func Attached(dir string) bool {
	pins, _ := filepath.Glob(filepath.Join(dir, pinFormat, "*-*")) // a folder that cannot be read has no pins to speak of
	return len(pins) > 0
}

// Remove is [Detach], and also removes the counters, and dir itself if that is then empty.
func Remove(dir string) error {
	// A folder elsewhere holds no pins, whatever it is called.
	if pinnable, err := isPinnable(dir); errors.Is(err, fs.ErrNotExist) || err == nil && !pinnable {
		return nil
	} else if err != nil {
		return err
	}
	err := Detach(dir)
	if err == nil {
		err = os.RemoveAll(filepath.Join(dir, pinFormat))
	}
	_ = os.Remove(dir) // fails, as it should, if it is a mount or has others' pins
	return err
}

func isPinnable(dir string) (bool, error) {
	var mount unix.Statfs_t
	err := unix.Statfs(dir, &mount)
	return uint32(mount.Type) == unix.BPF_FS_MAGIC, err
}
