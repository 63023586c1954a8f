package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// benchDatapath runs the command briefly, and needs every peer.
func benchDatapath(t *testing.T, args ...string) (run datapathRun) {
	t.Helper()
	needLab(t)
	out, err := tinyfib(append([]string{"bench", "datapath", "--switches=1", "--rounds=1", "--duration=50ms", "--json"}, args...)...)
	testenv.Check(t, err)
	testenv.Check(t, json.NewDecoder(strings.NewReader(out)).Decode(&run))
	for _, why := range run.Skipped {
		testenv.Need(t, errors.New(why))
	}
	if strings.Contains(out, ": 0,") || strings.Contains(out, ": 0\n") {
		t.Errorf("a figure is missing: %s", out)
	}
	return run
}

func TestBenchDatapathMeasuresEveryForwarder(t *testing.T) {
	run := benchDatapath(t, "--only=chains")
	var names []string
	for _, f := range run.Labels {
		names = append(names, f.Name)
	}
	if strings.Join(names, "; ") != "tinyfib TC; bare TC redirect; Linux bridges; tinyfib XDP; tinyfib OVS" || len(run.Schemes) != 4 || len(run.AFXDP) != 2 || len(run.OneHop) != 5 {
		t.Errorf("%+v", run)
	}
}

func TestBenchDatapathMeasuresBothKindsOfSegment(t *testing.T) {
	var names []string
	for _, f := range benchDatapath(t, "--only=segments").Segments {
		names = append(names, f.Kind+" "+f.Name[:3])
	}
	if got := strings.Join(names, ", "); got != "plain tin, plain Lin, plain OVN, vxlan tin, vxlan Lin, vxlan OVN" {
		t.Error(got)
	}
}

// The command itself fails if a forwarder passes a denied flow, or drops an allowed one.
func TestBenchDatapathHoldsEveryForwarderToOnePolicy(t *testing.T) {
	var filters strings.Builder
	for _, service := range []string{"0:65535 80:88 6/255 0x0200/0x1200", "1024:65535 53:53 17/255", "0:65535 0:65535 1/255 0x0301/0xffff", "0:65535 1:9 0/0", "0:65535 0:65535 47/255", "0:65535 0:65535 0/0"} {
		for _, addresses := range []string{"10.1.0.0/17 0.0.0.0/0", "0.0.0.0/1 10.2.0.0/15", "2001:db8::/33 ::/0", "::/0 2001:db8:1::/48"} {
			filters.WriteString("@" + addresses + " " + service + "\n")
		}
	}
	file := filepath.Join(t.TempDir(), "mixed")
	testenv.Check(t, os.WriteFile(file, []byte(filters.String()), 0o600))
	run := benchDatapath(t, "--only=policy", "--flows=500", file)
	if len(run.Policy) != 6 || run.Policy[0].Set != "mixed" || run.Policy[0].Rules != 24 || run.Labels != nil {
		t.Errorf("%+v", run)
	}
}
