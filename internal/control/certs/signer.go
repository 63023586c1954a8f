package certs

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"path/filepath"
	"slices"
	"time"
)

// nodeLife is that of what a signer signs.
const nodeLife = 90 * 24 * time.Hour

// Pin is the hash of an authority's certificate.
type Pin [sha256.Size]byte

func pinOf(authority *x509.Certificate) Pin { return sha256.Sum256(authority.Raw) }

// Pin names the authority that has signed the folder's certificate.
func (f *Folder) Pin() Pin { return pinOf(f.held.Load().issuer) }

func isSigner(cert *x509.Certificate) bool {
	return slices.Contains(cert.Subject.OrganizationalUnit, string(Signer))
}

// UseSigner lets hosts join the planner whose folder this is. It comes before any other use of the folder.
//
// A signer is no intermediate authority: the authority's path length is 0, so no verifier builds a chain through it.
// Only a planner that is given the signer trusts it, and [Folder.Identify] then takes nothing but a node's roles from it.
func (f *Folder) UseSigner(dir string) error {
	signer, err := Open(dir)
	switch {
	case err != nil:
		return fmt.Errorf("--signer: %w", err)
	case signer.Identity().Role != Signer:
		return fmt.Errorf("%s holds the certificate of %s: give --signer a folder from `tinyfib certs issue signer NAME`", dir, signer.Identity())
	case signer.Pin() != f.Pin():
		return fmt.Errorf("%s and %s are from different authorities", dir, f.dir)
	}
	f.signer = signer
	return nil
}

// Identify returns the holder of a chain that a handshake has verified. If that has joined, the caller must also see
// that its key is still bound to its name.
func (f *Folder) Identify(chain []*x509.Certificate) (who Identity, joined bool, err error) {
	who, err = IdentityOf(chain[0])
	if err != nil {
		return who, false, err
	}
	joined = slices.ContainsFunc(chain[1:], isSigner)
	if joined && !who.Role.OfNode() {
		return who, joined, fmt.Errorf("the certificate of %s is from a signer, which may certify only nodes", who)
	}
	if joined {
		err = f.CheckSigner()
	}
	if err == nil {
		err = f.Current(chain[0])
	}
	return who, joined, err
}

// HasSigner reports whether [Folder.UseSigner] has succeeded. The folder may be nil.
func (f *Folder) HasSigner() bool { return f != nil && f.signer != nil }

// CheckSigner reports a signer that is revoked or out of date.
func (f *Folder) CheckSigner() error { return f.Current(f.signer.held.Load().pair.Leaf) }

// Certify has the signer make a node's certificate, which ends no later than its own. It returns both as DER.
func (f *Folder) Certify(node Identity, key crypto.PublicKey) (cert, signer []byte, err error) {
	if err := f.CheckSigner(); err != nil {
		return nil, nil, err
	}
	pair := f.signer.held.Load().pair
	template := templateFor(node, nodeLife)
	if template.NotAfter.After(pair.Leaf.NotAfter) {
		template.NotAfter = pair.Leaf.NotAfter
	}
	cert, err = x509.CreateCertificate(rand.Reader, template, pair.Leaf, key, pair.PrivateKey)
	return cert, pair.Leaf.Raw, err
}

// Life returns for how long a folder's certificate was issued, and when half of that is over.
func Life(dir string) (life time.Duration, halfway time.Time, err error) {
	found, err := readCerts(filepath.Join(dir, CertFile))
	if err != nil {
		return 0, halfway, err
	}
	life = found[0].NotAfter.Sub(found[0].NotBefore) - clockSkew
	return life, found[0].NotAfter.Add(-life / 2), nil
}
