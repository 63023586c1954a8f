package openflow

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// bridge is a real Open vSwitch that speaks only OpenFlow 1.3. The far ends of its ports p1 and p2 are in far.
type bridge struct {
	t       *testing.T
	ns, far nspace.Name
	dir     string
	heard   chan string
}

const listening = "tcp:127.0.0.1:6653"

func newBridge(t *testing.T) bridge {
	b := bridge{t: t, far: testenv.Namespace(t), heard: make(chan string, 100)}
	b.ns, b.dir = testenv.OVS(t)
	testenv.Veth(t, b.ns, b.far, "p1")
	testenv.Veth(t, b.ns, b.far, "p2")
	b.sh(`ip link set lo up && ovs-vsctl add-br br -- set bridge br datapath_type=netdev fail_mode=secure protocols=OpenFlow13 \
		other_config:datapath-id=00000000000000ab other_config:disable-in-band=true -- set-controller br ptcp:6653:127.0.0.1 \
		-- add-port br p1 -- set interface p1 ofport_request=1 -- add-port br p2 -- set interface p2 ofport_request=2`)
	return b
}

func (b bridge) sh(script string) string {
	b.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = b.dir
	cmd.Env = append(os.Environ(), ovsd.Env(b.dir)...)
	var out []byte
	if err := b.ns.Do(func() (err error) {
		out, err = cmd.CombinedOutput()
		return err
	}); err != nil {
		b.t.Fatalf("%s: %v: %s", script, err, out)
	}
	return string(out)
}

func (b bridge) try(text string, options Options) (s *Switch, err error) {
	target, err := ParseTarget(text, Credentials{})
	testenv.Check(b.t, err)
	var conn net.Conn
	testenv.Eventually(b.t, func() error {
		return b.ns.Do(func() (err error) {
			conn, err = target.Connect(b.t.Context())
			return err
		})
	})
	options.PortsChanged, options.Receive = func() {}, func(port fabric.Port, frame []byte) { b.heard <- fmt.Sprintf("%d %x", port, frame) }
	s, err = Open(b.t.Context(), conn, options)
	if err == nil {
		b.t.Cleanup(s.Close)
	}
	return s, err
}

func (b bridge) connect(options Options) *Switch {
	b.t.Helper()
	s, err := b.try(listening, options)
	testenv.Check(b.t, err)
	return s
}

func (b bridge) flows() []string {
	lines := strings.Split(strings.TrimSpace(b.sh("ovs-ofctl -O OpenFlow13 --no-stats dump-flows br | sed 's/^ *//; s/reset_counts //'")), "\n")
	slices.Sort(lines)
	return lines
}

