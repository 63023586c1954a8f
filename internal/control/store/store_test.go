package store

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// opener opens the same store each time.
type opener func() (Store, State)

func onBothStores(t *testing.T, test func(*testing.T, opener)) {
	t.Run("file", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "state.db")
		test(t, func() (Store, State) {
			file, state, err := OpenFile(path)
			testenv.Check(t, err)
			return file, state
		})
	})
	t.Run("etcd", func(t *testing.T) {
		e := dial(t, EtcdConfig{Endpoints: []string{testenv.StartEtcd(t, "http").URL}})
		test(t, func() (Store, State) { return lead(t, e) })
	})
}

// flat is a state by section and key, without the format.
type flat map[[2]string]string

func flatten(state State) flat {
	values := flat{}
	for section, keys := range state {
		for key, value := range keys {
			values[[2]string{string(section), key}] = string(value)
		}
	}
	delete(values, [2]string{string(Root), formatKey})
	return values
}

func put(section Section, key string, value []byte) (change Change) {
	change.Put(section, key, value)
	return change
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return data
}

func TestStoresAgreeWithAModel(t *testing.T) {
	sections := rapid.SampledFrom([]Section{Root, Flows, Tables, "a/b"})
	values := rapid.SampledFrom([][]byte{nil, nil, {}, {0}, []byte("x"), []byte("yy"), noise(300), noise(partSize / 8)})
	onBothStores(t, func(t *testing.T, open opener) {
		db, state := open()
		if len(state) != 0 {
			t.Fatalf("a new store holds %v", state)
		}
		model := flat{}
		changes := rapid.Custom(func(t *rapid.T) (change Change) {
			change.Clear = rapid.SliceOfN(sections, 0, 1).Draw(t, "clear")
			for range rapid.IntRange(0, 12).Draw(t, "keys") {
				change.Put(sections.Draw(t, "section"), rapid.SampledFrom([]string{"a", "b", "a/b/c", "\x00\xff"}).Draw(t, "key"), values.Draw(t, "value"))
			}
			return change
		})
		for seed := range 200 {
			change := changes.Example(seed)
			testenv.Check(t, db.Commit(change))
			for _, section := range change.Clear {
				maps.DeleteFunc(model, func(key [2]string, _ string) bool { return section != Root && key[0] == string(section) })
			}
			for section, keys := range change.Set {
				for key, value := range keys {
					model[[2]string{string(section), key}] = string(value)
					if value == nil {
						delete(model, [2]string{string(section), key})
					}
				}
			}
			if seed%20 == 19 {
				testenv.Check(t, db.Close())
				db, state = open()
				if !maps.Equal(flatten(state), model) {
					t.Fatalf("after change %d the store differs from the model", seed)
				}
				// An empty value must not come back as one that deletes.
				if again, err := DecodeBackup(EncodeBackup(state)); err != nil || !maps.Equal(flatten(again), model) {
					t.Fatalf("after change %d a backup differs from the model: %v", seed, err)
				}
			}
		}
		testenv.Check(t, db.Commit(state.Replacement(put(Up, "only", []byte("this")).Set)))
		testenv.Check(t, db.Close())
		db, state = open()
		defer db.Close()
		if got := flatten(state); !maps.Equal(got, flat{{string(Up), "only"}: "this"}) {
			t.Errorf("a replacement leaves %d keys", len(got))
		}
	})
}

func TestHugeConcurrentAndRefusedChanges(t *testing.T) {
	onBothStores(t, func(t *testing.T, open opener) {
		db, _ := open()
		huge := put(Root, "fabric", noise(24<<20))
		for i := range 5000 {
			huge.Put(Flows, fmt.Sprint(i), []byte("path"))
		}
		want := flatten(huge.Set)
		var writers errgroup.Group
		writers.Go(func() error { return db.Commit(huge) })
		for i := range 40 {
			want[[2]string{string(Journal), fmt.Sprint(i)}] = "entry"
			writers.Go(func() error { return db.Commit(put(Journal, fmt.Sprint(i), []byte("entry"))) })
		}
		testenv.Check(t, writers.Wait())
		bad := put(Tables, "good", []byte("x"))
		bad.Put(Tables, "", []byte("x"))
		if db.Commit(bad) == nil {
			t.Error("an empty key is taken")
		}
		testenv.Check(t, db.Close())
		if db.Commit(put(Tables, "late", []byte("x"))) == nil {
			t.Error("a closed store takes a change")
		}
		db, state := open()
		defer db.Close()
		if got := flatten(state); !maps.Equal(got, want) {
			t.Errorf("%d keys came back, of %d, or their values differ", len(got), len(want))
		}
	})
}

func TestADamagedBackupIsRefused(t *testing.T) {
	state := State{Root: {formatKey: []byte(format), "fabric": []byte("text\n")}, Flows: {"a": {1, 2}}}
	good := EncodeBackup(state)
	for i := range good {
		flipped := bytes.Clone(good)
		flipped[i] ^= 1
		for _, bad := range [][]byte{good[:i], flipped} {
			if _, err := DecodeBackup(bad); err == nil {
				t.Fatalf("%q is taken", bad)
			}
		}
	}
	for complaint, bad := range map[string][]byte{
		"as a binary file":  bytes.ReplaceAll(good, []byte("\n"), []byte("\r\n")),
		`version "2"`:       bytes.Replace(good, []byte("backup 1"), []byte("backup 2"), 1),
		`format "99"`:       EncodeBackup(State{Root: {formatKey: []byte("99")}}),
		"this is no file t": []byte("version: 1\n"),
	} {
		if _, err := DecodeBackup(bad); err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("got %v, want %q", err, complaint)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(nil, Change{Clear: []Section{Flows}, Set: State{Root: {"a": nil, "b": {}, "c": {1}}}}))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, data []byte) {
		if change, err := decode(data); err == nil {
			first := encode(nil, change)
			if again, err := decode(first); err != nil || !bytes.Equal(encode(nil, again), first) {
				t.Errorf("%v does not survive encoding: %v", change, err)
			}
		}
	})
}
