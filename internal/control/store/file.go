package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// bucket holds the keys of [Root], and a bucket for each other section.
var bucket = []byte("planner")

// bbolt writes a key's neighbours again with it. So a long value of [Root] has a bucket to itself, whose name is
// its key behind a mark.
const (
	longValue = 4096
	longMark  = "="
)

// File is a store in a bbolt file. Only one process can have it open.
type File struct {
	db *bbolt.DB
}

// OpenFile opens or creates a state file, and reads it.
func OpenFile(path string) (*File, State, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, nil, fmt.Errorf("%w: run as root, or give --state a file that you can write", err)
	}
	if err := checkFile(path); err != nil {
		return nil, nil, err
	}
	before, _ := os.Stat(path) // nil if there is none yet
	db, err := openBolt(path, false)
	if isDiskFull(err) && (before == nil || before.Size() == 0) {
		err = errors.Join(err, os.Truncate(path, 0)) // or its first pages would pass for a damaged state
	}
	if err != nil {
		return nil, nil, err
	}
	f := &File{db}
	state, err := f.Read(context.Background())
	if err != nil {
		return nil, nil, errors.Join(err, db.Close())
	}
	return f, state, nil
}

func isDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

func damagedFile(path string, how error) error {
	return fmt.Errorf("%s cannot be opened as planner state, as it is damaged or is something else: %w. Move it aside, and then %s", path, how, Recovery)
}

func openBolt(path string, readOnly bool) (*bbolt.DB, error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, ReadOnly: readOnly})
	_, ofTheSystem := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return db, nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another planner: stop it, or give --state another file", path)
	case isDiskFull(err):
		return nil, fmt.Errorf("%s cannot be opened as planner state: %w: make room on that disk", path, err)
	case ofTheSystem:
		return nil, fmt.Errorf("%s cannot be opened as planner state: %w: give --state a file that this user can write", path, err)
	}
	return nil, damagedFile(path, err)
}

// checkFile reports a file that must not be opened for writing. An empty one is a new one.
func checkFile(path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil //nolint:nilerr // opening creates it, or says why it cannot
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s cannot be opened as planner state, as it is no regular file: give --state another path", path)
	case info.Size() == 0:
		return nil
	}
	db, err := openBolt(path, true)
	if err != nil {
		return err
	}
	defer db.Close()
	if err := db.View(checkPages); err != nil {
		return damagedFile(path, err)
	}
	return nil
}

// Read returns the state with every change that was acknowledged before.
func (f *File) Read(context.Context) (State, error) {
	state := State{}
	if err := f.db.View(func(tx *bbolt.Tx) error { return read(tx, state) }); errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		return nil, err
	} else if err != nil {
		return nil, damagedFile(f.db.Path(), err)
	}
	if len(state) == 0 {
		return state, nil
	}
	if err := checkFormat(state); err != nil {
		return nil, fmt.Errorf("%s: %w", f.db.Path(), err)
	}
	return state, nil
}

func read(tx *bbolt.Tx, state State) error {
	b := tx.Bucket(bucket)
	if b == nil {
		// A new file has had two transactions, which wrote its meta pages.
		if tx.ID() > 1 {
			return errors.New("it looks like another program's database")
		}
		return nil
	}
	readSection(b, Root, state)
	if sum, kept := storedChecksum(tx, tx.ID()); kept && sum != state.checksum() {
		return errors.New("its checksum is wrong")
	}
	return nil
}

// lookUp returns nil for a key that is not stored.
func lookUp(root *bbolt.Bucket, section Section, key string) []byte {
	b := root
	if section != Root {
		b = root.Bucket([]byte(section))
	} else if apart := root.Bucket([]byte(longMark + key)); apart != nil {
		b, key = apart, longMark
	}
	if b == nil {
		return nil
	}
	return b.Get([]byte(key))
}

func readSection(b *bbolt.Bucket, section Section, state State) {
	state[section] = map[string][]byte{}
	cursor := b.Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		switch inner := b.Bucket(key); {
		case inner == nil:
			state[section][string(key)] = bytes.Clone(value)
		case bytes.HasPrefix(key, []byte(longMark)):
			state[section][string(key[len(longMark):])] = bytes.Clone(inner.Get([]byte(longMark)))
		default:
			readSection(inner, Section(key), state)
		}
	}
}

// Commit implements [Store].
func (f *File) Commit(change Change) error {
	if err := change.check(); err != nil {
		return err
	}
	return f.db.Update(func(tx *bbolt.Tx) error {
		root, err := tx.CreateBucketIfNotExists(bucket)
		if err != nil {
			return err
		}
		return withChecksum(tx, root, change, func() error { return writeChange(root, change) })
	})
}

func writeChange(root *bbolt.Bucket, change Change) (err error) {
	for _, section := range change.Clear {
		if root.Bucket([]byte(section)) != nil {
			err = errors.Join(err, root.DeleteBucket([]byte(section)))
		}
	}
	err = errors.Join(err, writeRoot(root, change.Set[Root]), root.Put([]byte(formatKey), []byte(format)))
	for section, values := range change.Set {
		if section == Root || err != nil {
			continue
		}
		var inner *bbolt.Bucket
		inner, err = root.CreateBucketIfNotExists([]byte(section))
		if err == nil {
			err = write(inner, values)
		}
	}
	return err
}

func writeRoot(root *bbolt.Bucket, values map[string][]byte) (err error) {
	for key, value := range values {
		apart := []byte(longMark + key)
		if root.Bucket(apart) != nil {
			err = errors.Join(err, root.DeleteBucket(apart))
		}
		if len(value) >= longValue && len(apart) <= maxKey {
			own, failure := root.CreateBucket(apart)
			if failure != nil {
				return failure
			}
			err = errors.Join(err, own.Put([]byte(longMark), value))
			value = nil
		}
		err = errors.Join(err, write(root, map[string][]byte{key: value}))
	}
	return err
}

func write(b *bbolt.Bucket, values map[string][]byte) (err error) {
	for key, value := range values {
		if value == nil {
			err = b.Delete([]byte(key))
		} else {
			err = b.Put([]byte(key), value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Close releases the file.
func (f *File) Close() error { return f.db.Close() }
