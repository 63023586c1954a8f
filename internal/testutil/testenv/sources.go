package testenv

import (
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
)

// Sources is [GoFiles] without the tests.
func Sources(t testing.TB, root string) []string {
	t.Helper()
	return slices.DeleteFunc(GoFiles(t, root), func(name string) bool { return strings.HasSuffix(name, "_test.go") })
}

// GoFiles returns the Go files of a checkout, as paths from its top.
func GoFiles(t testing.TB, root string) (names []string) {
	t.Helper()
	Check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
		if entry.IsDir() && (hidden || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		if strings.HasSuffix(name, ".go") {
			names = append(names, name)
		}
		return nil
	}))
	return names
}
