package store

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"go.etcd.io/bbolt"
)

// bbolt has no checksum for its values, and a flipped bit may leave a valid fabric. The file's checksum is the sum
// of one for each key, so a change need only look at what it touches. It lies in a bucket of its own, which earlier
// versions ignore, and holds only for the transaction that it names, as they do not keep it up.
var checksumBucket, checksumKey = []byte("checksum"), []byte("v1")

type checksum uint32

func checksumOf(section Section, key string, value []byte) checksum {
	if value == nil {
		return 0
	}
	castagnoli := crc32.MakeTable(crc32.Castagnoli) // which makes it only once
	place := crc32.Checksum([]byte(string(section)+"\x00"+key+"\x00"), castagnoli)
	return checksum(crc32.Update(place, castagnoli, value))
}

func (s State) checksum() (sum checksum) {
	for section, values := range s {
		for key, value := range values {
			sum += checksumOf(section, key, value)
		}
	}
	return sum
}

// storedChecksum reports false unless a transaction has left one.
func storedChecksum(tx *bbolt.Tx, transaction int) (checksum, bool) {
	var stored []byte
	if b := tx.Bucket(checksumBucket); b != nil {
		stored = b.Get(checksumKey)
	}
	if len(stored) != 12 || binary.BigEndian.Uint64(stored) != uint64(transaction) {
		return 0, false
	}
	return checksum(binary.BigEndian.Uint32(stored[8:])), true
}

// withChecksum has write make a change, and then stores the new checksum.
func withChecksum(tx *bbolt.Tx, root *bbolt.Bucket, change Change, write func() error) error {
	sum, kept := storedChecksum(tx, tx.ID()-1)
	if !kept {
		whole := State{}
		readSection(root, Root, whole)
		sum = whole.checksum()
	}
	sum -= touchedChecksum(root, change)
	if err := write(); err != nil {
		return err
	}
	sum += touchedChecksum(root, change)
	b, err := tx.CreateBucketIfNotExists(checksumBucket)
	if err != nil {
		return err
	}
	return b.Put(checksumKey, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, uint64(tx.ID())), uint32(sum)))
}

// touchedChecksum is that of the stored keys that a change clears or sets, and of the format, which each change sets.
func touchedChecksum(root *bbolt.Bucket, change Change) checksum {
	cleared := State{}
	for _, section := range change.Clear {
		if b := root.Bucket([]byte(section)); b != nil {
			readSection(b, section, cleared)
		}
	}
	sum := cleared.checksum()
	for section, values := range change.Set {
		if section != Root && slices.Contains(change.Clear, section) {
			continue
		}
		for key := range values {
			sum += checksumOf(section, key, lookUp(root, section, key))
		}
	}
	if _, counted := change.Set[Root][formatKey]; !counted {
		sum += checksumOf(Root, formatKey, lookUp(root, Root, formatKey))
	}
	return sum
}
