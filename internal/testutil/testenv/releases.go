package testenv

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Release is the commit of a released version.
type Release string

// Releases returns all, from the first to the latest.
func Releases(t testing.TB) (releases []Release) {
	t.Helper()
	list, err := os.ReadFile(filepath.Join(Root(), "scripts", "releases.txt"))
	Check(t, err)
	for commit := range strings.FieldsSeq(string(list)) {
		releases = append(releases, Release(commit))
	}
	if len(releases) == 0 {
		t.Fatal("scripts/releases.txt lists no release")
	}
	return releases
}

// Source returns the folder of the release's files. It skips the test in a checkout without that history, even in CI.
func (r Release) Source(t testing.TB) string {
	t.Helper()
	return r.unpack(t, "source")
}

// Program returns the path of the release's tinyfib, or skips as [Release.Source] does.
func (r Release) Program(t testing.TB) string {
	t.Helper()
	return r.unpack(t, "program")
}

func (r Release) unpack(t testing.TB, wanted string) string {
	t.Helper()
	const noHistory = 3
	path, err := exec.Command(filepath.Join(Root(), "scripts", "release.sh"), wanted, string(r)).Output()
	if failure, ran := errors.AsType[*exec.ExitError](err); ran {
		if failure.ExitCode() == noHistory {
			t.Skipf("%s", failure.Stderr)
		}
		t.Fatalf("cannot build release %s: %s", r, failure.Stderr)
	}
	Check(t, err)
	return strings.TrimSpace(string(path))
}