// holds compares the flows with what Open vSwitch's own parser makes of the rules' text.
func (b bridge) holds(rules []flow.Rule, others ...string) {
	b.t.Helper()
	lines := slices.Clone(others)
	for _, rule := range rules {
		lines = append(lines, rule.String())
	}
	testenv.Check(b.t, os.WriteFile(b.dir+"/want", []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	b.sh(`ovs-ofctl -O OpenFlow13 --no-stats dump-flows br | sed 's/cookie=0x7f1b0*,//; s/reset_counts//' > got; ovs-ofctl -O OpenFlow13 diff-flows want got`)
}

func (b bridge) limit(size int) {
	b.sh(fmt.Sprint("ovs-vsctl -- --id=@t create Flow_Table overflow_policy=refuse flow_limit=", size, " -- set bridge br flow_tables:0=@t"))
}

const (
	probeFlow   = "priority=65000,dl_dst=01:80:c2:00:00:0e,dl_type=0x88cc,actions=CONTROLLER:65535"
	foreignFlow = "cookie=0x42,priority=7,tcp,tp_dst=22,actions=output:2"
)

func exactRules(first, count uint64) (rules []flow.Rule) {
	for i := range count {
		rules = append(rules, pairRule(100, first+i, 1<<48-1, 1, 1<<48-1, 2))
	}
	return rules
}

func install(t *testing.T, s *Switch, rules []flow.Rule, size int) Outcome {
	t.Helper()
	outcome, err := s.Install(compile(t, rules...), size)
	testenv.Check(t, err)
	return outcome
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %q", err, text)
	}
}

func eachWay(t *testing.T, test func(*testing.T, bridge, *Switch)) {
	for name, bundles := range map[string]bool{"bundles": true, "in order": false} {
		t.Run(name, func(t *testing.T) {
			b := newBridge(t)
			b.sh("ovs-ofctl -O OpenFlow13 add-flow br " + foreignFlow)
			s := b.connect(Options{NoBundles: !bundles})
			if s.bundles != bundles {
				t.Fatalf("connected to %s", s)
			}
			test(t, b, s)
		})
	}
}

func TestInstallAndRepair(t *testing.T) {
	eachWay(t, func(t *testing.T, b bridge, s *Switch) {
		rules := []flow.Rule{
			{Priority: 1, Actions: []flow.Action{flow.Output(1)}},
			pairRule(2, 0x0200, 0xff00, 0x10, 0xf0, 2),
			{Priority: 3, Match: flow.All(flow.Is(flow.InPort, 1), flow.Is(flow.Tag, 0)), Actions: []flow.Action{flow.PushVID(5), flow.Return(), flow.PopVID(), flow.Output(2)}},
			{Priority: 4, Match: flow.All(flow.Tagged(2, 3)), Actions: []flow.Action{flow.PopVID(), flow.SetEthSrc(6), flow.SetEthDst(8), flow.Output(1)}},
			{Priority: 5, Match: flow.All(flow.Tagged(9, 0xfff), flow.Is(flow.EthType, flow.TypeARP)), Actions: []flow.Action{flow.Drop(flow.TaggedFrame)}},
		}
		// So many need a reply in several parts.
		rules = append(rules, exactRules(0, 1500)...)
		install(t, s, rules, 0)
		b.holds(rules, probeFlow, foreignFlow)

		table, err := Compile(rules)
		testenv.Check(t, err)
		expectDamage := func(want map[inspect.State]int) {
			t.Helper()
			damage, err := s.Refresh(table)
			got := map[inspect.State]int{}
			for _, entry := range damage {
				got[entry.State]++
			}
			if err != nil || !maps.Equal(got, want) {
				t.Errorf("want %v, got %+v (%v)", want, damage, err)
			}
		}
		expectDamage(nil)
		// The ids of two requests tell how many messages went between them.
		nextID := func() uint32 {
			replies, err := s.session.Exchange(ofp.Message{Type: ofp.GetConfigRequest})
			testenv.Check(t, err)
			return replies[0].XID
		}
		const requestAndBarrier = 2
		before := nextID()
		install(t, s, rules, 0)
		if sent := nextID() - before - requestAndBarrier; sent != 0 {
			t.Errorf("an intact table takes %d messages", sent)
		}

		b.sh(`ovs-ofctl -O OpenFlow13 --strict del-flows br priority=1
			ovs-ofctl -O OpenFlow13 mod-flows br dl_src=00:00:00:00:00:07,actions=drop
			ovs-ofctl -O OpenFlow13 add-flow br cookie=0x7f1b00000000abcd,priority=9,udp,actions=drop
			ovs-ofctl -O OpenFlow13 add-flow br cookie=0x7f1b00000000abce,priority=100,dl_src=00:00:00:00:00:08,dl_dst=00:00:00:00:00:01,actions=drop`)
		expectDamage(map[inspect.State]int{inspect.Missing: 1, inspect.Altered: 2, inspect.Extra: 1})
		install(t, s, rules, 0)
		b.holds(rules, probeFlow, foreignFlow)

		rules = append(exactRules(1000, 600), flow.Rule{Priority: 1, Actions: []flow.Action{flow.Output(2)}})
		install(t, b.connect(s.options), rules, 0)
		b.holds(rules, probeFlow, foreignFlow)
	})
}

func TestFullTable(t *testing.T) {
	eachWay(t, func(t *testing.T, b bridge, s *Switch) {
		b.limit(9)
		// With 0 and 100, the agent is not told the truth.
		for i, size := range []int{9, 0, 100} {
			first := uint64(100 * i)
			if outcome := install(t, s, exactRules(first, 7), size); !outcome.Listening {
				t.Errorf("size %d: %+v", size, outcome)
			}
			b.holds(exactRules(first, 7), probeFlow, foreignFlow)
			if outcome := install(t, s, exactRules(first+10, 8), size); outcome != (Outcome{}) {
				t.Errorf("size %d: %+v", size, outcome)
			}
			b.holds(exactRules(first+10, 8), foreignFlow)
			install(t, s, exactRules(first+20, 3), size)
			_, err := s.Install(compile(t, exactRules(first+30, 9)...), size)
			wantError(t, err, map[bool]string{true: "other owners have 1 flows in a table of 9", false: "its table is full"}[size == 9])
			b.holds(exactRules(first+20, 3), probeFlow, foreignFlow)
		}
	})
}

func TestRefusedChangeLeavesTheOldFlows(t *testing.T) {
	eachWay(t, func(t *testing.T, b bridge, s *Switch) {
		b.sh("ovs-ofctl -O OpenFlow13 add-flow br priority=8,actions=drop")
		install(t, s, exactRules(0, 3), 0)
		before := b.flows()
		_, err := s.Install(compile(t, append(exactRules(2, 3), pairRule(8, 0, 0, 0, 0, 1))...), 0)
		wantError(t, err, "another owner has a flow with priority 8")

		table := compile(t, exactRules(2, 3)...)
		table.entries[slot{priority: 1}] = actions(ofp.Output(0xfff0_0000))
		_, err = s.Install(table, 0)
		wantError(t, err, "cannot output to that port")
		if diff := cmp.Diff(before, b.flows()); diff != "" {
			t.Error(diff)
		}
		install(t, s, exactRules(2, 3), 0)
		b.holds(exactRules(2, 3), probeFlow, foreignFlow, "priority=8,actions=drop")
	})
}

func TestFramesCountersAndPorts(t *testing.T) {
	b := newBridge(t)
	s := b.connect(Options{DatapathID: 0xab})
	rules := append(exactRules(2, 1), flow.Rule{Priority: 1, Actions: []flow.Action{flow.Drop(flow.PortDown)}})
	install(t, s, rules, 0)
	one, two := testenv.NewTap(t, b.far, "p1"), testenv.NewTap(t, b.far, "p2")
	lldp := frames.Plain(2, linkwatch.Destination)
	wire.PutUint16(lldp[12:], linkwatch.EtherType)
	for _, frame := range [][]byte{frames.Plain(2, 1), frames.Plain(2, 1), frames.Plain(4, 1), lldp} {
		one.Send(frame)
	}
	s.Send(2, lldp)
	var arrived [][]byte
	testenv.Eventually(t, func() error {
		arrived = append(arrived, two.Take()...)
		counters, err := s.Counters(compile(t, rules...))
		testenv.Check(t, err)
		received, err := s.Received()
		testenv.Check(t, err)
		if len(arrived) != 3 || len(b.heard) != 1 || !cmp.Equal(counters, Counters{2, map[flow.Reason]uint64{flow.PortDown: 1}}) ||
			received[1] != uint64(4*len(lldp)) || received[2] != 0 {
			return fmt.Errorf("arrived %x, heard %d, counted %+v, received %v", arrived, len(b.heard), counters, received)
		}
		return nil
	})
	if got, want := <-b.heard, fmt.Sprintf("1 %x", lldp); got != want {
		t.Errorf("heard %s, want %s", got, want)
	}

	await := func(what string, check func(map[fabric.Port]Port) bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if !check(s.Ports()) {
				return fmt.Errorf("want %s: %+v", what, s.Ports())
			}
			return nil
		})
	}
	await("two ports up", func(p map[fabric.Port]Port) bool { return len(p) == 2 && p[1].Up() && p[2].Up() })
	testenv.Check(t, s.SetAsleep(1, true))
	if later := b.connect(Options{}).Ports(); !later[1].Asleep() || later[2].Asleep() || !strings.Contains(b.sh("ip link show p1"), "state DOWN") {
		t.Errorf("a later agent sees %+v", later)
	}
	testenv.Check(t, s.SetAsleep(1, false))
	await("1 awake", func(p map[fabric.Port]Port) bool { return p[1].Up() && p[1].config == 0 })
	testenv.Check(t, b.far.Do(func() error { return netlink.LinkSetDown(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "p2"}}) }))
	await("no carrier on 2", func(p map[fabric.Port]Port) bool { return !p[2].Up() && !p[2].Disabled() })
	b.sh("ovs-vsctl del-port p2")
	await("one port", func(p map[fabric.Port]Port) bool { return len(p) == 1 })

	_, err := b.try(listening, Options{DatapathID: 0xac})
	wantError(t, err, "datapath id 00000000000000ab, not 00000000000000ac")
	b.sh("ovs-vsctl set bridge br protocols=OpenFlow10,OpenFlow14")
	_, err = b.try(listening, Options{})
	wantError(t, err, "does not offer OpenFlow 1.3")
}

