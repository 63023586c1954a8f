package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// The state in etcd is a log of changes, as a transaction holds only 128 keys and 1.5 MiB by default. A small
// change is one record. A large one is first written as parts, which count only once its record names them. Now and
// then the leader folds the log: a record that holds the whole state replaces all up to it.

const (
	logVersion = 1
	// partSize is the most that one key holds.
	partSize = 512 << 10
	// pageSize records are read at a time.
	pageSize = 256
)

// recordKind says where a record's change is. The parts of a fold sort after those of the change that it replaces.
type recordKind byte

const (
	inline    recordKind = 'i'
	inParts   recordKind = 'p'
	foldParts recordKind = 's'
)

// keys is a prefix. No prefix's keys lie among another's, unless one has this layout's own names in it.
type keys string

func (k keys) leader() string { return string(k) + "/.leader" }

// identity holds a random name, which tells this store's terms from another's.
func (k keys) identity() string { return string(k) + "/.identity" }

// head holds the number of the last record.
func (k keys) head() string { return string(k) + "/.head" }

func (k keys) log() string { return string(k) + "/.log/" }

func (k keys) record(number int64) string { return fmt.Sprintf("%s%020d", k.log(), number) }

func (k keys) part(number int64, kind recordKind, index uint32) string {
	return fmt.Sprintf("%s/.parts/%020d/%c/%06d", k, number, kind, index)
}

// record is stored as the version, the kind, the change's CRC-32 and number of parts, and an inline change.
type record struct {
	kind     recordKind
	checksum uint32
	parts    uint32
	change   []byte
}

const recordHeader = 10

func (r record) String() string {
	header := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{logVersion, byte(r.kind)}, r.checksum), r.parts)
	return string(header) + string(r.change)
}

// ErrUnreadable marks a state that no further try will read.
var ErrUnreadable = errors.New("the state cannot be read")

func damaged(key, how string) error {
	return fmt.Errorf("%w: %s %s: restore a backup under another --etcd-prefix", ErrUnreadable, key, how)
}

func parseRecord(key string, value []byte) (record, error) {
	if len(value) < recordHeader {
		return record{}, damaged(key, "is cut short")
	}
	if value[0] < logVersion {
		return record{}, damaged(key, "has no version")
	}
	if value[0] != logVersion {
		return record{}, fmt.Errorf("%w: %s has version %d, and this tinyfib reads version %d: upgrade it, or if no later one has run, restore a backup under another --etcd-prefix", ErrUnreadable, key, value[0], logVersion)
	}
	return record{
		kind:     recordKind(value[1]),
		checksum: binary.BigEndian.Uint32(value[2:]),
		parts:    binary.BigEndian.Uint32(value[6:]),
		change:   value[recordHeader:],
	}, nil
}

// position is the end of a log, and the log's weight in bytes.
type position struct {
	head int64
	// folded is the weight of the last fold, and unfolded that of the records since.
	folded, unfolded int
}

// weight counts what a record costs etcd beyond its bytes, so that many tiny ones are folded too.
func weight(change []byte) int { return len(change) + 512 }

// Read returns the state with every change that was acknowledged before.
func (e *Etcd) Read(ctx context.Context) (State, error) {
	for {
		state, _, err := e.replay(ctx)
		if err == nil {
			return state, nil
		}
		if !errors.Is(err, rpctypes.ErrCompacted) {
			return nil, fmt.Errorf("%s: %w", e, err)
		}
	}
}

// replay reads the log as it is at one revision.
func (e *Etcd) replay(ctx context.Context) (state State, at position, err error) {
	response, err := e.do(ctx, clientv3.OpGet(e.keys.head()))
	if err != nil {
		return nil, at, err
	}
	var head int64
	for _, kv := range response.Get().Kvs {
		head, err = strconv.ParseInt(string(kv.Value), 10, 64)
		if err != nil {
			return nil, at, damaged(e.keys.head(), "is no number")
		}
	}
	state, revision := State{}, clientv3.WithRev(response.Get().Header.Revision)
	for more := true; more; {
		page, err := e.do(ctx, clientv3.OpGet(e.keys.record(at.head+1), clientv3.WithRange(clientv3.GetPrefixRangeEnd(e.keys.log())), clientv3.WithLimit(pageSize), revision))
		if err != nil {
			return nil, at, err
		}
		for _, kv := range page.Get().Kvs {
			if err := e.replayRecord(ctx, state, &at, string(kv.Key), kv.Value, revision); err != nil {
				return nil, at, err
			}
		}
		more = page.Get().More
	}
	if at.head != head {
		return nil, at, damaged(e.keys.head(), "does not name the last record")
	}
	if head > 0 {
		if err := checkFormat(state); err != nil {
			return nil, at, fmt.Errorf("%w: %w", ErrUnreadable, err)
		}
	}
	return state, at, nil
}

func (e *Etcd) replayRecord(ctx context.Context, state State, at *position, key string, value []byte, revision clientv3.OpOption) error {
	r, err := parseRecord(key, value)
	if err != nil {
		return err
	}
	number, err := strconv.ParseInt(strings.TrimPrefix(key, e.keys.log()), 10, 64)
	if err != nil || (number != at.head+1 && r.kind != foldParts) {
		return damaged(e.keys.record(at.head+1), "is missing")
	}
	for index := range r.parts {
		part, err := e.do(ctx, clientv3.OpGet(e.keys.part(number, r.kind, index), revision))
		if err != nil {
			return err
		}
		if len(part.Get().Kvs) == 0 {
			return damaged(e.keys.part(number, r.kind, index), "is missing")
		}
		r.change = append(r.change, part.Get().Kvs[0].Value...)
	}
	change, err := decode(r.change)
	if err != nil || crc32.ChecksumIEEE(r.change) != r.checksum {
		return damaged(key, "is damaged")
	}
	state.apply(change)
	at.head = number
	if r.kind == foldParts {
		at.folded = weight(r.change)
	} else {
		at.unfolded += weight(r.change)
	}
	return nil
}
