package store_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAStateThatWasBegunOnAFullDiskOpensOnceThereIsRoom(t *testing.T) {
	dir := t.TempDir()
	testenv.Need(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { testenv.Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	filler, path := filepath.Join(dir, "filler"), filepath.Join(dir, "planner.db")
	testenv.Check(t, os.WriteFile(filler, make([]byte, 1<<20-os.Getpagesize()), 0o600))
	if _, _, err := store.OpenFile(path); err == nil || !strings.Contains(err.Error(), "make room") {
		t.Fatalf("got %v", err)
	}
	testenv.Check(t, os.Remove(filler))
	file, _, err := store.OpenFile(path)
	testenv.Check(t, err)
	testenv.Check(t, file.Close())
}