// plainSwitch answers as a switch with no ports and no extensions, and passes on the replies to its own echo.
func plainSwitch(conn net.Conn, echoed chan<- ofp.Message) {
	defer conn.Close()
	for {
		m, _, err := ofp.Read(conn)
		if err != nil {
			return
		}
		reply := ofp.Message{Type: m.Type + 1, XID: m.XID, Body: make([]byte, 24)}
		switch m.Type {
		case ofp.Hello:
			_, _ = conn.Write(ofp.Message{Type: ofp.Hello}.Append(nil, ofp.Version13))
			reply = ofp.Message{Type: ofp.EchoRequest, XID: 77, Body: []byte("there?")}
		case ofp.Experimenter:
			reply.Type, reply.Body = ofp.Error, []byte{0, 1, 0, 3}
		case ofp.MultipartRequest:
			reply.Body = m.Body[:ofp.MultipartHeader]
		case ofp.EchoReply:
			echoed <- m
			continue
		case ofp.SetConfig:
			continue
		}
		_, _ = conn.Write(reply.Append(nil, ofp.Version13))
	}
}

func serve(t *testing.T, peer func(net.Conn)) (*Switch, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer listener.Close()
	conn, err := net.Dial("tcp", listener.Addr().String())
	testenv.Check(t, err)
	far, err := listener.Accept()
	testenv.Check(t, err)
	go peer(far)
	return Open(t.Context(), conn, Options{PortsChanged: func() {}})
}

