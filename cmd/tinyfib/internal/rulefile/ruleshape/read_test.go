package ruleshape

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// read describes the last rule of a text as its fields with their widths.
func read(text string) (shape, warnings string, err error) {
	file := &userfile.File{Name: "f", Text: text}
	rules, err := Read(file)
	if err != nil {
		return "", "", err
	}
	var fields []string
	for f := range rules.Shapes[len(rules.Shapes)-1].All() {
		fields = append(fields, fmt.Sprint(rules.Names[f], ":", rules.Widths[f]))
	}
	return strings.Join(fields, " "), strings.Join(file.Warnings, "\n"), nil
}

func TestShapes(t *testing.T) {
	for text, want := range map[string]string{
		"actions=drop": "",
		`table=acl,in_port="a,b" actions=ct(exec(set_field:1->ct_mark)),learn(nw_src=1.2.3.4)`: "in_port:32",
		"udp6,tp_dst=0x100/0xff00 actions=":                                                    "eth_type:16 ip_proto:8 udp_dst:16",
		"tp_src=1,nw_proto=132,dl_type=0x800 actions=":                                         "eth_type:16 ip_proto:8 sctp_src:16",
		"icmp6,icmp_type=135,nd_target=::1 actions=":                                           "eth_type:16 ip_proto:8 icmpv6_type:8 ipv6_nd_target:128",
		"arp,nw_proto=1,nw_dst=10.0.0.1 actions=":                                              "eth_type:16 arp_op:16 arp_tpa:32",
		"ip,nw_src=0.0.0.0/0,nw_dst=*,reg1=0/0,reg2=0 actions=":                                "eth_type:16 reg2:32",
		"vlan_tci=0x0000 actions=":                                                             "vlan_vid:13",
		"vlan_tci=0x1005/0x1fff actions=":                                                      "vlan_vid:13",
		"vlan_tci=0x3005 actions=":                                                             "vlan_vid:13 vlan_pcp:3",
		"xxreg1=0x1/0xff00000000000000ff actions=":                                             "reg5:32 reg7:32",
		"tun_metadata2=0x1/0x1ffffffff actions=":                                               "tun_metadata2:64",
		"add NXM_NX_REG0[0..3]=5,OXM_OF_ETH_DST=02:00:00:00:00:01 action=drop":                 "eth_dst:48 reg0:32",
		"xxreg0[0..31]=5,xxreg1[127]=1 actions=":                                               "reg3:32 reg4:32",
		"priority=9 action=drop":                                                               "",
		"table_id=254, duration=1s, priority=180000,recirc_id=0,actions=drop":                  "recirc_id:32",

		"nw_dst=1.2.3.4/32, tp_src=0..65535, tp_dst=1024..65535": "ipv4_dst:32 tcp_dst:16",
		"in_port=1\nnw_proto=17, nw_src=2001:db8::/32, tp_dst=5": "ip_proto:8 udp_dst:16 ipv6_src:128",

		"@0.0.0.0/0 0.0.0.0/0 0 : 65535 0 : 65535 0x00/0x00 0x0000/0x0000": "",
		"@1.0.0.0/8 0.0.0.0/0 0 : 65535 1 : 9 0x06/0xFF 0x1000/0x1000":     "ip_proto:8 ipv4_src:32 tcp_dst:16 tcp_flags:16",
		"@::/0 2001::/16 0 : 65535 0 : 65535 0x01/0xFF 0x0800/0xff00":      "ip_proto:8 ipv6_dst:128 icmpv6_type:8",
	} {
		if got, warnings, err := read(text); got != want || warnings != "" || err != nil {
			t.Errorf("%s: got %q, %q, %v; want %q", text, got, warnings, err, want)
		}
	}
}

