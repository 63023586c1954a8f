package main

import (
	"encoding/csv"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func readCSV(t *testing.T, path string) [][]string {
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	rows, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	testenv.Check(t, err)
	return rows[1:]
}

// Only the files and Open vSwitch are used: each route's frame must take the route's path.
func TestWrittenFlowsForwardInOpenVSwitch(t *testing.T) {
	t.Parallel()
	for _, scheme := range usually([]string{"labels", "wildcard", "perhop", "portstack"}, 0, 1, 3) {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			_, dir := testenv.OVS(t)
			out := t.TempDir()
			_, err := tinyfib("plan", "random:switches=7,links=11", "--scheme", scheme, "--out", out, "--level0", "--routes", out+"/routes.csv")
			testenv.Check(t, err)
			ovs := func(args ...string) string {
				cmd := exec.Command(args[0], args[1:]...)
				cmd.Env = append(os.Environ(), ovsd.Env(dir)...)
				text, err := cmd.CombinedOutput()
				if err != nil {
					t.Fatalf("%v: %v: %s", args, err, text)
				}
				return string(text)
			}
			// Patch ports are the cables, so one trace crosses all bridges.
			build, bridges, plugs := []string{"ovs-vsctl"}, map[string]bool{}, map[string][2]string{}
			for _, link := range readCSV(t, out+"/links.csv") {
				for _, ends := range [][4]string{[4]string(link), {link[2], link[3], link[0], link[1]}} {
					if !bridges[ends[0]] {
						build = append(build, "--", "add-br", ends[0], "--", "set", "Bridge", ends[0], "datapath_type=netdev", "fail_mode=secure")
					}
					port := ends[0] + "_" + ends[1]
					bridges[ends[0]] = true
					plugs[ends[0]] = [2]string(ends[2:])
					build = append(build, "--", "add-port", ends[0], port, "--", "set", "Interface", port, "type=patch", "ofport_request="+ends[1], "options:peer="+ends[2]+"_"+ends[3])
				}
			}
			ovs(build...)
			for folder, version := range map[string]string{"switches": "OpenFlow13", "hosts": "OpenFlow15"} {
				files, _ := filepath.Glob(filepath.Join(out, folder, "*.flows"))
				for _, file := range files {
					ovs("ovs-ofctl", "-O", version, "add-flows", strings.TrimSuffix(filepath.Base(file), ".flows"), file)
				}
			}
			routes := readCSV(t, out+"/routes.csv")
			for _, route := range routes {
				first := plugs[route[0]]
				if route[6] != "" {
					first[1] += ",dl_vlan=" + route[6]
				}
				trace := ovs("ovs-appctl", "ofproto/trace", first[0], "in_port="+first[1]+",dl_src="+route[4]+",dl_dst="+route[5]+",ip,nw_src="+route[2]+",nw_dst="+route[3])
				var crossed []string
				for _, bridge := range regexp.MustCompile(`bridge\("(.*)"\)`).FindAllStringSubmatch(trace, -1) {
					crossed = append(crossed, bridge[1])
				}
				if strings.Join(crossed, " ") != route[8]+" "+route[1] || !strings.Contains(trace, "set_field:52:54") {
					t.Fatalf("%v:\n%s", route, trace)
				}
			}
			if len(routes) != 42 {
				t.Errorf("%d routes", len(routes))
			}
		})
	}
}
