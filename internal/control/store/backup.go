package store

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
)

// A backup is a line with these two, a change that sets the whole state, and the SHA-256 of both.
const (
	backupMagic   = "tinyfib backup "
	backupVersion = "1"
)

// MaxBackup is the size of the largest backup that is read, in bytes.
const MaxBackup = 2 << 30

// EncodeBackup returns the contents of a backup file.
func EncodeBackup(state State) []byte {
	data := encode([]byte(backupMagic+backupVersion+"\n"), Change{Set: state})
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

// DecodeBackup reads what [EncodeBackup] wrote, and refuses anything else.
func DecodeBackup(data []byte) (State, error) {
	line, body, _ := bytes.Cut(data, []byte("\n"))
	version, isBackup := bytes.CutPrefix(bytes.TrimSpace(line), []byte(backupMagic))
	if !isBackup {
		return nil, errors.New("this is no file that `tinyfib backup` wrote, or its start is damaged: name another, or copy it again")
	}
	if string(version) != backupVersion {
		return nil, fmt.Errorf("the backup has version %.20q, and this tinyfib reads version %s: upgrade it", version, backupVersion)
	}
	end := len(data) - sha256.Size
	if len(body) < sha256.Size || sha256.Sum256(data[:end]) != [sha256.Size]byte(data[end:]) {
		return nil, errors.New("the backup is damaged or cut short, as its checksum is wrong: copy it again, as a binary file")
	}
	change, err := decode(body[:len(body)-sha256.Size])
	if err != nil {
		return nil, fmt.Errorf("%w: use another backup", err)
	}
	state := State{}
	state.apply(change)
	return state, checkFormat(state)
}

// IsBackup reports whether a file begins as a backup of any version does.
func IsBackup(file io.Reader) bool {
	start := make([]byte, len(backupMagic))
	_, err := io.ReadFull(file, start)
	return err == nil && string(start) == backupMagic
}