func TestOdditiesAreCountedAndNamed(t *testing.T) {
	for text, want := range map[string][2]string{
		"actions=\nnew_mac=02:00:00:00:00:01 actions=": {"new_mac:48", `f:2: the field "new_mac" is not known; it is counted as 48 bits`},
		"nw_src=x.x.x.x actions=":                      {"ipv4_src:32", `f:1: nw_src is "x.x.x.x"`},
		"arp_op=1,tcp_dst=2 actions=":                  {"tcp_dst:16 arp_op:16", "f:1: no packet has both tcp_dst and arp_op"},
		"*** s1 ---\n...\nin_port=1 actions=":          {"in_port:32", "f:1: this line is not a flow, so it is skipped; such lines: 2, flows: 1"},
		"1 2 3 4 17 0 9":                               {"ip_proto:8 ipv4_src:32 ipv4_dst:32 udp_src:16 udp_dst:16", "f: this is a trace"},
		"::1 ::2 3 4 47":                               {"ip_proto:8 ipv6_src:128 ipv6_dst:128", "f: this is a trace"},
	} {
		if got, warnings, err := read(text); got != want[0] || !strings.HasPrefix(warnings, want[1]) || err != nil {
			t.Errorf("%s: got %q, %q, %v; want %q", text, got, warnings, err, want)
		}
	}
}

func TestOtherFilesAreRefused(t *testing.T) {
	var shapes, unknown strings.Builder
	for n := range maxShapes + 1 {
		for bit := range 14 {
			fmt.Fprintf(&shapes, "reg%d=0/%d,", bit, n>>bit&1)
		}
		shapes.WriteString("actions=\n")
		fmt.Fprintf(&unknown, "field%d=1 actions=\n", n)
	}
	for text, want := range map[string]string{
		"":                       "not a dump of flows: the file is empty",
		"src,dst,port\na,b,1":    "not a dump of flows",
		"# actions=\nsome notes": "not a dump of flows",
		"My rules\n@1.0.0.0/8 2.0.0.0/8 0:1 0:1 6/255": "f:1: \"My rules\" is not a ClassBench rule",
		"name=value":                                    "not a dump of flows",
		"ip address 10.0.0.1":                           "not a dump of flows",
		"n_packets=0, priority=5,ip,nw":                 "not a dump of flows",
		"recirc_id(0),in_port(2), packets:1, actions:3": "the datapath's cache",
		"group_id=1,type=all,bucket=actions=output:1":   "comes from another command",
		"ip actions=drop\npriority=5,ip,nw_s":           "f:2: \"priority=5,ip,nw_s\" is not a flow",
		shapes.String():                                 "f:10001: the flows so far match more than 10000",
		unknown.String():                                "one unknown field more than the limit",
	} {
		if _, _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50s: got %v, want %q", text, err, want)
		}
	}
}

