package certs

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

const (
	authorityLife = 20 * 365 * 24 * time.Hour
	// clockSkew lets a new certificate work on a machine whose clock is behind.
	clockSkew = time.Hour
)

// Authority signs certificates, and keeps a copy of each so that it can revoke them by name.
type Authority struct {
	dir     string
	lock    *os.File
	cert    *x509.Certificate
	key     crypto.Signer
	revoked *x509.RevocationList
}

func newKey() (crypto.Signer, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return key, encode(keyBlock, der), err
}

// CreateAuthority makes the folder of a new authority.
func CreateAuthority(dir string) error {
	key, keyText, err := newKey()
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		// The suffix tells two authorities apart in an error.
		Subject:   pkix.Name{CommonName: "tinyfib CA " + rand.Text()[:8]},
		NotBefore: time.Now().Add(-clockSkew), NotAfter: time.Now().Add(authorityLife),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	a := Authority{key: key}
	a.cert, err = x509.ParseCertificate(der)
	if err != nil {
		return err
	}
	list, err := a.signList(big.NewInt(1), nil)
	if err != nil {
		return err
	}
	return createFolder(dir, map[string][]byte{authorityFile: encode(certBlock, der), authorityKeyFile: keyText, RevokedFile: encode(revokedBlock, list.Raw)})
}

// OpenAuthority reads an authority's folder. Others wait for it until Close, so that no revocation is lost.
func OpenAuthority(dir string) (_ *Authority, err error) {
	a := &Authority{dir: dir}
	a.lock, err = os.Open(filepath.Join(dir, authorityKeyFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no authority, as it lacks %s: give --ca the folder that `tinyfib certs init` made", dir, authorityKeyFile)
	} else if err != nil {
		return nil, err
	}
	if err := a.read(); err != nil {
		return nil, errors.Join(err, a.Close())
	}
	return a, nil
}

func (a *Authority) read() error {
	if err := syscall.Flock(int(a.lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	pair, err := readPair(filepath.Join(a.dir, authorityFile), filepath.Join(a.dir, authorityKeyFile))
	if err != nil {
		return err
	}
	a.cert, a.key = pair.Leaf, pair.PrivateKey.(crypto.Signer)
	lists, err := readLists(a.dir, []*x509.Certificate{a.cert})
	if err == nil {
		a.revoked = lists[0]
	}
	return err
}

// Close lets others open the authority.
func (a *Authority) Close() error { return a.lock.Close() }

// Issue makes the folder of an identity, with a new key. Hosts are the names and addresses by which programs
// other than tinyfib will reach a planner.
func (a *Authority) Issue(dir string, identity Identity, hosts []string, life time.Duration) (Record, error) {
	if err := identity.Validate(); err != nil {
		return Record{}, err
	}
	key, keyText, err := newKey()
	if err != nil {
		return Record{}, err
	}
	wanted := &x509.Certificate{PublicKey: key.Public()}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			wanted.IPAddresses = append(wanted.IPAddresses, ip)
		} else {
			wanted.DNSNames = append(wanted.DNSNames, host)
		}
	}
	return a.sign(identity, wanted, life, func(cert []byte) error {
		return createFolder(dir, map[string][]byte{
			authorityFile: encode(certBlock, a.cert.Raw), CertFile: cert, KeyFile: keyText, RevokedFile: encode(revokedBlock, a.revoked.Raw),
		})
	})
}

// Renew replaces the certificate in a folder with a later one for the same key, which need not be there.
func (a *Authority) Renew(dir string, life time.Duration) (Record, error) {
	path := filepath.Join(dir, CertFile)
	found, err := readCerts(path)
	if err != nil {
		return Record{}, err
	}
	old := found[0]
	if old.CheckSignatureFrom(a.cert) != nil {
		return Record{}, fmt.Errorf("%s was not signed by the authority in %s", path, a.dir)
	}
	record, err := a.record(old)
	if err != nil {
		return Record{}, err
	}
	if record.Revoked {
		return Record{}, fmt.Errorf("%s is revoked, so its key is not to be trusted: make a new folder with `tinyfib certs issue`", path)
	}
	return a.sign(record.Identity, old, life, func(cert []byte) error { return userfile.Write(path, cert) })
}

func templateFor(identity Identity, life time.Duration) *x509.Certificate {
	now := time.Now()
	template := &x509.Certificate{
		Subject:   pkix.Name{OrganizationalUnit: []string{string(identity.Role)}, CommonName: identity.Name},
		NotBefore: now.Add(-clockSkew), NotAfter: now.Add(life), BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usageOf(identity.Role)},
	}
	if identity.Role == Signer {
		template.IsCA, template.MaxPathLenZero, template.KeyUsage = true, true, x509.KeyUsageCertSign
	}
	return template
}

