package main

import (
	"bytes"
	"compress/gzip"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// Each TestRelease... makes an observation of a program, and compares it with the same observation of each release.
// With -record, it observes that release instead, and writes the fixtures. scripts/record-release.sh does so.
var recording = flag.String("record", "", "write the fixtures of the release at this `commit`")

// program is the path or the name of a tinyfib.
type program string

const currentProgram program = "tinyfib"

func (p program) command(args ...string) *exec.Cmd { return exec.Command(string(p), args...) }

func (p program) must(t *testing.T, args ...string) string {
	t.Helper()
	out, err := outputOf(p.command(args...))
	testenv.Check(t, err)
	return out
}

// daemon starts a command that runs until kill, or until the test ends. Its log is shown if the test fails.
func daemon(t *testing.T, cmd *exec.Cmd) (kill func()) {
	t.Helper()
	var log bytes.Buffer
	cmd.Stderr = &log
	testenv.Check(t, cmd.Start())
	kill = sync.OnceFunc(func() {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()
	})
	t.Cleanup(func() {
		kill()
		if t.Failed() {
			t.Logf("%v said:\n%s", cmd.Args, &log)
		}
	})
	return kill
}

// fixtures are those of one release.
type fixtures struct {
	t       *testing.T
	release testenv.Release
	// observed is the release's program while recording, and else the current one.
	observed  program
	recording bool
}

// forEachRelease runs a test for each release, or only for the one that is being recorded.
func forEachRelease(t *testing.T, test func(*testing.T, fixtures)) {
	t.Parallel()
	if *recording != "" {
		release := testenv.Release(*recording)
		test(t, fixtures{t: t, release: release, observed: program(release.Program(t)), recording: true})
		return
	}
	for _, release := range testenv.Releases(t) {
		t.Run(string(release), func(t *testing.T) {
			test(t, fixtures{t: t, release: release, observed: currentProgram})
		})
	}
}

// run is [testing.T.Run].
func (f fixtures) run(name string, test func(*testing.T, fixtures)) {
	f.t.Run(name, func(t *testing.T) {
		inner := f
		inner.t = t
		test(t, inner)
	})
}

func (f fixtures) path(name string) string {
	return filepath.Join("testdata", "releases", string(f.release), name)
}

// write compresses a file whose name ends in .gz.
func (f fixtures) write(name string, data []byte) {
	f.t.Helper()
	if strings.HasSuffix(name, ".gz") {
		var packed bytes.Buffer
		writer := gzip.NewWriter(&packed)
		_, err := writer.Write(data)
		testenv.Check(f.t, err)
		testenv.Check(f.t, writer.Close())
		data = packed.Bytes()
	}
	testenv.Check(f.t, os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	testenv.Check(f.t, os.WriteFile(f.path(name), data, 0o644))
}

func (f fixtures) read(name string) []byte {
	f.t.Helper()
	data, err := os.ReadFile(f.path(name))
	testenv.Check(f.t, err)
	if !strings.HasSuffix(name, ".gz") {
		return data
	}
	reader, err := gzip.NewReader(bytes.NewReader(data))
	testenv.Check(f.t, err)
	data, err = io.ReadAll(reader)
	testenv.Check(f.t, err)
	return data
}

// recorded returns the facts of a fixture, which has one a line. While recording, it first writes those observed.
func (f fixtures) recorded(name string, observed []string) []string {
	f.t.Helper()
	if f.recording {
		f.write(name, []byte(strings.Join(sortedSet(observed), "\n")+"\n"))
	}
	text := strings.TrimSpace(string(f.read(name)))
	if text == "" {
		f.t.Fatalf("%s is empty", f.path(name))
	}
	return strings.Split(text, "\n")
}

// remain reports the facts of the release that are no longer observed. There may be new ones.
func (f fixtures) remain(name string, observed []string) error {
	f.t.Helper()
	if lost := without(f.recorded(name, observed), observed); len(lost) > 0 {
		return fmt.Errorf("release %s has these, and its users rely on them:\n%s", f.release, strings.Join(lost, "\n"))
	}
	return nil
}

func compareFacts(want, got []string) error {
	lost, added := without(want, got), without(got, want)
	if len(lost)+len(added) > 0 {
		return fmt.Errorf("the release has:\n%s\nIn place of that, there is:\n%s", strings.Join(lost, "\n"), strings.Join(added, "\n"))
	}
	return nil
}

func sortedSet(facts []string) []string { return slices.Compact(slices.Sorted(slices.Values(facts))) }

func without(facts, others []string) []string {
	return slices.DeleteFunc(sortedSet(facts), func(fact string) bool { return slices.Contains(others, fact) })
}

func prefixed(prefix string, facts []string) (all []string) {
	for _, fact := range facts {
		all = append(all, prefix+": "+fact)
	}
	return all
}
