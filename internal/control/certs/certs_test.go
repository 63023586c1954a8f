package certs

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func newAuthority(t *testing.T) *Authority {
	dir := t.TempDir()
	testenv.Check(t, CreateAuthority(dir))
	a, err := OpenAuthority(dir)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = a.Close() })
	return a
}

func issue(t *testing.T, a *Authority, role Role, life time.Duration) *Folder {
	dir := t.TempDir()
	_, err := a.Issue(dir, Identity{role, "n"}, nil, life)
	testenv.Check(t, err)
	folder, err := Open(dir)
	testenv.Check(t, err)
	return folder
}

// shake returns what each side makes of a handshake.
func shake(t *testing.T, client, server *tls.Config) (clientErr, serverErr error) {
	listener, err := tls.Listen("tcp", "127.0.0.1:0", server)
	testenv.Check(t, err)
	defer listener.Close()
	served := make(chan error)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			defer conn.Close()
			err = conn.(*tls.Conn).Handshake()
		}
		served <- err
	}()
	conn, err := net.Dial("tcp", listener.Addr().String())
	testenv.Check(t, err)
	defer conn.Close()
	return tls.Client(conn, client).Handshake(), <-served
}

func TestWhoGetsThroughAHandshake(t *testing.T) {
	ours, theirs := newAuthority(t), newAuthority(t)
	planner := issue(t, ours, Planner, time.Hour)
	client, err := issue(t, ours, Agent, time.Hour).ClientConfig()
	testenv.Check(t, err)
	if clientErr, serverErr := shake(t, client, planner.ServerConfig()); clientErr != nil || serverErr != nil {
		t.Fatal(clientErr, serverErr)
	}
	for complaint, server := range map[string]*Folder{
		"agent n, which is no planner": issue(t, ours, Agent, time.Hour), "admin n, which is no planner": issue(t, ours, Admin, time.Hour),
		"not the authority in": issue(t, theirs, Planner, time.Hour), "expired on": issue(t, ours, Planner, -time.Minute),
	} {
		if err, _ := shake(t, client, server.ServerConfig()); err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("got %v, want %q", err, complaint)
		}
	}
	for name, folder := range map[string]*Folder{
		"another authority's": issue(t, theirs, Admin, time.Hour), "an expired": issue(t, ours, Admin, -time.Minute), "a planner's": planner, "no": nil,
	} {
		config := client.Clone()
		config.Certificates = nil
		if folder != nil {
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &folder.held.Load().pair, nil }
		}
		if _, err := shake(t, config, planner.ServerConfig()); err == nil {
			t.Errorf("%s certificate gets in", name)
		}
	}
}

func TestABrokenFolderChangesNothing(t *testing.T) {
	a := newAuthority(t)
	agent := issue(t, a, Agent, time.Hour)
	_, err := a.Revoke(agent.Identity())
	testenv.Check(t, err)
	planner, other := issue(t, a, Planner, time.Hour), issue(t, newAuthority(t), Planner, time.Hour)
	for _, name := range []string{authorityFile, CertFile, KeyFile, RevokedFile} {
		path := filepath.Join(planner.dir, name)
		good, _ := os.ReadFile(path)
		foreign, _ := os.ReadFile(filepath.Join(other.dir, name))
		for _, bad := range [][]byte{foreign, good[:len(good)/2], {}, nil} {
			testenv.Check(t, os.WriteFile(path, bad, 0o600))
			if bad == nil {
				testenv.Check(t, os.Remove(path))
			}
			if err := planner.Reload(); err == nil || !strings.Contains(err.Error(), name) {
				t.Errorf("with a bad %s: %v", name, err)
			}
			if planner.Current(agent.held.Load().pair.Leaf) == nil {
				t.Errorf("with a bad %s a revocation is forgotten", name)
			}
		}
		// As an editor on Windows saves it.
		testenv.Check(t, os.WriteFile(path, append([]byte("\ufeff"), bytes.ReplaceAll(good, []byte("\n"), []byte("\r\n"))...), 0o600))
		testenv.Check(t, planner.Reload())
	}
	testenv.Check(t, os.Chmod(filepath.Join(planner.dir, KeyFile), 0o644))
	if err := planner.Reload(); err == nil || !strings.Contains(err.Error(), "chmod 600") {
		t.Errorf("a key that all can read gives %v", err)
	}
}

