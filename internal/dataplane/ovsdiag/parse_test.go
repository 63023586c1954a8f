package ovsdiag

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// These have the form of Open vSwitch 3.1's answers.
const (
	traceText = `Flow: udp,in_port=7,vlan_tci=0x0000,dl_src=02:00:00:00:00:01,nw_src=10.0.0.1,tp_dst=9

bridge("br0")
-------------
 0. in_port=7, priority 61000, cookie 0x7f1bdd0f185a5352
    goto_table:101
101. udp, priority 9, cookie 0x5
    set_field:0x3->reg2
    resubmit(,112)
112. No match.
    drop

Final flow: udp,reg0=0x1,reg2=0x3,in_port=7
Megaflow: recirc_id=0,eth,udp,in_port=7,nw_frag=no
Datapath actions: drop
`
	portsText = `netdev@ovs-netdev: hit:0 missed:0
  br0:
    br0 65534/1: (tap)
    p1 7/2: (system)
    peer 8/none: (patch: peer=other)
  br00:
    p2 7/3: (system)
`
)

var (
	alice  = frames.Party{MAC: 0x020000000001, Addr: netip.MustParseAddr("10.0.0.1"), Port: 1000}
	bob    = frames.Party{MAC: 0x020000000002, Addr: netip.MustParseAddr("10.0.0.2"), Port: 9}
	alice6 = frames.Party{MAC: alice.MAC, Addr: netip.MustParseAddr("fd00::1"), Port: 1000}
	bob6   = frames.Party{MAC: bob.MAC, Addr: netip.MustParseAddr("fd00::2"), Port: 9}
)

func mustRead(t testing.TB, frame []byte) headers {
	h, err := readHeaders(frame)
	testenv.Check(t, err)
	return h
}

func TestParseTranslation(t *testing.T) {
	got, err := parseTranslation(traceText)
	testenv.Check(t, err)
	if got.actions != "drop" || got.dropped != 3 || len(got.flows) != 2 {
		t.Fatalf("got %+v", got)
	}
	own, foreign := got.flows[0], got.flows[1]
	if own.GetUnplanned() || !foreign.GetUnplanned() || foreign.GetTable() != flow.Table(101).String() || foreign.GetFlow() != "udp, priority 9, cookie 0x5" {
		t.Errorf("the flows are %v", got.flows)
	}
	looping, err := parseTranslation(strings.Repeat(" 0. priority 1\n", 4096) + traceText)
	if err != nil || len(looping.flows) != mostFlows {
		t.Errorf("a loop gives %d flows and %v", len(looping.flows), err)
	}
	cut, _, _ := strings.Cut(traceText, "Datapath")
	if _, err := parseTranslation(cut); err == nil {
		t.Error("an answer without actions passes for a drop")
	}
}

