package userfile

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

const draftPrefix = ".tinyfib-"

// Batch is files that are written beside their places, and then moved there together.
type Batch struct {
	moves [][2]string
}

// Add writes a file, and creates its folder. The writer remembers an error, so write need not check
// each call. Something that is not a regular file, such as a pipe, is written to directly.
func (b *Batch) Add(path string, write func(io.Writer) error) error {
	file, err := b.create(path)
	if err == nil {
		buffered := bufio.NewWriter(file)
		err = write(buffered)
		if err == nil {
			err = buffered.Flush()
		}
		err = errors.Join(err, file.Close())
	}
	var about *fs.PathError
	if errors.As(err, &about) {
		return fmt.Errorf("cannot write %s: %w", path, about.Err)
	}
	return err
}

func (b *Batch) create(path string) (*os.File, error) {
	mode := fs.FileMode(0o666)
	if info, err := os.Lstat(path); err == nil {
		if !info.Mode().IsRegular() {
			return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
		}
		mode = info.Mode().Perm()
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return nil, err
	}
	draft := filepath.Join(filepath.Dir(path), draftPrefix+rand.Text())
	file, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err == nil {
		b.moves = append(b.moves, [2]string{draft, path})
	}
	return file, err
}

// Commit puts the files in place.
func (b *Batch) Commit() error {
	for ; len(b.moves) > 0; b.moves = b.moves[1:] {
		if err := os.Rename(b.moves[0][0], b.moves[0][1]); err != nil {
			return err
		}
	}
	return nil
}

// Discard removes the files that are not in place.
func (b *Batch) Discard() {
	for _, move := range b.moves {
		_ = os.Remove(move[0]) // the error that led here is the one to report
	}
	b.moves = nil
}

// Write writes one file.
func Write(path string, data []byte) error {
	var batch Batch
	defer batch.Discard()
	err := batch.Add(path, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
	if err != nil {
		return err
	}
	return batch.Commit()
}

// WritePrivate writes a file that only its owner can read, and has it on disk before an earlier one goes.
func WritePrivate(path string, data []byte) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	draft, err := os.CreateTemp(dir.Name(), draftPrefix)
	if err != nil {
		return err
	}
	_, err = draft.Write(data)
	err = cmp.Or(err, draft.Sync(), draft.Close())
	if err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	return dir.Sync()
}
