package testenv

import (
	"io/fs"
	"os"
	"strings"
	"testing"
)

// Sources returns the Go files of a checkout, without its tests, as paths from its top.
func Sources(t testing.TB, root string) (names []string) {
	t.Helper()
	Check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
		if entry.IsDir() && (hidden || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		if strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") {
			names = append(names, name)
		}
		return nil
	}))
	return names
}
