// Package testenv gives tests what they need from the machine, or skips them and says why.
package testenv

import (
	"cmp"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

// Need skips the test if lack is not nil. In CI, where everything should be there, it fails instead.
func Need(t testing.TB, lack error) {
	t.Helper()
	switch {
	case lack == nil:
	case os.Getenv("CI") != "":
		t.Fatalf("CI must run this test, and cannot: %v", lack)
	default:
		t.Skipf("cannot run here: %v", lack)
	}
}

// Slow skips the test under -short.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

// Cases returns how many seeds or rounds to try: all of them, or a tenth under -short.
func Cases(all int) int {
	if testing.Short() {
		return max(1, all/10)
	}
	return all
}

// Check fails the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// packageDir is where `go test` starts a test. The source's own path is unknown under -trimpath.
var packageDir, _ = os.Getwd()

// Root returns the top folder of the checkout.
func Root() string {
	dir := packageDir
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

// Data returns the path of a file of public test data, which lies beside the checkout.
func Data(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(), "..", "shared", "data", name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("the public test data is not beside the checkout: %v", err)
	}
	return path
}

// NeedPrograms is [Need] for programs on PATH.
func NeedPrograms(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		_, err := exec.LookPath(program)
		Need(t, err)
	}
}

// Namespace returns a network namespace that lasts as long as the test. Its own stack keeps quiet.
func Namespace(t testing.TB) nspace.Name {
	t.Helper()
	name := nspace.Name("tinyfib-test-" + rand.Text()[:8])
	Need(t, nspace.Create(name))
	t.Cleanup(func() { Check(t, nspace.Destroy(name)) })
	Check(t, name.Do(func() error { return nspace.Sysctl("ipv6/conf/default/disable_ipv6", "1") }))
	return name
}

// ShortDir returns a temporary folder whose path leaves room for a socket's name.
func ShortDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "tinyfib")
	Check(t, err)
	t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
	return dir
}

// OVS returns a namespace with a private Open vSwitch in it, and that one's folder.
func OVS(t testing.TB) (nspace.Name, string) {
	t.Helper()
	dir := ShortDir(t)
	ns := Namespace(t)
	Need(t, cmp.Or(ovsd.Installed(), ovsd.Start(t.Context(), ns, dir)))
	t.Cleanup(func() {
		log, _ := os.ReadFile(filepath.Join(dir, "ovs-vswitchd.log"))
		for line := range strings.Lines(string(log)) {
			if t.Failed() && !strings.Contains(line, "|INFO|") {
				t.Log(line)
			}
		}
	})
	return ns, dir
}

// PinDir returns a BPF file system of the test's own.
func PinDir(t testing.TB) string {
	t.Helper()
	dir := ShortDir(t)
	Need(t, unix.Mount("bpf", dir, "bpf", 0, ""))
	t.Cleanup(func() { Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// Timeout is far longer than anything that a test waits for should take, even on a loaded machine.
const Timeout = time.Minute

// Eventually polls until check returns nil, and fails the test with its last error after [Timeout].
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	pause := time.Millisecond
	for deadline := time.Now().Add(Timeout); ; pause = min(2*pause, 100*time.Millisecond) {
		began := time.Now()
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
		// A check that starts processes would else take the time from what it waits for.
		time.Sleep(pause + min(time.Since(began), 500*time.Millisecond))
	}
}
