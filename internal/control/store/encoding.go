package store

import (
	"encoding/binary"
	"errors"
	"maps"
	"slices"
)

var errMalformed = errors.New("a stored change is cut short or malformed")

// encode appends a change: a count and the sections to clear, then a count of sections, each with a count of keys
// and values. Counts and lengths are varints; a value's length is one too high, and 0 deletes. Equal changes give
// equal bytes.
func encode(out []byte, change Change) []byte {
	count := func(n int) { out = binary.AppendUvarint(out, uint64(n)) }
	text := func(s string) {
		count(len(s))
		out = append(out, s...)
	}
	count(len(change.Clear))
	for _, section := range change.Clear {
		text(string(section))
	}
	count(len(change.Set))
	for _, section := range slices.Sorted(maps.Keys(change.Set)) {
		values := change.Set[section]
		text(string(section))
		count(len(values))
		for _, key := range slices.Sorted(maps.Keys(values)) {
			text(key)
			if value := values[key]; value == nil {
				count(0)
			} else {
				count(len(value) + 1)
				out = append(out, value...)
			}
		}
	}
	return out
}

type decoder struct {
	rest []byte
	bad  bool
}

// count is never more than what is left, as all that is counted takes a byte at least.
func (d *decoder) count() int {
	n, width := binary.Uvarint(d.rest)
	d.bad = d.bad || width <= 0 || n > uint64(len(d.rest))
	if d.bad {
		return 0
	}
	d.rest = d.rest[width:]
	return int(n)
}

func (d *decoder) take(n int) []byte {
	d.bad = d.bad || n > len(d.rest)
	if d.bad {
		return nil
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	// A copy, so that a small value does not keep a whole snapshot in memory.
	return append([]byte{}, taken...)
}

func decode(data []byte) (change Change, err error) {
	d := decoder{rest: data}
	for n := d.count(); n > 0 && !d.bad; n-- {
		change.Clear = append(change.Clear, Section(d.take(d.count())))
	}
	for sections := d.count(); sections > 0 && !d.bad; sections-- {
		section := Section(d.take(d.count()))
		for keys := d.count(); keys > 0 && !d.bad; keys-- {
			key := string(d.take(d.count()))
			var value []byte
			if length := d.count(); length > 0 {
				value = d.take(length - 1)
			}
			change.Put(section, key, value)
		}
	}
	if d.bad || len(d.rest) > 0 {
		return Change{}, errMalformed
	}
	return change, nil
}
