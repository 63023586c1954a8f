package certs

import (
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
)

// expiryNotice is how long before its end a certificate is warned of.
const expiryNotice = 30 * 24 * time.Hour

// Folder is a holder's certificate and key, the authorities that it trusts, and what they have revoked.
type Folder struct {
	dir  string
	held atomic.Pointer[contents]
	// signer is nil unless this is the folder of a planner that hosts can join.
	signer *Folder
}

type contents struct {
	identity Identity
	pair     tls.Certificate
	// issuer has signed the certificate. It is among the roots, unless it is a signer.
	issuer *x509.Certificate
	roots  *x509.CertPool
	// revoked holds serial numbers, which are random and so do not clash between authorities.
	revoked map[string]bool
}

// Open reads a folder. Its certificate may have expired, as a daemon can wait for a renewal.
func Open(dir string) (*Folder, error) {
	f := &Folder{dir: dir}
	if err := f.Reload(); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: give --certs a folder that `tinyfib certs issue` made", err)
	} else if err != nil {
		return nil, err
	}
	return f, nil
}

// Reload reads the files again. If they do not fit together, as while they are being copied, the earlier ones hold.
func (f *Folder) Reload() (err error) {
	c := &contents{}
	authorities, err := readCerts(filepath.Join(f.dir, authorityFile))
	if err != nil {
		return err
	}
	c.pair, err = readPair(filepath.Join(f.dir, CertFile), filepath.Join(f.dir, KeyFile))
	if err != nil {
		return err
	}
	c.identity, err = IdentityOf(c.pair.Leaf)
	if err != nil {
		return fmt.Errorf("%s: %w: %s", filepath.Join(f.dir, CertFile), err, copyAgain)
	}
	issuer := slices.IndexFunc(authorities, func(authority *x509.Certificate) bool { return c.pair.Leaf.CheckSignatureFrom(authority) == nil })
	if issuer < 0 {
		return fmt.Errorf("in %s, %s was not signed by the authority in %s: copy the whole folder again", f.dir, CertFile, authorityFile)
	}
	c.issuer = authorities[issuer]
	if err := c.trust(f.dir, authorities); err != nil {
		return err
	}
	if old := f.held.Load(); old != nil && old.identity.Role != c.identity.Role {
		return fmt.Errorf("%s now holds the certificate of %s in place of %s", f.dir, c.identity, old.identity)
	}
	f.held.Store(c)
	return nil
}

// trust takes the roots, and what the list in a folder says that they have revoked.
func (c *contents) trust(dir string, authorities []*x509.Certificate) error {
	c.roots, c.revoked = x509.NewCertPool(), map[string]bool{}
	for _, authority := range authorities {
		if !isSigner(authority) {
			c.roots.AddCert(authority)
		}
	}
	lists, err := readLists(dir, authorities)
	// A planner that had lost its list would let every revoked holder in again.
	if err != nil && (c.identity.Role == Planner || !errors.Is(err, fs.ErrNotExist)) {
		return err
	}
	for _, list := range lists {
		for _, entry := range list.RevokedCertificateEntries {
			c.revoked[string(entry.SerialNumber.Bytes())] = true
		}
	}
	return nil
}

func readPair(certPath, keyPath string) (pair tls.Certificate, err error) {
	cert, err := readText(certPath)
	if err != nil {
		return pair, err
	}
	key, err := readText(keyPath)
	if err != nil {
		return pair, err
	}
	if info, err := os.Stat(keyPath); err == nil && info.Mode().Perm()&0o007 != 0 {
		return pair, fmt.Errorf("%s is open to every user: run chmod 600 on it", keyPath)
	}
	pair, err = tls.X509KeyPair(cert, key)
	if err != nil {
		return pair, fmt.Errorf("%s and %s are not a certificate and its key: %w: %s", certPath, keyPath, err, copyAgain)
	}
	return pair, nil
}

func readLists(dir string, authorities []*x509.Certificate) ([]*x509.RevocationList, error) {
	path := filepath.Join(dir, RevokedFile)
	lists, err := readBlocks(path, revokedBlock, x509.ParseRevocationList)
	for _, list := range lists {
		if !slices.ContainsFunc(authorities, func(authority *x509.Certificate) bool { return list.CheckSignatureFrom(authority) == nil }) {
			return nil, fmt.Errorf("%s was not signed by the authority in %s beside it: %s", path, authorityFile, copyAgain)
		}
	}
	return lists, err
}

// Identity returns whose folder this is.
func (f *Folder) Identity() Identity { return f.held.Load().identity }

