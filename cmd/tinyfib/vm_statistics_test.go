package main

import (
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/doctor"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// kernelCounts are those of h1's kernel datapath.
type kernelCounts struct{ hits, misses, lost, flows float64 }

func (l testLab) countsByDpctl() (c kernelCounts) {
	out := l.sh("h1", "ovs-dpctl show system@ovs-system")
	_, lookups, _ := strings.Cut(out, "lookups:")
	_, err := fmt.Sscanf(strings.Join(strings.Fields(lookups), " "), "hit:%f missed:%f lost:%f flows: %f", &c.hits, &c.misses, &c.lost, &c.flows)
	if err != nil {
		l.t.Fatalf("%v in %s", err, out)
	}
	return c
}

func countsIn(samples testenv.Samples) kernelCounts {
	of := func(name string) float64 { return samples["kernel_datapath_"+name+`{node="h1"}`] }
	return kernelCounts{hits: of("hits_total"), misses: of("misses_total"), lost: of("lost_total"), flows: of("flows")}
}

func (l testLab) statisticsFinding() doctor.Finding {
	findings := l.findings("")
	at := slices.IndexFunc(findings, func(f doctor.Finding) bool { return f.Check == "ovs-statistics" })
	if at < 0 {
		l.t.Fatalf("doctor shows no statistics: %+v", findings)
	}
	return findings[at]
}

func (l testLab) countsByDoctor() (c kernelCounts) {
	const format = "the kernel datapath has %f flows, and counts %f hits, %f misses and %f lost upcalls"
	_, err := fmt.Sscanf(l.statisticsFinding().Detail, format, &c.flows, &c.hits, &c.misses, &c.lost)
	testenv.Check(l.t, err)
	return c
}

// within reports whether the counters lie between two readings. The number of flows also falls, so it is only to be above 0.
func (c kernelCounts) within(before, after kernelCounts) bool {
	between := func(low, n, high float64) bool { return low <= n && n <= high }
	return c.flows > 0 && between(before.hits, c.hits, after.hits) && between(before.misses, c.misses, after.misses) && between(before.lost, c.lost, after.lost)
}

// Upcalls are lost for real, so that no two counters are alike.
func kernelStatisticsAreTheKernels(l testLab) {
	if finding := l.statisticsFinding(); finding.State != doctor.OK {
		l.t.Errorf("before any loss: %+v", finding)
	}
	l.sh("a", "ping -c 1 -W 10 10.0.0.2")
	vswitchd := ovsd.Pid(l.Node("h1").Dir, "ovs-vswitchd")
	if vswitchd == 0 {
		l.t.Fatal("h1 has no ovs-vswitchd")
	}
	testenv.Check(l.t, syscall.Kill(vswitchd, syscall.SIGSTOP))
	l.sh("h1", "ovs-dpctl del-flows system@ovs-system")
	l.sh("a", "ping -q -b -c 4000 -l 4000 -s 1400 -W 1 10.0.0.255 || true") // the socket for upcalls holds about half
	testenv.Check(l.t, syscall.Kill(vswitchd, syscall.SIGCONT))

	for source, read := range map[string]func() kernelCounts{
		"doctor":      l.countsByDoctor,
		"the agent":   func() kernelCounts { return countsIn(testenv.Scrape(l.t, l.Node("h1").Metrics, metrics.Path)) },
		"the planner": func() kernelCounts { return countsIn(testenv.Scrape(l.t, l.Planner, metrics.NodesPath)) },
	} {
		testenv.Eventually(l.t, func() error {
			l.sh("a", "ping -c 3 -i 0.05 -W 10 10.0.0.2 || true")
			before := l.countsByDpctl()
			got := read()
			after := l.countsByDpctl()
			if before.hits == 0 || before.lost == 0 || !got.within(before, after) {
				return fmt.Errorf("%s has %+v, and ovs-dpctl %+v before and %+v after", source, got, before, after)
			}
			return nil
		})
	}
	if finding := l.statisticsFinding(); finding.State != doctor.Warn {
		l.t.Errorf("after the loss: %+v", finding)
	}
}

func kernelCannotAnswerSolicitations(l testLab) {
	l.expectAgreement("a b", 0)
	l.expectLive("a b -6", exitIncomplete, "!   Open vSwitch differs:", "cannot answer a solicitation: use --datapath ebpf")
}
