package main

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestMetricsCountWhatHappens(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, `version: 1
switches: [{name: s1, table_size: 20}]
hosts: [h1, h2]
links: [[h1, s1], [h2, s1]]
endpoints: [{name: a, host: h1, addresses: [10.0.0.1/24]}, {name: b, host: h2, addresses: [10.0.0.2/24]}]
`), "--scheme", "wildcard")
	h1, s1 := l.Node("h1").Metrics, l.Node("s1").Metrics
	l.await("a", "ping -c 5 -i 0.02 -W 1 10.0.0.2", " 0% packet loss")
	l.sh("a", "ip addr add 10.0.0.9/32 dev eth0 && ! ping -c 3 -i 0.02 -W 0.1 -I 10.0.0.9 10.0.0.2")

	spoofed := testenv.Samples{`drops_total{node="h1",reason="spoofed_ip"}`: 3}
	testenv.Eventually(t, func() error {
		host, fabric := testenv.Scrape(t, h1, metrics.Path), testenv.Scrape(t, l.Planner, metrics.Path)
		for _, series := range []string{`fastpath_hits_total{node="h1",result="forwarded"}`, `fastpath_misses_total{node="h1"}`, "agent_install_seconds_count"} {
			if host[series] < 1 {
				return fmt.Errorf("%s is %v", series, host[series])
			}
		}
		for _, err := range []error{
			host.Match(spoofed), testenv.Scrape(t, l.Planner, metrics.NodesPath).Match(spoofed),
			host.Match(testenv.Samples{`agent_info{datapath="ebpf",node="h1"}`: 1, "agent_connected": 1, `agent_ports{state="up"}`: 2}),
			fabric.Match(testenv.Samples{"flows": 2, "settled": 1, `endpoints{state="up"}`: 2, "compressions_total": 0}),
			testenv.Scrape(t, s1, metrics.Path).Match(testenv.Samples{`agent_rules{table="forward"}`: fabric[`table_rules{node="s1"}`], "agent_table_size": 20}),
		} {
			if err != nil {
				return err
			}
		}
		return nil
	})

	// A node that forwards is ready without a planner, and not without Open vSwitch.
	testenv.Check(t, l.StopPlanner())
	testenv.Eventually(t, func() error { return testenv.Scrape(t, h1, metrics.Path).Match(testenv.Samples{"agent_connected": 0}) })
	if status, body := testenv.Get(t, h1, metrics.ReadyPath); status != http.StatusOK {
		t.Errorf("without a planner: %d %s", status, body)
	}
	l.sh("h1", "kill -9 $(cat "+l.Node("h1").Dir+"/ovs-vswitchd.pid)")
	testenv.Eventually(t, func() error {
		ready, why := testenv.Get(t, h1, metrics.ReadyPath)
		if healthy, _ := testenv.Get(t, h1, metrics.HealthPath); ready != http.StatusServiceUnavailable || !strings.Contains(why, "cannot install") || healthy != http.StatusOK {
			return fmt.Errorf("without Open vSwitch: readiness %d (%s), health %d", ready, why, healthy)
		}
		return nil
	})
}
