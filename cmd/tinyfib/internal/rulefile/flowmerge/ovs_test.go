package flowmerge

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/ovs"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// bridge is br0 of a private Open vSwitch.
type bridge struct {
	t   *testing.T
	dir string
}

func newBridge(t *testing.T) bridge {
	_, dir := testenv.OVS(t)
	_, err := ovs.Bridge{Name: "br0", RunDir: dir}.Ensure(t.Context(), true, 0)
	testenv.Need(t, err)
	return bridge{t, dir}
}

func (b bridge) run(input, command string) string {
	b.t.Helper()
	words := strings.Fields(command)
	cmd := exec.CommandContext(b.t.Context(), words[0], words[1:]...)
	cmd.Env = append(os.Environ(), ovsd.Env(b.dir)...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		b.t.Fatalf("%s: %v\n%s", command, err, out)
	}
	return string(out)
}

func (b bridge) load(flows string) {
	b.t.Helper()
	b.run("", "ovs-ofctl del-flows br0")
	b.run(flows, "ovs-ofctl -O OpenFlow15 add-flows br0 -")
}

var (
	tracedOutput = regexp.MustCompile(`output:\d+`)
	flowCount    = regexp.MustCompile(`flow_count=\d+`)
)

func (b bridge) outputs(packet string) string {
	b.t.Helper()
	return strings.Join(tracedOutput.FindAllString(b.run("", "ovs-appctl ofproto/trace br0 "+packet), -1), ",")
}

func TestOpenVSwitchForwardsAsBefore(t *testing.T) {
	b, random := newBridge(t), rand.New(rand.NewPCG(1, 1))
	flows := `priority=0 actions=output:90
priority=200,tcp,tp_dst=22 actions=output:91
priority=50,ip,in_port=1,nw_dst=10.0.0.4/31 actions=output:92
priority=100,hard_timeout=600,ip,in_port=1,nw_src=10.0.0.9,nw_dst=10.0.0.1 actions=output:93
`
	packets := []string{
		"arp,in_port=1", "tcp,in_port=1,tcp_dst=22,nw_src=10.0.0.1,nw_dst=10.0.0.2",
		"ip,in_port=1,nw_src=10.0.0.9,nw_dst=10.0.0.5", "ip,in_port=1,nw_src=10.0.0.9,nw_dst=10.0.0.1",
	}
	for _, group := range [][2]string{
		{"priority=100", "ip,in_port=1,nw_src=10.0.0.%d,nw_dst=10.0.0.%d"},
		{"cookie=0x2a", "ipv6,in_port=1,ipv6_src=fd00::%d,ipv6_dst=fd00::%d"},
		{"priority=1", "in_port=2,dl_src=02:00:00:00:00:0%d,dl_dst=02:00:00:00:00:0%d"},
	} {
		for pair := range 16 {
			packet := fmt.Sprintf(group[1], 1+pair/4, 1+pair%4)
			packets = append(packets, packet)
			flows += fmt.Sprintf("%s,%s actions=output:%d\n", group[0], packet, 10+random.IntN(3))
		}
	}
	b.load(flows)
	want := map[string]string{}
	for _, packet := range packets {
		want[packet] = b.outputs(packet)
		if want[packet] == "" {
			t.Fatalf("%s is not forwarded", packet)
		}
	}
	traced := map[string]bool{} // dumps that differ only in their statistics give the same flows
	for _, dump := range []string{"ovs-ofctl dump-flows br0", "ovs-ofctl -O OpenFlow15 --names --no-stats dump-flows br0", "ovs-appctl bridge/dump-flows br0"} {
		b.load(flows)
		result := merged(t, b.run("", dump), compress.Best)
		b.load(result.text())
		count := flowCount.FindString(b.run("", "ovs-ofctl dump-aggregate br0"))
		if result.Before != 52 || len(result.Flows) > 40 || count != fmt.Sprint("flow_count=", len(result.Flows)) {
			t.Errorf("%s: %d flows became %d, and the switch has %s", dump, result.Before, len(result.Flows), count)
		}
		if traced[result.text()] {
			continue
		}
		traced[result.text()] = true
		for packet, outputs := range want {
			if got := b.outputs(packet); got != outputs {
				t.Errorf("%s: %s gets %q, not %q, from\n%s", dump, packet, got, outputs, result.text())
			}
		}
	}
}

// The other real dumps name ports or tables, which only their own bridges have.
func TestRealDumpsLoadAgain(t *testing.T) {
	folder, b := testenv.Data(t, "ovsflows"), newBridge(t)
	for _, name := range []string{"neutron-br-int-nxst", "neutron-br-int-of13", "neutron-br-tun-appctl", "sunbeam-br-ex-of15"} {
		text, err := os.ReadFile(folder + "/" + name + ".txt")
		testenv.Check(t, err)
		result := merged(t, string(text), compress.Best)
		b.load(result.text())
		if count := flowCount.FindString(b.run("", "ovs-ofctl dump-aggregate br0")); count != fmt.Sprint("flow_count=", result.Before) {
			t.Errorf("%s has %d flows, and the switch %s", name, result.Before, count)
		}
	}
}
