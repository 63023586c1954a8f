package store

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// soundFile has branches, small buckets, long values and free pages. Its last two changes give the same state, as
// bbolt takes a damaged last meta page for a write that a crash has torn, and goes back to the one before.
func soundFile(t testing.TB) ([]byte, flat) {
	path := filepath.Join(t.TempDir(), "state.db")
	file, _, err := OpenFile(path)
	testenv.Check(t, err)
	var change Change
	change.Put(Root, "fabric", bytes.Repeat([]byte("long"), longValue/2))
	change.Put(Root, "generation", []byte("7"))
	change.Put(Up, "h1", []byte("[]"))
	for i := range 100 {
		change.Put(Flows, fmt.Sprint("flow ", i), bytes.Repeat([]byte{byte(i)}, 40))
	}
	testenv.Check(t, file.Commit(change))
	testenv.Check(t, file.Commit(put(Up, "h1", []byte("[]"))))
	var size int64
	testenv.Check(t, file.db.View(func(tx *bbolt.Tx) error {
		size = tx.Size()
		return nil
	}))
	testenv.Check(t, file.Close())
	data, err := os.ReadFile(path)
	testenv.Check(t, err)
	return data[:size], flatten(change.Set)
}

// openDamaged returns nil if the file is refused with advice. One that opens must take a change.
func openDamaged(t *testing.T, path string, data []byte) flat {
	testenv.Check(t, os.WriteFile(path, data, 0o600))
	file, state, err := OpenFile(path)
	if err != nil {
		if !strings.Contains(err.Error(), "tinyfib restore") && !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("no advice in: %v", err)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(after, data) {
			t.Errorf("the file was changed, and then refused: %v", err)
		}
		return nil
	}
	defer file.Close()
	file.db.NoSync = true
	testenv.Check(t, file.Commit(Change{Clear: []Section{Flows}, Set: State{Root: {"fabric": nil}, Up: {"h2": {1}}}}))
	_, err = file.Read(t.Context())
	testenv.Check(t, err)
	return flatten(state)
}

func TestADamagedFileIsRefusedOrWhole(t *testing.T) {
	sound, want := soundFile(t)
	path, random, refused, pageSize := filepath.Join(t.TempDir(), "state.db"), rand.New(rand.NewPCG(1, 2)), 0, os.Getpagesize()
	for round := range testenv.Cases(1000) {
		data, at := bytes.Clone(sound), random.IntN(len(sound))
		switch page := at / pageSize * pageSize; round % 10 {
		case 0:
			data = data[:max(1, at)]
		case 1:
			clear(data[page:][:pageSize])
		case 2, 3:
			data[at] ^= 1 << random.IntN(8)
		default: // where the headers are
			at = page + random.IntN(128)
			data[at] ^= 1 << random.IntN(8)
		}
		if got := openDamaged(t, path, data); got == nil {
			refused++
		} else if !maps.Equal(got, want) {
			t.Fatalf("round %d, at byte %d: the file opens with another state", round, at)
		}
	}
	if refused == 0 {
		t.Error("no damage was found")
	}
}

// An earlier version changes the state, and leaves the checksum as it is.
func TestAStaleChecksumIsNoDamage(t *testing.T) {
	sound, _ := soundFile(t)
	path := filepath.Join(t.TempDir(), "state.db")
	testenv.Check(t, os.WriteFile(path, sound, 0o600))
	db, err := bbolt.Open(path, 0o600, nil)
	testenv.Check(t, err)
	testenv.Check(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(bucket).Put([]byte("generation"), []byte("8")) }))
	testenv.Check(t, db.Close())
	changed, err := os.ReadFile(path)
	testenv.Check(t, err)
	if got := openDamaged(t, path, changed); got[[2]string{"", "generation"}] != "8" {
		t.Errorf("got %v", got)
	}
}

func FuzzFile(f *testing.F) {
	sound, _ := soundFile(f)
	f.Add(uint(2*os.Getpagesize()+10), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, at uint, patch []byte) {
		data := bytes.Clone(sound)
		copy(data[at%uint(len(data)):], patch)
		openDamaged(t, filepath.Join(t.TempDir(), "state.db"), data)
	})
}
