package lab

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

func TestSwitchesWithoutAnAgentAreABridgeAndARouter(t *testing.T) {
	testenv.Need(t, Possible())
	testenv.NeedPrograms(t, "ping")
	f, _, err := topology.Parse("fabric.yaml", []byte(`version: 1
switches: [{name: tor, kind: plain}, {name: dc, kind: vxlan}]
hosts: [{name: h1}, {name: h2}]
links: [[h1:eth0, tor:p1], [h2:eth0, tor:p2], [h1:eth1, dc:p1], [dc:p2, h2:eth1]]
`))
	testenv.Check(t, err)
	name := Name("test-" + rand.Text()[:8])
	_, err = Wire(t.Context(), f, Options{Name: name, Datapath: agent.EBPF})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, Down(name)) })
	l, err := Open(name)
	testenv.Check(t, err)
	for _, step := range []struct{ in, command, want string }{
		{"h1", "ping -c1 -w30 100.64.4.2", "ttl=63"},
		{"h2", "echo heard $(cat /sys/class/net/eth0/statistics/rx_packets)", "heard 0"},
		{"h2", "ip address add 192.0.2.2/24 dev eth0", ""},
		{"h1", "ip address add 192.0.2.1/24 dev eth0 && ping -c1 -w30 192.0.2.2", "ttl=64"},
		{"tor", "bridge fdb show dynamic", "dev p2 master br0"},
	} {
		cmd, err := l.Command(t.Context(), step.in, "sh", "-c", step.command)
		testenv.Check(t, err)
		if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), step.want) {
			t.Fatalf("%s in %s says %q, want %q: %v", step.command, step.in, out, step.want, err)
		}
	}
}