func TestSwitchWithoutExtensions(t *testing.T) {
	echoed := make(chan ofp.Message, 1)
	s, err := serve(t, func(conn net.Conn) { plainSwitch(conn, echoed) })
	testenv.Check(t, err)
	defer s.Close()
	if echo := <-echoed; s.bundles || echo.XID != 77 || string(echo.Body) != "there?" {
		t.Errorf("connected to %s, which gets the echo %+v", s, echo)
	}
}

func TestPeerThatIsNoSwitch(t *testing.T) {
	for says, want := range map[string]string{
		"\x04\x09\x00\x08....": "does not speak OpenFlow", "\x01\x00\x00\x08....": "does not offer OpenFlow 1.3",
		"\x04\x00\x00\x02....": "malformed", "SSH-2.0-OpenSSH\r\n": "check tcp against ssl",
	} {
		_, err := serve(t, func(conn net.Conn) {
			defer conn.Close()
			_, _, _ = ofp.Read(conn)
			_, _ = io.WriteString(conn, says)
		})
		wantError(t, err, want)
	}
}

func TestCompileSaysWhatPlainOpenFlowLacks(t *testing.T) {
	out := []flow.Action{flow.Output(1)}
	for want, rule := range map[string]flow.Rule{
		"shifts a VID":          {Match: flow.All(flow.Tagged(1, 3)), Actions: []flow.Action{flow.ShiftVID(2), flow.Output(1)}},
		"serves an endpoint":    {Actions: []flow.Action{flow.Goto(flow.TableAdmit)}},
		"put the endpoint":      {Table: flow.TableFlood, Actions: out},
		"Ethernet header":       {Match: flow.All(flow.Is(flow.EthType, flow.TypeIPv4), flow.Is(flow.IPProto, 6)), Actions: out},
		"more than an OpenFlow": {Actions: slices.Repeat(out, 5000)},
	} {
		_, err := Compile(append(exactRules(0, 1), rule))
		wantError(t, err, want)
	}
}

func FuzzDecode(f *testing.F) {
	stats := slices.Concat(make([]byte, 24), wire.AppendUint64(nil, ofp.Mark), make([]byte, 16), probeSlot.encode(), ofp.Apply(ofp.Output(1)))
	wire.PutUint16(stats, uint16(len(stats)))
	f.Add(stats)
	f.Add(slices.Concat(make([]byte, 16), probeSlot.encode(), make([]byte, 62)))
	f.Fuzz(func(t *testing.T, body []byte) {
		s := &Switch{ports: map[fabric.Port]Port{}, listed: map[fabric.Port]Port{}, options: Options{Receive: func(fabric.Port, []byte) {}, PortsChanged: func() {}}}
		flows, err := ofp.ReadFlows(body)
		for _, err := range []error{err, s.packetIn(body), s.learnPorts(ofp.Message{Type: ofp.PortStatus, Body: body})} {
			if err != nil && !errors.Is(err, ofp.ErrMalformed) {
				t.Error(err)
			}
		}
		for _, f := range flows {
			describe(f.Cookie, f.Priority, f.Match, decodeInstructions(f.Instructions))
		}
		for at := range newHoldings(flows).own {
			if again, whole := decodeMatch(at.encode()); !whole || again != at.match {
				t.Errorf("%+v is read back as %+v", at.match, again)
			}
		}
	})
}
