package store

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// dial takes a lease that a loaded machine does not let run out.
func dial(t *testing.T, config EtcdConfig) *Etcd {
	if config.Lease == 0 {
		config.Lease = time.Minute
	}
	e, err := DialEtcd(config)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func lead(t *testing.T, e *Etcd) (l *Leader, state State) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		l, state, err = e.Lead(t.Context(), "p")
		return err
	})
	return l, state
}

func get(t *testing.T, e *Etcd, key string, options ...clientv3.OpOption) *clientv3.GetResponse {
	t.Helper()
	response, err := e.client.Get(t.Context(), key, options...)
	testenv.Check(t, err)
	return response
}

func TestEtcd(t *testing.T) {
	server := testenv.StartEtcd(t, "http")
	for name, test := range map[string]func(*testing.T, *Etcd){
		"a deposed leader cannot write":     testFencing,
		"a change in parts is atomic":       testAtomic,
		"a repeated request counts once":    testRepeat,
		"the log and history stay bounded":  testBounded,
		"a damaged log is not half read":    testDamage,
		"a small change is one transaction": testOneTransaction,
	} {
		t.Run(name, func(t *testing.T) { test(t, dial(t, EtcdConfig{Endpoints: []string{server.URL}, Prefix: "/" + name})) })
	}
}

func testFencing(t *testing.T, e *Etcd) {
	for _, size := range []int{1, 2 * partSize} {
		old, _ := lead(t, e)
		if _, _, err := e.Lead(t.Context(), "q"); !errors.Is(err, TakenError("p")) {
			t.Fatalf("a second leader gets %v", err)
		}
		// The old leader's own clock says that it has most of a minute left, so only etcd can stop it.
		_, err := e.client.Revoke(t.Context(), old.lease)
		testenv.Check(t, err)
		next, _ := lead(t, e)
		if next.Term <= old.Term || next.Identity != old.Identity {
			t.Errorf("term %s/%d follows %s/%d", next.Identity, next.Term, old.Identity, old.Term)
		}
		before := get(t, e, e.keys.head()).Header.Revision
		if err := old.Commit(put(Root, "stale", noise(size))); !errors.Is(err, ErrDeposed) || old.Context().Err() == nil {
			t.Errorf("the old leader gets %v", err)
		}
		testenv.Check(t, old.Close())
		if after := get(t, e, e.keys.head()).Header.Revision; after != before {
			t.Errorf("the old leader wrote %d times", after-before)
		}
		testenv.Check(t, next.Commit(put(Root, "fresh", []byte("x"))))
		testenv.Check(t, next.Close())
	}
}

func testAtomic(t *testing.T, e *Etcd) {
	l, _ := lead(t, e)
	testenv.Check(t, l.Commit(put(Root, "fabric", []byte("old"))))
	// This is all of a commit but its last transaction.
	_, err := l.writeParts(clientv3.Compare(clientv3.Value(e.keys.head()), "=", "1"), 2, inParts, encode(nil, put(Root, "fabric", noise(4*partSize))))
	testenv.Check(t, errors.Join(err, l.Close()))
	l, state := lead(t, e)
	defer l.Close()
	if string(state[Root]["fabric"]) != "old" {
		t.Fatal("half a change counts")
	}
	shorter := noise(partSize + 1)
	testenv.Check(t, l.Commit(put(Root, "fabric", shorter)))
	if state, err := e.Read(t.Context()); err != nil || !bytes.Equal(state[Root]["fabric"], shorter) {
		t.Errorf("the parts that were left spoil the next change: %v", err)
	}
}

func testRepeat(t *testing.T, e *Etcd) {
	l, _ := lead(t, e)
	defer l.Close()
	data := encode(nil, put(Root, formatKey, []byte(format)))
	testenv.Check(t, errors.Join(l.append(data), l.append(data)))
	if records := get(t, e, e.keys.log(), clientv3.WithPrefix()).Kvs; len(records) != 1 || records[0].Version != 1 {
		t.Errorf("the log is %v", records)
	}
}

func testOneTransaction(t *testing.T, e *Etcd) {
	l, _ := lead(t, e)
	defer l.Close()
	var change Change
	for i := range 1000 {
		change.Put(Flows, fmt.Sprint(i), []byte("path"))
	}
	before := get(t, e, e.keys.head()).Header.Revision
	testenv.Check(t, l.Commit(change))
	if writes := get(t, e, e.keys.head()).Header.Revision - before; writes != 1 {
		t.Errorf("it takes %d", writes)
	}
}

