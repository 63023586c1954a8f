package topology

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/tinyfib/tinyfib/fabric"
)

func diffFabrics(want, got *fabric.Fabric) string {
	return cmp.Diff(want, got, cmpopts.EquateComparable(netip.Prefix{}))
}

func mustLoad(t testing.TB, source string) (*fabric.Fabric, []string) {
	t.Helper()
	f, warnings, err := Load(source)
	if err != nil {
		t.Fatal(err)
	}
	return f, warnings
}

func mustParse(t testing.TB, text string) *fabric.Fabric {
	t.Helper()
	f, _, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// fixtures returns the content of each test file, by path.
func fixtures(t testing.TB) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	for _, pattern := range []string{"testdata/*.*", "../examples/*.yaml"} {
		paths, err := filepath.Glob(pattern)
		if err != nil || len(paths) == 0 {
			t.Fatalf("nothing matches %s: %v", pattern, err)
		}
		for _, path := range paths {
			files[path], err = os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	return files
}

// census counts links between switches only.
type census struct{ switches, hosts, links int }

func censusOf(f *fabric.Fabric) census {
	var c census
	for _, n := range f.Nodes {
		if n.Role == fabric.Switch {
			c.switches++
		}
	}
	c.hosts = len(f.Nodes) - c.switches
	for _, l := range f.Links {
		if f.Nodes[l.A.Node].Role == f.Nodes[l.B.Node].Role {
			c.links++
		}
	}
	return c
}

func linksOf(f *fabric.Fabric) []string {
	var links []string
	for _, l := range f.Links {
		links = append(links, fmt.Sprintf("%s:%d:%s %s:%d:%s %g",
			f.Nodes[l.A.Node].Name, l.A.Port, l.A.Interface, f.Nodes[l.B.Node].Name, l.B.Port, l.B.Interface, l.Capacity))
	}
	return links
}

func demandsOf(f *fabric.Fabric, demands []fabric.Demand) []string {
	var list []string
	for _, d := range demands {
		list = append(list, fmt.Sprintf("%s %s %g", f.Nodes[d.Src].Name, f.Nodes[d.Dst].Name, d.Load))
	}
	return list
}

func wantList(t *testing.T, got []string, want ...string) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

// wantError checks that the message has the parts of want, which are separated by "…", in order.
func wantError(t *testing.T, err error, want string) {
	t.Helper()
	rest := fmt.Sprint(err)
	for part := range strings.SplitSeq(want, "…") {
		var found bool
		_, rest, found = strings.Cut(rest, part)
		if !found || err == nil {
			t.Errorf("got error %v, want %q", err, want)
			return
		}
	}
}

// wantParseErrors takes the expected error of each text.
func wantParseErrors(t *testing.T, cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		_, _, err := Parse("f", []byte(text))
		wantError(t, err, want)
	}
}
