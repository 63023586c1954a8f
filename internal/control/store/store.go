// Package store keeps the planner's state: values under keys, in a few sections. It does not look into them.
// A change is stored whole or not at all, and outlasts a crash once [Store.Commit] has returned.
package store

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
)

// format is that of what is written. Format 1 lacks the sections [Up] and [Journal], and package planner
// reads its values too.
const (
	format    = "2"
	formatKey = "format"
)

// maxKey is the length of the longest key.
const maxKey = 32768

// Section is a set of keys.
type Section string

// The sections. Package planner says what they hold.
const (
	Root    Section = ""
	Flows   Section = "flows"
	Tables  Section = "tables"
	Up      Section = "nodes"
	Journal Section = "journal"
	Tokens  Section = "tokens"
	Members Section = "members"
)

// State is all that is stored. It is empty until the first change. A value may be a hundred megabytes long.
type State map[Section]map[string][]byte

// Change empties some sections, and then sets some keys. A nil value deletes its key. [Root] is never emptied.
type Change struct {
	Clear []Section
	Set   State
}

// Put adds a key to the change.
func (c *Change) Put(section Section, key string, value []byte) {
	if c.Set == nil {
		c.Set = State{}
	}
	if c.Set[section] == nil {
		c.Set[section] = map[string][]byte{}
	}
	c.Set[section][key] = value
}

// Store is safe for concurrent use.
type Store interface {
	Commit(Change) error
	Close() error
}

// Recovery says how to fill a new store, in place of one that is damaged.
const Recovery = "put a backup in with `tinyfib restore`, or start afresh and apply the fabric file again. Nodes forward by their last rules meanwhile"

func checkFormat(state State) error {
	found := string(state[Root][formatKey])
	if found == "1" || found == format {
		return nil
	}
	if number, err := strconv.Atoi(found); err != nil || number < 1 {
		return fmt.Errorf("the state is damaged, as its format is %.20q. Name a new store, and then %s", found, Recovery)
	}
	return fmt.Errorf("the state has format %q, and this tinyfib reads formats 1 and %s: upgrade it", found, format)
}

// check refuses what a file could not hold, so that all stores take the same changes.
func (c *Change) check() error {
	for section, values := range c.Set {
		for key := range values {
			if key == "" || len(key) > maxKey {
				return fmt.Errorf("a key in the section %q has %d bytes, and must have from 1 to %d", section, len(key), maxKey)
			}
		}
	}
	return nil
}

func (s State) apply(change Change) {
	for _, section := range change.Clear {
		if section != Root {
			delete(s, section)
		}
	}
	for section, values := range change.Set {
		if s[section] == nil {
			s[section] = map[string][]byte{}
		}
		for key, value := range values {
			if value == nil {
				delete(s[section], key)
			} else {
				s[section][key] = value
			}
		}
	}
}

// Replacement returns the change that leaves nothing of s, and all of next.
func (s State) Replacement(next State) Change {
	change := Change{Clear: slices.Sorted(maps.Keys(s))}
	for key := range s[Root] {
		change.Put(Root, key, nil)
	}
	for section, values := range next {
		for key, value := range values {
			change.Put(section, key, value)
		}
	}
	return change
}
