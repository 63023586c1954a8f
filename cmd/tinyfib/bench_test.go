package main

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestBenchControlReachesAllButTheStalledAgent(t *testing.T) {
	t.Parallel()
	out, err := tinyfib("bench", "control", "fattree:k=4", "--endpoints=400", "--networks=4,16", "--adds=3", "--json")
	testenv.Check(t, err)
	var run struct{ Results []bench.Spreading }
	testenv.Check(t, json.Unmarshal([]byte(out), &run))
	if len(run.Results) != 2 || run.Results[1].Agents != 36 || run.Results[1].Endpoints != 400 || run.Results[1].Affected != 15 || run.Results[1].PeakMiB == 0 {
		t.Error(out)
	}
}

func TestBenchFailoverMakesEachFault(t *testing.T) {
	needLab(t)
	t.Parallel()
	out, err := tinyfib("bench", "failover", "leafspine:spines=2,leaves=2,hosts=1", "--scheme=perhop", "--trials=1", "--json")
	testenv.Check(t, err)
	var run struct{ Results []bench.Outage }
	testenv.Check(t, json.Unmarshal([]byte(out), &run))
	if len(run.Results) != 3 || run.Results[2].Fault != bench.DeadSwitch || run.Results[2].MaxMillis == 0 {
		t.Error(out)
	}
}

func TestBenchAttachTimesBothSystemsInBothOrders(t *testing.T) {
	needLab(t)
	testenv.Need(t, bench.OVNInstalled())
	t.Parallel()
	out, err := tinyfib("bench", "attach", "--trials=1", "--json")
	testenv.Check(t, err)
	var run struct{ Results []bench.Attachment }
	testenv.Check(t, json.Unmarshal([]byte(out), &run))
	var measured []string
	for _, row := range run.Results {
		if row.MedianMillis > 0 && row.Ratio > 0 {
			measured = append(measured, row.System+" "+string(row.Order))
		}
	}
	if strings.Join(measured, ", ") != "tinyfib port-first, OVN port-first, tinyfib command-first, OVN command-first" {
		t.Error(out)
	}
}

func TestBenchmarksRefuseBadInputBeforeMeasuring(t *testing.T) {
	for args, advice := range map[string]string{
		"datapath --only=speed":         "one or more of chains",
		"datapath --flows=0":            "--flows is from 1",
		"datapath --only=chains rules":  "leave the files out",
		"datapath no-such-file":         "no-such-file",
		"failover --scheme=labels,ospf": "one or more of labels",
		"failover --datapath=dpdk":      "dpdk",
		"failover no-such-file":         "no-such-file",
		"testbed --datapath=ebpf,dpdk":  "dpdk",
		"attach --trials=0":             "--trials is from 1",
		"control fattree:k=4":           "number of hosts, which is 16",
	} {
		cmd := exec.Command("tinyfib", strings.Fields("bench "+args)...)
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != exitBadInput || !strings.Contains(string(out), advice) {
			t.Errorf("%s: %s: %s", args, cmd.ProcessState, out)
		}
	}
}