// Open vSwitch prints a match under its own names, which must give the same shape as those written.
func TestSpellingsAgreeWithOpenVSwitch(t *testing.T) {
	program, err := exec.LookPath("ovs-ofctl")
	testenv.Need(t, err)
	const mac, v4, v6 = "=02:00:00:00:00:01", "=10.0.0.1", "=2001:db8::1"
	for _, family := range []struct{ needs, value, names string }{
		{"", "=1", `conj_id tun_id tunnel_id tun_gbp_id tun_gbp_flags tun_erspan_ver tun_gtpu_flags tun_gtpu_msgtype tun_metadata0 tun_metadata63
			in_port in_port_oxm pkt_mark actset_output ct_zone ct_mark ct_label metadata reg0 reg15 xreg0 xreg7 xxreg0 xxreg3 recirc_id dp_hash
			dl_vlan vlan_vid dl_vlan_pcp vlan_pcp NXM_NX_REG3[] OXM_OF_PKT_REG1[] NXM_NX_XXREG2[] OXM_OF_TUNNEL_ID[] reg2[0..3]`},
		{"", "=0x3001", "vlan_tci eth_type dl_type"}, {"", "=+oam", "tun_flags"}, {"", "=(1,0x800)", "packet_type"},
		{"tun_erspan_ver=1", "=1", "tun_erspan_idx"}, {"tun_erspan_ver=2", "=1", "tun_erspan_dir tun_erspan_hwid"},
		{"", mac, "eth_src dl_src eth_dst dl_dst"}, {"", v4, "tun_src tun_dst"}, {"", v6, "tun_ipv6_src tun_ipv6_dst"},
		{"ip4", v4, "ip_src nw_src ip_dst nw_dst"}, {"ip6", v6, "ipv6_src ipv6_dst"}, {"ipv6", "=1", "ipv6_label OXM_OF_IPV6_FLABEL[]"},
		{"ip", "=4", "nw_proto ip_proto nw_ttl nw_tos ip_dscp"}, {"ip", "=1", "nw_ecn ip_ecn"}, {"ip", "=later", "ip_frag nw_frag"},
		{"ip,ct_state=+trk+est", v4, "ct_nw_src ct_nw_dst"}, {"ipv6,ct_state=+trk+est", v6, "ct_ipv6_src ct_ipv6_dst"},
		{"tcp,ct_state=+trk+est,ct_nw_proto=6", "=1", "ct_tp_src ct_tp_dst"},
		{"mpls", "=1", "mpls_label mpls_tc mpls_bos mpls_ttl"},
		{"rarp", "=1", "arp_op nw_proto"}, {"arp", v4, "arp_spa arp_tpa nw_src nw_dst"}, {"arp", mac, "arp_sha arp_tha"},
		{"dl_type=0x894f,nsh_mdtype=1", "=1", "nsh_flags nsh_ttl nsh_np nsh_spi nsp nsh_si nsi nsh_c1 nshc1 nsh_c4 nshc4 NXOXM_NSH_C2[]"},
		{"tcp", "=1", "tcp_src tp_src tcp_dst tp_dst tcp_flags"}, {"udp6", "=1", "udp_src udp_dst tp_dst tcp_src"}, {"sctp", "=1", "sctp_src sctp_dst"},
		{"icmp", "=1", "icmp_type icmp_code tp_src tp_dst"}, {"icmp6", "=1", "icmpv6_type icmpv6_code icmp_type"},
		{"icmp6,icmp_type=135", v6, "nd_target"}, {"icmp6,icmp_type=135", mac, "nd_sll"}, {"icmp6,icmp_type=136", mac, "nd_tll"},
		{"icmp6,icmp_type=136", "=1", "nd_reserved nd_options_type"},
	} {
		for name := range strings.FieldsSeq(family.names) {
			written := family.needs + "," + name + family.value + " actions=drop"
			out, err := exec.CommandContext(t.Context(), program, "-O", "OpenFlow15", "parse-flow", written).Output()
			_, printed, ok := strings.Cut(string(out), ": ADD ")
			if err != nil || !ok {
				t.Errorf("ovs-ofctl on %s: %s, %v", written, out, err)
				continue
			}
			got, warnings, err := read(written)
			want, moreWarnings, otherErr := read(printed)
			err = errors.Join(err, otherErr)
			if got != want || got == "" || warnings+moreWarnings != "" || err != nil {
				t.Errorf("%s is %q, but %s is %q: %s %v", written, got, printed, want, warnings+moreWarnings, err)
			}
		}
	}
}

func TestPublicFilesHaveARuleForEachLine(t *testing.T) {
	testenv.Slow(t)
	for _, folder := range []string{"ovsflows", "classbench"} {
		paths, err := filepath.Glob(filepath.Join(testenv.Data(t, folder), "*"))
		testenv.Check(t, err)
		for _, path := range paths {
			file, err := userfile.Read(path)
			testenv.Check(t, err)
			want := strings.Count(file.Text, "\n")
			if folder == "ovsflows" {
				want = strings.Count(file.Text, "actions=")
			}
			rules, err := Read(file)
			if want == 0 && errors.Is(err, flowdump.ErrNotDump) {
				continue
			}
			testenv.Check(t, err)
			if len(rules.Shapes) != want || len(file.Warnings) > 0 && rules.Format != Trace {
				t.Errorf("%s: %d rules, want %d; %q", path, len(rules.Shapes), want, file.Warnings)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{"tcp,xreg1=1/3,a=1..2 actions=", "@::/0 ::/1 0:1 0:1 6/255", "1 2 3 4 5", "nw_src=::1/3, eth"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if rules, err := Read(&userfile.File{Text: text}); err == nil && rules.BitsFloor() > rules.BitsBefore() {
			t.Fatalf("the floor of %d bits is above %d", rules.BitsFloor(), rules.BitsBefore())
		}
	})
}
