package flowdump

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

var lines = map[string]string{
	" cookie=0xa, duration=1.5s, table=2, n_packets=1, n_bytes=60, idle_timeout=9, send_flow_rem reset_counts idle_age=1, priority=5,ip,nw_src=10.0.0.0/8 actions=output:1": "cookie=0xa,table=2,idle_timeout=9,send_flow_rem,priority=5,ip,nw_src=10.0.0.0/8 actions=output:1",
	"table_id=1, duration=4s, n_packets=0, n_bytes=0, n_offload_packets=0, priority=0,actions=drop":                                                                         "table=1,priority=0 actions=drop",
	`in_port="a b,actions=(\"",packet_type=(1,0x800) actions=ct(commit,exec(set_field:1->ct_mark)),output:"p(2"`:                                                            `table=0,priority=32768,in_port="a b,actions=(\"",packet_type=(1,0x800) actions=ct(commit,exec(set_field:1->ct_mark)),output:"p(2"`,
	"Table=acl, PRIORITY=7, hard_timeout=0 Actions=learn(table=3,priority=9,eth_dst=eth_src)":                                                                               "table=acl,priority=7 actions=learn(table=3,priority=9,eth_dst=eth_src)",
}

func read(text string) ([]Flow, error) { return Read(&userfile.File{Name: "dump", Text: text}) }

func TestFlowsLoseOnlyTheirStatistics(t *testing.T) {
	for line, want := range lines {
		flows, err := read("$ ovs-ofctl dump-flows br0\nOFPST_FLOW reply (OF1.3) (xid=0x2): flags=[more]\n\n" + line)
		if err != nil || len(flows) != 1 || flows[0].String() != want || flows[0].Line != 4 {
			t.Errorf("got %v, %v; want %s on line 4", flows, err, want)
		}
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for line, want := range map[string]string{
		"priority=5,ip,nw_s":                 "has no actions=",
		"*** s2 ------":                      "is not a flow",
		"ip actions=ct(commit,zo":            "cut short",
		`in_port="p1 actions=drop`:           "cut short",
		"priority=high actions=drop":         `priority is "high"`,
		"priority=65536 actions=drop":        "above the highest",
		"cookie=0x1/-1 actions=drop":         "cookie is",
		"nw_src= actions=drop":               "is not a field",
		"ip actions=drop arp actions=NORMAL": "twice",
	} {
		if _, err := read("actions=drop\n" + line); err == nil || !strings.HasPrefix(err.Error(), "dump:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestRealDumps(t *testing.T) {
	for name, want := range map[string]int{
		"antrea-antctl": 17, "faucet-nostats-names": 26, "neutron-br-int-nxst": 110, "neutron-br-int-of13": 110,
		"neutron-br-tun-appctl": 39, "ovn-br-int-fip": 643, "sunbeam-br-ex-of15": 1, "sunbeam-error-not-a-dump": 0,
	} {
		file, err := userfile.Read(testenv.Data(t, "ovsflows/"+name+".txt"))
		testenv.Check(t, err)
		if flows, err := Read(file); len(flows) != want || errors.Is(err, ErrNotDump) != (want == 0) {
			t.Errorf("%s has %d flows, want %d: %v", name, len(flows), want, err)
		}
	}
}

func patternOf(t rapid.TB, match string) Pattern {
	t.Helper()
	flow, err := parseFlow(match + " actions=drop")
	if err != nil {
		t.Fatal(err)
	}
	return flow.Match.Pattern()
}

func TestOverlap(t *testing.T) {
	const disjoint, overlapping, equal = 0, 1, 2
	for pair, want := range map[[2]string]int{
		{"tcp", "udp"}: disjoint, {"ip", "arp"}: disjoint, {"tcp", "ip"}: overlapping, {"tcp6", "nw_proto=6,eth_type=0x86dd"}: equal,
		{"in_port=p1", "in_port=p2"}: disjoint, {"in_port=p1", "in_port=2"}: overlapping, {"in_port=p1", `in_port="p1"`}: equal,
		{"reg0=0x10/0xf0", "reg0=31"}: overlapping, {"reg0=0x10/0xf0", "reg0=32"}: disjoint,
		{"ct_state=+trk", "ct_state=+new+trk"}:                                     overlapping,
		{"nw_src=10.0.0.1/255.255.255.255", "ip_src=10.0.0.1/32"}:                  equal,
		{"nw_src=10.0.0.1/255.0.0.255", "nw_src=10.9.9.2"}:                         disjoint,
		{"dl_dst=01:00:00:00:00:00/01:00:00:00:00:00", "dl_dst=FF:ff:ff:ff:ff:ff"}: overlapping,
		{"dl_dst=01:00:00:00:00:00/01:00:00:00:00:00", "dl_dst=02:00:00:00:00:01"}: disjoint,
	} {
		a, b := patternOf(t, pair[0]), patternOf(t, pair[1])
		if a.Overlaps(b) != (want != disjoint) || (a.Key() == b.Key()) != (want == equal) {
			t.Errorf("%q: overlap is %v and equality %v", pair, a.Overlaps(b), a.Key() == b.Key())
		}
	}
}

func TestPrefixesOverlapAsInTheStandardLibrary(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
			raw := make([]byte, size)
			raw[rapid.IntRange(0, size-1).Draw(t, "place")] = rapid.Byte().Draw(t, "byte")
			address, _ := netip.AddrFromSlice(raw)
			return netip.PrefixFrom(address, 8*size-rapid.IntRange(0, 8*size).Draw(t, "free bits"))
		})
		a, b := prefixes.Draw(t, "a"), prefixes.Draw(t, "b")
		x, y := patternOf(t, fmt.Sprint("address=", a)), patternOf(t, fmt.Sprint("address=", b))
		if x.Overlaps(y) != a.Overlaps(b) || x[0].Exact() != a.IsSingleIP() {
			t.Fatalf("%v and %v were read as %v and %v", a, b, x, y)
		}
	})
}

func FuzzWrittenFlowsReadTheSame(f *testing.F) {
	for line := range lines {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, text string) {
		flows, _ := read(text)
		for _, flow := range flows {
			if pattern := flow.Match.Pattern(); !pattern.Overlaps(pattern) {
				t.Fatalf("%v does not overlap itself", flow)
			}
			again, err := read(flow.String())
			flow.Line = 1
			if err != nil || !cmp.Equal(again, []Flow{flow}) {
				t.Fatalf("%q was read as %q: %v", flow, again, err)
			}
		}
	})
}
