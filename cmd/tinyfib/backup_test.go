package main

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The state goes from a file to etcd and back, under an agent that never restarts.
func TestBackupAndRestoreAcrossStores(t *testing.T) {
	t.Parallel()
	ns, ovsDir := testenv.OVS(t)
	dir := testenv.ShortDir(t)
	in := func(name string) string { return filepath.Join(dir, name) }
	read := func(name string) []byte {
		data, err := os.ReadFile(in(name))
		testenv.Check(t, err)
		return data
	}
	socket := "unix:" + in("sock")
	g := &plannerGroup{site: site{t: t}, all: "--planner=" + socket}
	file, etcd := "--state="+in("state.db"), "--etcd="+testenv.StartEtcd(t, "http").URL
	site{t, ns}.startAgent(ovsDir, g.all)

	planner := g.start("planner", file, "--listen", socket)
	g.awaitStatus(anyStatus, g.all)
	g.refused("no state to back up", "backup", in("one"), g.all)
	one := g.apply(1)
	g.awaitStatus(h1Has(one), g.all)
	g.must("backup", in("one"), g.all)
	g.refused("exists and is no backup", "backup", in("state.db"), g.all)
	g.refused("in use by another planner", "restore", in("one"), file, "--force")
	g.apply(2)
	planner.kill()
	g.must("backup", in("two"), file)
	g.refused("no such file", "backup", in("none"), "--state", in("missing.db"))
	if info, err := os.Stat(in("two")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the backup is open to others: %v %v", info, err)
	}

	state, err := store.DecodeBackup(read("two"))
	testenv.Check(t, err)
	state[store.Root]["fabric"] = []byte("colour: red\n")
	before := read("state.db")
	for complaint, bad := range map[string][]byte{
		"checksum is wrong": read("one")[:100], "no planner could start": store.EncodeBackup(state), "no file that `tinyfib backup` wrote": before,
	} {
		testenv.Check(t, os.WriteFile(in("bad"), bad, 0o600))
		g.refused(complaint, "restore", in("bad"), file, "--force")
	}
	if !bytes.Equal(read("state.db"), before) {
		t.Error("a refused restore has changed the state")
	}
	g.refused("give --force", "restore", in("one"), file)

	onEtcd := func(endpoints int, then func()) {
		planner := g.start("planner", etcd, "--lease=20s", "--listen", socket)
		g.expectFabric(endpoints)
		g.awaitStatus(h1Has(one), g.all)
		then()
		planner.signal(syscall.SIGTERM)
		testenv.Check(t, planner.wait())
	}
	g.must("restore", in("two"), etcd)
	onEtcd(2, func() {
		g.apply(3)
		g.must("backup", in("three"), g.all)
		g.refused("stop all planners first", "restore", in("one"), etcd, "--force")
		g.apply(4)
	})
	g.must("backup", in("two"), etcd)
	g.refused("give --force", "restore", in("one"), etcd)
	g.must("restore", in("one"), etcd, "--force")
	onEtcd(1, func() {})

	for backup, endpoints := range map[string]int{"three": 3, "two": 4} {
		g.must("restore", in(backup), file, "--force")
		planner := g.start("planner", file, "--listen", socket)
		g.expectFabric(endpoints)
		g.awaitStatus(h1Has(one), g.all)
		planner.kill()
	}
}
