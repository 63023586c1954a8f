package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// aliasTable is all that a new host table takes beside its feature file, as docs/architecture.md shows it.
var aliasTable = []struct{ file, before, add string }{
	{file: "flow/table.go", before: "\tTableHash ", add: "\tTableAlias Table = 200\n"},
	{file: "flow/table.go", before: "\t{Table: TableHash,", add: "\t{Table: TableAlias, Name: \"alias\", FastPath: OnMACs, Key: []Field{Network, EthDst}, Miss: Drop(UnknownLabel)},\n"},
	{file: "bpf/tables.h", before: "\tSTAGE_HASH,", add: "\tSTAGE_ALIAS,\n"},
	{file: "bpf/walk.h", before: "\tif (is_at(walk, STAGE_HASH))", add: "\tif (is_at(walk, STAGE_ALIAS))\n\t\tapply(walk, by_label(walk, STAGE_ALIAS, word[WORD_STATE]));\n"},
}

// buildWithAliases builds tinyfib with those lines and testdata/newtable/alias.go laid over the source.
func buildWithAliases(t *testing.T) program {
	testenv.NeedPrograms(t, "go", "clang")
	root, dir := testenv.Root(), t.TempDir()
	for _, folder := range []string{"bpf", "flow"} {
		testenv.Check(t, os.CopyFS(filepath.Join(dir, folder), os.DirFS(filepath.Join(root, folder))))
	}
	for _, edit := range aliasTable {
		path := filepath.Join(dir, edit.file)
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		if strings.Count(string(text), edit.before) != 1 {
			t.Fatalf("%s does not have %q just once", edit.file, edit.before)
		}
		testenv.Check(t, os.WriteFile(path, []byte(strings.Replace(string(text), edit.before, edit.add+edit.before, 1)), 0o644))
	}
	run := func(name string, args ...string) {
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir = root
		_, err := outputOf(cmd)
		testenv.Check(t, err)
	}
	doc, err := os.ReadFile(filepath.Join(root, "datapath/doc.go"))
	testenv.Check(t, err)
	generate := strings.Fields(string(regexp.MustCompile(`generate\.sh (.*)`).FindSubmatch(doc)[1]))
	run(filepath.Join(dir, "bpf/generate.sh"), append(generate, "-go-package", "datapath", "-output-dir", dir)...)

	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {
		"flow/table.go":                     filepath.Join(dir, "flow/table.go"),
		"internal/pipeline/level0/alias.go": "cmd/tinyfib/testdata/newtable/alias.go",
		"datapath/fastpath_bpfel.go":        filepath.Join(dir, "fastpath_bpfel.go"),
		"datapath/fastpath_bpfel.o":         filepath.Join(dir, "fastpath_bpfel.o"),
	}})
	testenv.Check(t, err)
	overlayFile, built := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "tinyfib")
	testenv.Check(t, os.WriteFile(overlayFile, overlay, 0o644))
	run("go", "build", "-buildvcs=false", "-overlay", overlayFile, "-o", built, "./cmd/tinyfib")
	return program(built)
}

func TestANewHostTableNeedsNoEditOfPlannerOrAgent(t *testing.T) {
	t.Parallel()
	needLab(t)
	withAliases := buildWithAliases(t)
	for _, datapath := range []string{"ebpf", "ovs"} {
		t.Run(datapath, func(t *testing.T) {
			l := withAliases.startLab(t, writeFabric(t, diamond), "--datapath", datapath)
			l.need("ping")
			l.pingAll()
			// The replies go to a's alias, so both directions use the table.
			l.sh("a", "ip neigh replace 10.0.0.2 dev eth0 lladdr 02:a1:0a:00:00:02")
			l.sh("b", "ip neigh replace 10.0.0.1 dev eth0 lladdr 02:a1:0a:00:00:01")
			const pings = 200
			before := l.counters("h1")
			l.sh("a", fmt.Sprintf("ping -q -f -c %d -w 20 10.0.0.2", pings))
			after := l.counters("h1")
			if datapath == "ebpf" && after.Forwarded-before.Forwarded < 2*pings {
				t.Errorf("the fast path has forwarded only %d frames of %d pings", after.Forwarded-before.Forwarded, pings)
			}
			dump := withAliases.must(t, "dump", "h1", "--lab", string(l.Name)) // it fails if the node holds anything but the plan
			if !strings.Contains(dump, "02:a1:0a:00:00:02") {
				t.Errorf("the dump lacks the table:\n%s", dump)
			}

			// The table follows the edit of one endpoint.
			withAliases.must(t, "endpoint", "add", "new", "h3", "--network=red", "--address=10.0.0.9/24", "--lab", string(l.Name))
			l.await("h1", "ovs-ofctl -O OpenFlow15 dump-flows tinyfib table=200", "02:a1:0a:00:00:09")

			// Its rules leave a cut cable without the planner.
			testenv.Check(t, l.StopPlanner())
			for _, link := range l.Links {
				if link.A == "leaf1" {
					testenv.Check(t, l.SetCable(link, false))
					l.await("a", "ping -c 1 -W 0.2 10.0.0.2", " 1 received")
					testenv.Check(t, l.SetCable(link, true))
				}
			}
		})
	}
}
