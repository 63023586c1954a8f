// Package store keeps the planner's state in a bbolt file. A write is on disk when it returns.
//
// Format 1 is one bucket, "planner", with these keys: "format" and "generation" are decimal
// numbers, "fabric" is a fabric file, and "options", "history", "up" and, if present, "power" are JSON.
// Within it, the bucket "flows" has JSON for each pair of node names, joined by a space, and "tables" for each switch.
package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const format = "1"

var bucket = []byte("planner")

// Applied is what an apply stores. The store does not look into its parts.
type Applied struct {
	Fabric, Options, History, Power []byte
}

// Up lists, by node, the endpoints whose ports were last reported to be there.
type Up map[string][]string

// Traffic is the flows of a scheme that routes by flow, and the tables that carry them. As a change, a
// nil value deletes its key.
type Traffic struct {
	Flows, Tables map[string][]byte
}

func (t *Traffic) buckets() map[string]*map[string][]byte {
	return map[string]*map[string][]byte{"flows": &t.Flows, "tables": &t.Tables}
}

// State is all that is stored. Its generation is 0 until something is applied.
type State struct {
	Generation uint64
	Applied    Applied
	Up         Up
	Traffic    Traffic
}

// Store is an open state file. Only one process can have it open.
type Store struct {
	db *bbolt.DB
}

// Open opens or creates a state file, and reads it.
func Open(path string) (*Store, State, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, State{}, fmt.Errorf("%w: run as root, or give --state a file that you can write", err)
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, State{}, fmt.Errorf("%s is in use by another planner: stop it, or give --state another file", path)
	}
	if err != nil {
		return nil, State{}, fmt.Errorf("%s cannot be opened as planner state: %w", path, err)
	}
	var state State
	if err := db.View(func(tx *bbolt.Tx) error { return read(tx, &state) }); err != nil {
		return nil, State{}, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return &Store{db}, state, nil
}

func read(tx *bbolt.Tx, state *State) (err error) {
	b := tx.Bucket(bucket)
	if b == nil {
		return tx.ForEach(func([]byte, *bbolt.Bucket) error { return errors.New("this is another program's database") })
	}
	get := func(key string) []byte { return bytes.Clone(b.Get([]byte(key))) }
	if found := string(get("format")); found != format {
		return fmt.Errorf("the state has format %q, and this tinyfib reads format %s: upgrade it", found, format)
	}
	state.Applied = Applied{get("fabric"), get("options"), get("history"), get("power")}
	if state.Generation, err = strconv.ParseUint(string(get("generation")), 10, 64); err != nil {
		return err
	}
	for name, values := range state.Traffic.buckets() {
		*values = map[string][]byte{}
		if inner := b.Bucket([]byte(name)); inner != nil {
			cursor := inner.Cursor()
			for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
				(*values)[string(key)] = bytes.Clone(value)
			}
		}
	}
	return json.Unmarshal(get("up"), &state.Up)
}

// Save stores a generation in one transaction. If applied or traffic is nil, what is stored of that stays.
func (s *Store) Save(generation uint64, up Up, applied *Applied, traffic *Traffic) error {
	upJSON, err := json.Marshal(up)
	if err != nil {
		return err
	}
	values := map[string][]byte{"format": []byte(format), "generation": strconv.AppendUint(nil, generation, 10), "up": upJSON}
	if applied != nil {
		values["fabric"], values["options"], values["history"] = applied.Fabric, applied.Options, applied.History
		values["power"] = applied.Power
	}
	return s.db.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(bucket)
		if err != nil {
			return err
		}
		for key, value := range values {
			if err := b.Put([]byte(key), value); err != nil {
				return err
			}
		}
		if traffic == nil {
			return nil
		}
		return changeTraffic(b, *traffic, true)
	})
}

// ChangeTraffic stores a change in one transaction. Something must have been applied.
func (s *Store) ChangeTraffic(change Traffic) error {
	return s.db.Update(func(tx *bbolt.Tx) error { return changeTraffic(tx.Bucket(bucket), change, false) })
}

func changeTraffic(b *bbolt.Bucket, change Traffic, fromNothing bool) error {
	for name, values := range change.buckets() {
		if fromNothing && b.Bucket([]byte(name)) != nil {
			if err := b.DeleteBucket([]byte(name)); err != nil {
				return err
			}
		}
		inner, err := b.CreateBucketIfNotExists([]byte(name))
		if err != nil {
			return err
		}
		for key, value := range *values {
			if value == nil {
				err = inner.Delete([]byte(key))
			} else {
				err = inner.Put([]byte(key), value)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// Close releases the file.
func (s *Store) Close() error { return s.db.Close() }