// Warning is not empty if the folder's certificate has expired, or soon will.
func (f *Folder) Warning() string {
	c := f.held.Load()
	if err := f.Current(c.pair.Leaf); err != nil {
		return err.Error()
	}
	if time.Until(c.pair.Leaf.NotAfter) < expiryNotice {
		return fmt.Sprintf("the certificate of %s in %s expires on %s: %s", c.identity, f.dir, date(c.pair.Leaf.NotAfter), renewal(c.pair.Leaf))
	}
	return ""
}

// renewal says how a certificate is renewed.
func renewal(cert *x509.Certificate) string {
	if slices.Contains(cert.Issuer.OrganizationalUnit, string(Signer)) {
		return "run `tinyfib renew` on its host, which says why that has not happened by itself"
	}
	return "renew it with `tinyfib certs renew`"
}

// Current reports a certificate that is revoked or out of date. Either can happen long after a handshake.
func (f *Folder) Current(cert *x509.Certificate) error {
	identity, err := IdentityOf(cert)
	switch now := time.Now(); {
	case err != nil:
		return err
	case f.held.Load().revoked[string(cert.SerialNumber.Bytes())]:
		return fmt.Errorf("the certificate of %s is revoked: make a new one with `tinyfib certs issue`", identity)
	case now.After(cert.NotAfter):
		return fmt.Errorf("the certificate of %s expired on %s: %s", identity, date(cert.NotAfter), renewal(cert))
	case now.Before(cert.NotBefore):
		return fmt.Errorf("the certificate of %s is not valid before %s: check the clocks", identity, date(cert.NotBefore))
	}
	return nil
}

// ServerConfig lets in those whom an authority or the signer has signed for. The server is to ask [Folder.Identify]
// about each request, which also lets it tell a revoked client why it is refused. With a signer, whoever asks for
// [JoinServerName] gets in too, and has no verified chain.
func (f *Folder) ServerConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		c := f.held.Load()
		config := &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: []string{"h2", "http/1.1"}, SessionTicketsDisabled: true,
			Certificates: []tls.Certificate{c.pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: c.roots,
		}
		switch {
		case f.signer == nil:
		case hello.ServerName == JoinServerName:
			// The caller has only the hash of the authority.
			config.Certificates[0].Certificate = [][]byte{c.pair.Leaf.Raw, c.issuer.Raw}
			config.ClientAuth, config.ClientCAs = tls.RequireAnyClientCert, nil
		default:
			config.ClientCAs = c.roots.Clone()
			config.ClientCAs.AddCert(f.signer.held.Load().pair.Leaf)
		}
		return config, nil
	}}
}

// ClientConfig is for one connection to a planner. It fails if the planner would refuse the certificate, as
// TLS has no way to say why.
func (f *Folder) ClientConfig() (*tls.Config, error) {
	c := f.held.Load()
	if c.identity.Role == Planner || c.identity.Role == Signer {
		return nil, fmt.Errorf("%s holds the certificate of %s, which only serves: give --certs the folder of another role", f.dir, c.identity)
	}
	if err := f.Current(c.pair.Leaf); err != nil {
		return nil, fmt.Errorf("%s: %w", f.dir, err)
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{"h2"}, Certificates: []tls.Certificate{c.pair},
		// All planners are trusted alike, so the check is of the role in place of the host name.
		InsecureSkipVerify: true,
		VerifyConnection:   func(state tls.ConnectionState) error { return f.verifyPlanner(state.PeerCertificates[0]) },
	}, nil
}

func (f *Folder) verifyPlanner(cert *x509.Certificate) error {
	identity, err := IdentityOf(cert)
	if err == nil && identity.Role != Planner {
		return fmt.Errorf("it shows the certificate of %s, which is no planner", identity)
	}
	if err := f.Current(cert); err != nil {
		return err
	}
	_, err = cert.Verify(x509.VerifyOptions{Roots: f.held.Load().roots, KeyUsages: []x509.ExtKeyUsage{usageOf(Planner)}})
	if errors.As(err, new(x509.UnknownAuthorityError)) {
		return fmt.Errorf("its certificate is from %q, which is not the authority in %s: use a folder from the same authority", cert.Issuer.CommonName, filepath.Join(f.dir, authorityFile))
	}
	return err
}

// usageOf keeps any client's certificate from passing as a server's, also with programs that know no roles.
func usageOf(role Role) x509.ExtKeyUsage {
	if role == Planner {
		return x509.ExtKeyUsageServerAuth
	}
	return x509.ExtKeyUsageClientAuth
}

func date(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 MST") }