func TestParsePortsKeepsToOneBridge(t *testing.T) {
	want := map[uint32]bridgePort{1: {name: "br0", number: 65534}, 2: {name: "p1", number: 7}}
	if got := parsePorts(portsText, "br0"); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// Each list of actions is compared with a plan that sends the frame as it is to port 1.
func TestDifferences(t *testing.T) {
	frame := mustRead(t, frames.UDP(alice, bob, nil))
	for actions, want := range map[string]string{
		"1":                                      "",
		"1,set(eth(dst=02:00:00:00:00:09))":      "",
		"push_vlan(vid=5,pcp=0),pop_vlan,1":      "",
		"clone(set(udp(dst=7))),1":               "",
		"set(udp(dst=0x9)),1":                    "",
		"meter(3),userspace(pid=1,controller),1": "",
		"sample(sample=1%,actions(userspace(pid=1,sFlow(vid=0)))),1": "",

		"drop":                                   "it sends nothing to port 1 (x)",
		"1,1":                                    "it sends an unplanned frame to port 1 (x)",
		"clone(2),1":                             "it sends an unplanned frame to port 2 (x)",
		"set(eth(dst=02:00:00:00:00:09)),1":      "the frame to port 1 (x) has dl_dst=02:00:00:00:00:09, and not 02:00:00:00:00:02",
		"set(ipv4(src=10.0.0.1,dst=10.0.0.7)),1": "the frame to port 1 (x) has nw_dst=10.0.0.7, and not 10.0.0.2",
		"push_vlan(vid=5,pcp=0),1":               "the frame to port 1 (x) has the VIDs [0x005], and not []",

		"set(ipv4(tos=0x4/0xfc)),1": "set(ipv4(tos=0x4/0xfc))",
		"pop_vlan,1":                "pop_vlan",
		"1,push_vlan(vid=5,pcp=3)":  "push_vlan(vid=5,pcp=3)",
		"1,ct(zone=1),recirc(0x1)":  "ct(zone=1); recirc(0x1)",
	} {
		var result outcome
		result.run(actions, frame)
		var actual []departure
		for _, out := range result.outputs {
			actual = append(actual, departure{port: out.datapathPort, to: "x", headers: out.headers})
		}
		differences := compare(actual, []departure{{port: 1, to: "x", headers: frame}})
		if got := strings.Join(append(differences, result.others...), "; "); got != want {
			t.Errorf("%s: got %q, want %q", actions, got, want)
		}
	}
}

func TestReadHeaders(t *testing.T) {
	tagged := slices.Insert(frames.TCP(alice6, bob6), macsSize, 0x81, 0, 0xe1, 0x23)
	for want, frame := range map[string][]byte{
		"[] dl_type=2048 nw_proto=17 nw_src=10.0.0.1 nw_dst=10.0.0.2 udp_src=1000 udp_dst=9":       frames.UDP(alice, bob, nil),
		"[291] dl_type=34525 ipv6_src=fd00::1 ipv6_dst=fd00::2 tcp_dst=9 tcp_flags=2":              tagged,
		"[] dl_dst=ff:ff:ff:ff:ff:ff arp_op=1 arp_sha=02:00:00:00:00:01 arp_tpa=10.0.0.2":          frames.AddressRequest(alice, bob.Addr),
		"[] icmpv6_type=135 nw_ttl=255 nd_target=fd00::2 nd_sll=02:00:00:00:00:01 nd_tll= arp_op=": frames.AddressRequest(alice6, bob6.Addr),
	} {
		h := mustRead(t, frame)
		got := fmt.Sprint(h.vids)
		for _, assignment := range strings.Fields(want)[1:] {
			name, _, _ := strings.Cut(assignment, "=")
			got += " " + name + "=" + h.get(name)
		}
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	const routingHeader = 43
	for _, frame := range [][]byte{nil, tagged[:15], frames.IP(alice6, bob6, routingHeader, make([]byte, 8))} {
		if _, err := readHeaders(frame); err == nil {
			t.Errorf("%x passes", frame)
		}
	}
}

// A frame's values go into one argument of ofproto/trace, where a comma or a space would begin another field.
func FuzzReadHeaders(f *testing.F) {
	f.Add(frames.UDP(alice, bob, []byte(",in_port=1 --generate")))
	f.Add(frames.TCP(alice6, bob6))
	f.Add(frames.AddressRequest(alice, bob.Addr))
	f.Add(frames.AddressRequest(alice6, bob6.Addr))
	oneValue := regexp.MustCompile(`^[0-9a-f:.]+$`)
	f.Fuzz(func(t *testing.T, frame []byte) {
		h, _ := readHeaders(frame)
		for _, v := range h.values {
			if !oneValue.MatchString(v.text) || canonical(v.text) != v.text {
				t.Errorf("%s is %q", v.name, v.text)
			}
		}
	})
}

func FuzzAnswers(f *testing.F) {
	f.Add(traceText)
	f.Add(portsText)
	f.Add("Datapath actions: clone(push_vlan(vid=5,pcp=0),set(nd(tll=02:00:00:00:00:09)),2),set(eth(src=02:00:00:00:00:07)),pop_vlan,3")
	solicitation := frames.AddressRequest(alice6, bob6.Addr)
	f.Fuzz(func(t *testing.T, text string) {
		parsePorts(text, "br0")
		translated, _ := parseTranslation(text)
		if len(translated.flows) > mostFlows {
			t.Errorf("%d flows are listed", len(translated.flows))
		}
		if joined := strings.Join(splitList(text), ","); joined != text && joined+"," != text {
			t.Errorf("splitting leaves %q", joined)
		}
		frame := mustRead(t, solicitation)
		new(outcome).run(translated.actions, frame)
		if !slices.Equal(frame.values, mustRead(t, solicitation).values) {
			t.Errorf("the actions have changed the caller's frame to %v", frame)
		}
	})
}