func testBounded(t *testing.T, e *Etcd) {
	l, _ := lead(t, e)
	defer l.Close()
	var last []byte
	for i := range 60 {
		last = noise(partSize/2 + i%2*partSize/2)
		testenv.Check(t, l.Commit(put(Root, "fabric", last)))
		if i%6 != 5 {
			continue
		}
		held := 0
		for _, kv := range get(t, e, string(e.keys), clientv3.WithPrefix()).Kvs {
			held += len(kv.Value)
		}
		if held > 8*leastFold {
			t.Fatalf("after %d changes etcd holds %d bytes", i, held)
		}
		if state, err := e.Read(t.Context()); err != nil || !bytes.Equal(state[Root]["fabric"], last) {
			t.Fatalf("change %d is not read back: %v", i, err)
		}
	}
	if _, err := e.client.Get(t.Context(), e.keys.head(), clientv3.WithRev(l.Term)); !errors.Is(err, rpctypes.ErrCompacted) {
		t.Errorf("etcd still has the history: %v", err)
	}
}

func testDamage(t *testing.T, e *Etcd) {
	l, _ := lead(t, e)
	for _, size := range []int{1, partSize + 1, 1} {
		testenv.Check(t, l.Commit(put(Root, "fabric", noise(size))))
	}
	testenv.Check(t, l.Close())
	for _, key := range []string{e.keys.record(1), e.keys.record(3), e.keys.part(2, inParts, 1), e.keys.head()} {
		good := string(get(t, e, key).Kvs[0].Value)
		damages := []clientv3.Op{clientv3.OpDelete(key)}
		for _, bad := range []string{"", "{}", "-1", good[:len(good)/2], good + "0"} {
			damages = append(damages, clientv3.OpPut(key, bad))
		}
		// The second byte of a record is its kind, which only says how its parts are named.
		for _, at := range []int{0, 2, 6, 9, len(good) - 1} {
			flipped := []byte(good)
			flipped[at%len(good)] ^= 0x41
			damages = append(damages, clientv3.OpPut(key, string(flipped)))
		}
		for _, damage := range damages {
			_, err := e.client.Do(t.Context(), damage)
			testenv.Check(t, err)
			if _, _, err := e.Lead(t.Context(), "p"); !errors.Is(err, ErrUnreadable) || !strings.Contains(err.Error(), "restore a backup") {
				t.Errorf("with %s spoilt: %v", key, err)
			}
		}
		_, err := e.client.Put(t.Context(), key, good)
		testenv.Check(t, err)
	}
	_, err := e.Read(t.Context())
	testenv.Check(t, err)
}

func TestALeaderWithoutEtcdStepsDownAndLosesNothing(t *testing.T) {
	server := testenv.StartEtcd(t, "http")
	e := dial(t, EtcdConfig{Endpoints: []string{server.URL}, Lease: 2 * time.Second})
	var l *Leader
	testenv.Eventually(t, func() error {
		l, _ = lead(t, e)
		return l.Commit(put(Root, "fabric", []byte("kept")))
	})
	server.Kill()
	testenv.Eventually(t, func() error {
		if l.Context().Err() == nil {
			return errors.New("it still leads")
		}
		return nil
	})
	if err := l.Check(); !errors.Is(err, ErrDeposed) {
		t.Errorf("the term ends with %v", err)
	}
	server.Start()
	l, state := lead(t, e)
	defer l.Close()
	if string(state[Root]["fabric"]) != "kept" {
		t.Errorf("the state is %q", state)
	}
}

func TestEtcdOverMutualTLS(t *testing.T) {
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	testenv.Check(t, certs.CreateAuthority(in("ca")))
	authority, err := certs.OpenAuthority(in("ca"))
	testenv.Check(t, err)
	defer authority.Close()
	_, err = authority.Issue(in("server"), certs.Identity{Role: certs.Planner, Name: "etcd"}, []string{"127.0.0.1"}, time.Hour)
	testenv.Check(t, err)
	_, err = authority.Issue(in("client"), certs.Identity{Role: certs.Viewer, Name: "p"}, nil, time.Hour)
	testenv.Check(t, err)
	server := testenv.StartEtcd(t, "https", "--cert-file", in("server/cert.pem"), "--key-file", in("server/key.pem"), "--client-cert-auth", "--trusted-ca-file", in("ca/ca.pem"))
	config := EtcdConfig{Endpoints: []string{server.URL}, CA: in("ca/ca.pem"), Cert: in("client/cert.pem"), Key: in("client/key.pem")}
	l, _ := lead(t, dial(t, config))
	defer l.Close()
	testenv.Check(t, l.Commit(put(Root, "a", []byte("b"))))

	config.CA = ""
	if _, err := dial(t, config).client.Get(t.Context(), "a"); err == nil || !strings.Contains(err.Error(), "unknown authority") {
		t.Errorf("an etcd that nothing vouches for gives %v", err)
	}
}
