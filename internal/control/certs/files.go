package certs

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// The files of a holder's folder, and of the authority's.
const (
	authorityFile    = "ca.pem"
	authorityKeyFile = "ca-key.pem"
	issuedFolder     = "issued"
	CertFile         = "cert.pem"
	KeyFile          = "key.pem"
	RevokedFile      = "revoked.pem"
)

// copyAgain is the remedy for a damaged file, of a holder or of the authority.
const copyAgain = "copy it again from where it was made, or make a new folder with `tinyfib certs`"

type blockType string

const (
	certBlock    blockType = "CERTIFICATE"
	keyBlock     blockType = "PRIVATE KEY"
	revokedBlock blockType = "X509 CRL"
)

func encode(kind blockType, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: string(kind), Bytes: der})
}

func readText(path string) ([]byte, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is no regular file: %s", path, copyAgain)
	}
	file, err := userfile.Read(path)
	if errors.Is(err, fs.ErrPermission) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: %s", err, copyAgain)
	}
	return []byte(file.Text), nil
}

// readBlocks returns at least one value.
func readBlocks[T any](path string, kind blockType, parse func([]byte) (T, error)) (values []T, err error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != string(kind) {
			continue
		}
		value, err := parse(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s is damaged: %w: %s", path, err, copyAgain)
		}
		values = append(values, value)
	}
	// The decoder skips a block that it cannot read, which may be the list that revokes someone.
	if values == nil || len(values) < bytes.Count(text, []byte("-----BEGIN "+kind+"-----")) {
		return nil, fmt.Errorf("%s has no whole %s in PEM form: %s", path, kind, copyAgain)
	}
	return values, nil
}

func readCerts(path string) ([]*x509.Certificate, error) {
	return readBlocks(path, certBlock, x509.ParseCertificate)
}

// createFolder makes a private folder with all its files, or nothing. An empty folder may be in its place.
func createFolder(dir string, files map[string][]byte) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty, and no key is ever overwritten: name a new folder, or use `tinyfib certs renew`", dir)
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	draft := filepath.Join(filepath.Dir(dir), ".tinyfib-"+rand.Text())
	if err := os.Mkdir(draft, 0o700); err != nil {
		return err
	}
	defer os.RemoveAll(draft) //nolint:errcheck // it is gone unless there is an error to report already
	for name, data := range files {
		mode := fs.FileMode(0o644)
		if name == KeyFile || name == authorityKeyFile {
			mode = 0o600
		}
		err = errors.Join(err, os.WriteFile(filepath.Join(draft, name), data, mode))
	}
	if err != nil {
		return err
	}
	// Unlike os.Rename, this replaces an empty folder, and it fails on anything else.
	if err := syscall.Rename(draft, dir); err != nil {
		return fmt.Errorf("cannot create the folder %s: %w", dir, err)
	}
	return nil
}