// sign certifies the key and the hosts of like. It files the certificate before it delivers it, as one that is
// not on file could never be revoked.
func (a *Authority) sign(identity Identity, like *x509.Certificate, life time.Duration, deliver func(cert []byte) error) (Record, error) {
	template := templateFor(identity, life)
	template.DNSNames, template.IPAddresses = like.DNSNames, like.IPAddresses
	if identity.Role == Signer && !a.cert.MaxPathLenZero {
		return Record{}, fmt.Errorf("the authority in %s allows others below it, so a signer could make any certificate: use one from `tinyfib certs init`", a.dir)
	}
	if template.NotAfter.After(a.cert.NotAfter) {
		return Record{}, fmt.Errorf("the authority expires on %s, before this certificate would: give fewer --days", date(a.cert.NotAfter))
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.cert, like.PublicKey, a.key)
	if err != nil {
		return Record{}, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return Record{}, err
	}
	filed := filepath.Join(a.dir, issuedFolder, cert.SerialNumber.Text(16)+".pem")
	if err := userfile.Write(filed, encode(certBlock, der)); err != nil {
		return Record{}, err
	}
	if err := deliver(encode(certBlock, der)); err != nil {
		return Record{}, errors.Join(err, os.Remove(filed))
	}
	return a.record(cert)
}

// Record describes a certificate that an authority has signed.
type Record struct {
	Identity
	Serial  string    `json:"serial"`
	Expires time.Time `json:"expires"`
	Revoked bool      `json:"revoked"`

	number *big.Int
}

func (a *Authority) record(cert *x509.Certificate) (Record, error) {
	identity, err := IdentityOf(cert)
	revoked := slices.ContainsFunc(a.revoked.RevokedCertificateEntries, func(entry x509.RevocationListEntry) bool {
		return entry.SerialNumber.Cmp(cert.SerialNumber) == 0
	})
	return Record{
		Identity: identity,
		Serial:   cert.SerialNumber.Text(16),
		Expires:  cert.NotAfter,
		Revoked:  revoked,
		number:   cert.SerialNumber,
	}, err
}

// List returns all that the authority has signed, by identity and then by expiry.
func (a *Authority) List() ([]Record, error) {
	entries, err := os.ReadDir(filepath.Join(a.dir, issuedFolder))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	records := []Record{}
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != ".pem" {
			continue
		}
		found, err := readCerts(filepath.Join(a.dir, issuedFolder, entry.Name()))
		if err != nil {
			return nil, err
		}
		record, err := a.record(found[0])
		if err != nil {
			return nil, err
		}
		records = append(records, record)
	}
	slices.SortFunc(records, func(a, b Record) int {
		return cmp.Or(cmp.Compare(a.String(), b.String()), a.Expires.Compare(b.Expires))
	})
	return records, nil
}

// Revoke adds every certificate that an identity has had to the authority's list, and says how many were not on it.
func (a *Authority) Revoke(identity Identity) (added int, err error) {
	records, err := a.List()
	if err != nil {
		return 0, err
	}
	records = slices.DeleteFunc(records, func(record Record) bool { return record.Identity != identity })
	if len(records) == 0 {
		return 0, fmt.Errorf("the authority in %s has signed nothing for %s: `tinyfib certs list` shows what it has", a.dir, identity)
	}
	entries := slices.Clone(a.revoked.RevokedCertificateEntries)
	for _, record := range records {
		if !record.Revoked {
			entries = append(entries, x509.RevocationListEntry{SerialNumber: record.number, RevocationTime: time.Now()})
			added++
		}
	}
	list, err := a.signList(new(big.Int).Add(a.revoked.Number, big.NewInt(1)), entries)
	if err == nil {
		err = userfile.Write(filepath.Join(a.dir, RevokedFile), encode(revokedBlock, list.Raw))
	}
	if err != nil {
		return 0, err
	}
	a.revoked = list
	return added, nil
}

func (a *Authority) signList(number *big.Int, entries []x509.RevocationListEntry) (*x509.RevocationList, error) {
	template := &x509.RevocationList{Number: number, RevokedCertificateEntries: entries, ThisUpdate: time.Now().Add(-clockSkew), NextUpdate: a.cert.NotAfter}
	der, err := x509.CreateRevocationList(rand.Reader, template, a.cert, a.key)
	if err != nil {
		return nil, err
	}
	return x509.ParseRevocationList(der)
}
