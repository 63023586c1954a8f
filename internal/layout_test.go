package internal_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const (
	modulePrefix = "github.com/tinyfib/tinyfib/"
	mostFolders  = 12
)

// floors lists the module's folders from the top down. A package may import from its own floor and from those below.
// Test files may import anything. Nothing else can import the tests' helpers, as they are on top.
var floors = [][]string{
	{"internal/testutil", "scripts"},
	{"cmd"},
	{"planner"},
	{"internal/view"},
	{"agent", "internal/compile"},
	{"ovs", "datapath", "labels", "energy"},
	{"internal/control", "internal/dataplane", "internal/pipeline", "topology", "wildcard", "portstack"},
	{"internal/model"},
	{"flow"},
	{"fabric", "api", "subtable", "internal/base", "internal/linux"},
}

// floorOf returns the index in floors of a package's folder, or -1.
func floorOf(folder string) int {
	return slices.IndexFunc(floors, func(floor []string) bool {
		return slices.ContainsFunc(floor, func(top string) bool { return strings.HasPrefix(folder+"/", top+"/") })
	})
}

// moduleImports returns the folders of this module that a file imports, whatever its build tags.
func moduleImports(t *testing.T, name string) (folders []string) {
	file, err := parser.ParseFile(token.NewFileSet(), path.Join(testenv.Root(), name), nil, parser.ImportsOnly)
	testenv.Check(t, err)
	for _, spec := range file.Imports {
		imported, err := strconv.Unquote(spec.Path.Value)
		testenv.Check(t, err)
		if folder, ours := strings.CutPrefix(imported, modulePrefix); ours {
			folders = append(folders, folder)
		}
	}
	return folders
}

func TestImportsRunDownTheFloors(t *testing.T) {
	imports := 0
	for _, name := range testenv.Sources(t, testenv.Root()) {
		floor := floorOf(path.Dir(name))
		if floor < 0 {
			t.Errorf("%s is on no floor: move its package, or add its folder to floors", name)
			continue
		}
		for _, imported := range moduleImports(t, name) {
			imports++
			if floorOf(imported) < floor {
				t.Errorf("%s imports %s, which is not on its floor or below", name, imported)
			}
		}
	}
	if imports == 0 {
		t.Errorf("no file imports anything of %s", modulePrefix)
	}
}

func TestInternalHasFewFolders(t *testing.T) {
	entries, err := os.ReadDir(".")
	testenv.Check(t, err)
	folders := slices.DeleteFunc(entries, func(entry fs.DirEntry) bool { return !entry.IsDir() })
	if len(folders) > mostFolders {
		t.Errorf("internal has %d folders, and may have %d: put the new package into one that is there", len(folders), mostFolders)
	}
}
