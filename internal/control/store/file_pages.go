package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"go.etcd.io/bbolt"
)

// bbolt trusts its file: an offset that is out of bounds makes it panic or fault, and a page that leads back to itself
// takes all memory. So the pages are walked once before it follows them. This is version 2 of its format.
const (
	pageHeaderSize, elementSize, bucketHeaderSize, pageIDSize = 16, 16, 16, 8

	branchPage, leafPage, freelistPage = 0x01, 0x02, 0x10
	bucketElement                      = 0x01

	// These are offsets in a meta page.
	metaRoot, metaFreelist, metaTransaction = 32, 48, 64
	// longFreelist is the count of a freelist whose real count comes first.
	longFreelist = 0xffff
	noFreelist   = 1<<64 - 1
)

var native = binary.NativeEndian

// pageWalk is one pass over a file's pages.
type pageWalk struct {
	file     *os.File
	pageSize uint64
	// seen has an entry for each page that the file should have.
	seen []bool
}

// checkPages reports a file that bbolt cannot safely read, or write to. The transaction must be read-only, and its first.
func checkPages(tx *bbolt.Tx) error {
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < tx.Size() {
		return fmt.Errorf("it has %d of its %d bytes", info.Size(), tx.Size())
	}
	pageSize := int64(tx.DB().Info().PageSize)
	w := pageWalk{file: file, pageSize: uint64(pageSize), seen: make([]bool, tx.Size()/pageSize)}
	meta := make([]byte, metaTransaction+8)
	for _, offset := range []int64{0, pageSize} {
		if _, err := file.ReadAt(meta, offset); err != nil {
			return err
		}
		if native.Uint64(meta[metaTransaction:]) == uint64(tx.ID()) {
			break
		}
	}
	if err := errors.Join(w.tree(native.Uint64(meta[metaRoot:])), w.freelist(native.Uint64(meta[metaFreelist:]))); err != nil {
		return err
	}
	// What is left is the order of the keys, and whether any page is both free and in use.
	for fault := range tx.Check() {
		if err == nil {
			err = fault
		}
	}
	return err
}

// claim reports whether a page is in the file, and has not come up before.
func (w pageWalk) claim(id uint64) bool {
	const metaPages = 2
	if id < metaPages || id >= uint64(len(w.seen)) || w.seen[id] {
		return false
	}
	w.seen[id] = true
	return true
}

// read returns a page with those that it overflows into.
func (w pageWalk) read(id uint64) ([]byte, error) {
	if !w.claim(id) {
		return nil, badPage(id)
	}
	header := make([]byte, pageHeaderSize)
	if _, err := w.file.ReadAt(header, int64(id*w.pageSize)); err != nil {
		return nil, err
	}
	overflow := uint64(native.Uint32(header[12:]))
	sound := native.Uint64(header) == id
	for i := uint64(1); sound && i <= overflow; i++ {
		sound = w.claim(id + i)
	}
	if !sound {
		return nil, badPage(id)
	}
	page := make([]byte, (1+overflow)*w.pageSize)
	_, err := w.file.ReadAt(page, int64(id*w.pageSize))
	return page, err
}

func badPage(id uint64) error { return fmt.Errorf("its page %d makes no sense", id) }

func kindAndCount(page []byte) (kind uint16, count uint64) {
	return native.Uint16(page[8:]), uint64(native.Uint16(page[10:]))
}

func (w pageWalk) tree(id uint64) error {
	page, err := w.read(id)
	if err != nil {
		return err
	}
	kind, count := kindAndCount(page)
	if kind != branchPage {
		return w.leaf(id, page)
	}
	if count == 0 || pageHeaderSize+count*elementSize > uint64(len(page)) {
		return badPage(id)
	}
	for i := range count {
		element := page[pageHeaderSize+i*elementSize:]
		keyStart, keySize, child := uint64(native.Uint32(element)), uint64(native.Uint32(element[4:])), native.Uint64(element[8:])
		if keySize == 0 || keyStart+keySize > uint64(len(element)) {
			return badPage(id)
		}
		if err := w.tree(child); err != nil {
			return err
		}
	}
	return nil
}

// leaf takes a page of the file, or that of a small bucket, which lies within page id.
func (w pageWalk) leaf(id uint64, page []byte) error {
	if len(page) < pageHeaderSize {
		return badPage(id)
	}
	kind, count := kindAndCount(page)
	if kind != leafPage || pageHeaderSize+count*elementSize > uint64(len(page)) {
		return badPage(id)
	}
	for i := range count {
		element := page[pageHeaderSize+i*elementSize:]
		keyStart, keySize, valueSize := uint64(native.Uint32(element[4:])), uint64(native.Uint32(element[8:])), uint64(native.Uint32(element[12:]))
		if keySize == 0 || keyStart+keySize+valueSize > uint64(len(element)) {
			return badPage(id)
		}
		if native.Uint32(element)&bucketElement == 0 {
			continue
		}
		if err := w.bucket(id, element[keyStart+keySize:][:valueSize]); err != nil {
			return err
		}
	}
	return nil
}

func (w pageWalk) bucket(id uint64, value []byte) error {
	if len(value) < bucketHeaderSize {
		return badPage(id)
	}
	if root := native.Uint64(value); root != 0 {
		return w.tree(root)
	}
	return w.leaf(id, value[bucketHeaderSize:])
}

func (w pageWalk) freelist(id uint64) error {
	if id == noFreelist {
		return nil
	}
	page, err := w.read(id)
	if err != nil {
		return err
	}
	kind, count := kindAndCount(page)
	ids := page[pageHeaderSize:]
	if count == longFreelist {
		count, ids = native.Uint64(ids), ids[pageIDSize:]
	}
	if kind != freelistPage || count > uint64(len(ids)/pageIDSize) {
		return badPage(id)
	}
	for i := range count {
		if !w.claim(native.Uint64(ids[i*pageIDSize:])) {
			return badPage(id)
		}
	}
	return nil
}