func TestExpiryIsAnnounced(t *testing.T) {
	a := newAuthority(t)
	folder := issue(t, a, Agent, 24*time.Hour)
	if !strings.Contains(folder.Warning(), "expires on") {
		t.Errorf("the warning is %q", folder.Warning())
	}
	_, err := a.Renew(folder.dir, 2*expiryNotice)
	testenv.Check(t, err)
	testenv.Check(t, folder.Reload())
	if folder.Warning() != "" {
		t.Errorf("after a renewal the warning is %q", folder.Warning())
	}
}

func TestRevocationsAtOnceAllCount(t *testing.T) {
	a := newAuthority(t)
	var revoking errgroup.Group
	for i := range 8 {
		identity := Identity{Agent, fmt.Sprint("h", i)}
		_, err := a.Issue(t.TempDir(), identity, nil, time.Hour)
		testenv.Check(t, err)
		revoking.Go(func() error {
			own, err := OpenAuthority(a.dir)
			if err == nil {
				defer own.Close()
				_, err = own.Revoke(identity)
			}
			return err
		})
	}
	testenv.Check(t, a.Close())
	testenv.Check(t, revoking.Wait())
	a, err := OpenAuthority(a.dir)
	testenv.Check(t, err)
	defer a.Close()
	if count := len(a.revoked.RevokedCertificateEntries); count != 8 {
		t.Errorf("%d are revoked", count)
	}
}

func TestADamagedFileIsExplained(t *testing.T) {
	a := newAuthority(t)
	planner, random := issue(t, a, Planner, time.Hour), rand.New(rand.NewPCG(1, 2))
	testenv.Check(t, a.Close())
	openAuthority := func() error {
		again, err := OpenAuthority(a.dir)
		if err == nil {
			err = again.Close()
		}
		return err
	}
	for dir, open := range map[string]func() error{planner.dir: planner.Reload, a.dir: openAuthority} {
		paths, err := filepath.Glob(filepath.Join(dir, "*.pem"))
		testenv.Check(t, err)
		for _, path := range paths {
			good, err := os.ReadFile(path)
			testenv.Check(t, err)
			damaged, refused := [][]byte{{}, {0, 0xff}, []byte("{}")}, 0
			for range testenv.Cases(100) {
				flipped := bytes.Clone(good)
				flipped[random.IntN(len(good))] ^= 1 << random.IntN(8)
				damaged = append(damaged, flipped, good[:random.IntN(len(good))])
			}
			for _, data := range damaged {
				testenv.Check(t, os.WriteFile(path, data, 0o600))
				if err := open(); err != nil {
					refused++
					if !strings.Contains(err.Error(), "copy") || !strings.Contains(err.Error(), dir) {
						t.Fatalf("no path or no advice in: %v", err)
					}
				}
			}
			if refused < len(damaged)/2 {
				t.Errorf("only %d of %d damaged copies of %s are refused", refused, len(damaged), path)
			}
			testenv.Check(t, os.WriteFile(path, good, 0o600))
		}
	}
}

func TestRenewalIsDueHalfWay(t *testing.T) {
	began := time.Now().Truncate(time.Second)
	life, halfway, err := Life(issue(t, newAuthority(t), Agent, 10*time.Hour).dir)
	issued := halfway.Add(-5 * time.Hour)
	if err != nil || life != 10*time.Hour || issued.Before(began) || issued.After(time.Now()) {
		t.Error(life, halfway, err)
	}
}
