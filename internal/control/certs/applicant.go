package certs

import (
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// JoinServerName is the TLS server name by which an [Applicant] asks to be let in without a certificate.
const JoinServerName = "join.tinyfib.invalid"

// Applicant is the key of a host's agent or CNI plugin, in a folder that may have no certificate, or an expired one.
// It proves that it has the key by the TLS handshake, so there is no request that another could replay.
type Applicant struct {
	dir     string
	key     crypto.Signer
	keyText []byte
	pin     Pin
	// authority is the pinned one, once a planner has shown it.
	authority atomic.Pointer[x509.Certificate]
}

// NewApplicant reads the key in a folder. If there is none it makes one, which only [Applicant.SaveKey] writes.
func NewApplicant(dir string, pin Pin) (a *Applicant, err error) {
	a = &Applicant{dir: dir, pin: pin}
	keys, err := readBlocks(filepath.Join(dir, KeyFile), keyBlock, parseKey)
	if errors.Is(err, fs.ErrNotExist) {
		a.key, a.keyText, err = newKey()
	} else if err == nil {
		a.key = keys[0]
	}
	return a, err
}

func parseKey(der []byte) (crypto.Signer, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(der)
	key, signs := parsed.(crypto.Signer)
	if err == nil && !signs {
		err = errors.New("the key cannot sign")
	}
	return key, err
}

// SaveKey has a new key on disk. That must come before a planner binds a name to it.
func (a *Applicant) SaveKey() error {
	if a.keyText == nil {
		return nil
	}
	if err := os.MkdirAll(a.dir, 0o700); err != nil {
		return err
	}
	return userfile.WritePrivate(filepath.Join(a.dir, KeyFile), a.keyText)
}

// PublicKey returns a DER SubjectPublicKeyInfo.
func (a *Applicant) PublicKey() ([]byte, error) { return x509.MarshalPKIXPublicKey(a.key.Public()) }

// ClientConfig is for one connection to a planner of the pinned authority.
func (a *Applicant) ClientConfig() (*tls.Config, error) {
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	own, err := x509.CreateCertificate(rand.Reader, template, template, a.key.Public(), a.key)
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{"h2"}, ServerName: JoinServerName,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{own}, PrivateKey: a.key}},
		InsecureSkipVerify: true, // as for a folder, the check is of the authority and the role
		VerifyConnection:   func(state tls.ConnectionState) error { return a.verifyPlanner(state.PeerCertificates) },
	}, err
}

func (a *Applicant) verifyPlanner(chain []*x509.Certificate) error {
	if len(chain) == 1 {
		return errors.New("no host can join it, as it runs without --signer or is too old")
	}
	authority := chain[1]
	if pinOf(authority) != a.pin {
		return fmt.Errorf("its authority %q is not the one that the token names: it serves another fabric, or something stands in between", authority.Subject.CommonName)
	}
	trusted, folder := &contents{}, &Folder{dir: a.dir}
	if err := trusted.trust(a.dir, []*x509.Certificate{authority}); err != nil {
		return err
	}
	folder.held.Store(trusted)
	a.authority.Store(authority)
	return folder.verifyPlanner(chain[0])
}

// Install completes the folder with what [Folder.Certify] has returned over a connection of this applicant.
func (a *Applicant) Install(certDER, signerDER []byte) error {
	cert, err1 := x509.ParseCertificate(certDER)
	signer, err2 := x509.ParseCertificate(signerDER)
	key, err3 := a.PublicKey()
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	authority := a.authority.Load()
	// The folder lists the signer as an authority, and an earlier tinyfib keeps it from passing a planner only by its usage.
	signed := isSigner(signer) && signer.CheckSignatureFrom(authority) == nil && cert.CheckSignatureFrom(signer) == nil
	if !signed || !slices.Equal(cert.RawSubjectPublicKeyInfo, key) {
		return errors.New("the planner has sent a certificate that is for another key, or not from a signer of its authority")
	}
	authorities := slices.Concat(encode(certBlock, authority.Raw), encode(certBlock, signerDER))
	if err := userfile.WritePrivate(filepath.Join(a.dir, authorityFile), authorities); err != nil {
		return err
	}
	return userfile.WritePrivate(filepath.Join(a.dir, CertFile), encode(certBlock, certDER))
}
