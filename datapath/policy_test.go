package datapath

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
	"github.com/tinyfib/tinyfib/internal/testutil/testpolicy"
	"github.com/tinyfib/tinyfib/topology"
)

// policed returns the rules of a node that sends to port 2 what the nth policy allows from port 10+n.
func policed(t *testing.T, policies ...*fabric.Policy) (rules []flow.Rule, ports []flow.Port) {
	f, _, err := topology.Load(fmt.Sprintf("leafspine:spines=1,leaves=1,hosts=%d", len(policies)))
	testenv.Check(t, err)
	f.Networks, ports = nil, []flow.Port{{Number: 2, Interface: "out"}}
	rules = []flow.Rule{{Actions: []flow.Action{flow.Goto(flow.TableAdmit)}}, {Table: flow.TableRoute, Actions: []flow.Action{flow.Output(2)}}}
	for n, policy := range policies {
		f.Networks, f.Endpoints[n].Network = append(f.Networks, fabric.Network{Name: fmt.Sprint(n), Policy: policy}), fabric.NetworkID(n)
		ports = append(ports, flow.Port{Number: fabric.Port(10 + n), Interface: fmt.Sprint("in", n)})
		rules = append(rules, flow.Rule{
			Table: flow.TableAdmit, Match: flow.All(flow.Is(flow.InPort, 10+n)), Actions: []flow.Action{flow.SetNetwork(uint32(n + 1)), flow.Goto(flow.TablePolicy)},
		})
	}
	p, err := plan.Compile(t.Context(), f, plan.Options{})
	testenv.Check(t, err)
	for _, endpoint := range f.Endpoints {
		rules = append(rules, slices.DeleteFunc(p.Pipeline(endpoint.Node, nil).Rules, func(r flow.Rule) bool { return r.Table != flow.TablePolicy })...)
	}
	return rules, ports
}

// judge fails unless the program decides each frame as the interpreter does, by the same rule. It returns
// how many it left to Open vSwitch.
func (b *bench) judge(rules []flow.Rule, all []testframes.Frame) (missed int) {
	b.t.Helper()
	b.load(rules)
	interpreter, want := flow.NewInterpreter(rules), b.fast.policy.tallies.read()
	testenv.Check(b.t, b.ns.Do(func() error {
		for _, frame := range all {
			result := interpreter.Run(frame.Port, frame.Bytes)
			switch miss, err := b.compare(frame, result); {
			case err != nil:
				return err
			case miss:
				missed++
			case result.Matched[2].Counter != 0:
				want[result.Matched[2].Counter]++
			}
		}
		return nil
	}))
	if got, err := b.fast.Counters(); err != nil || !maps.Equal(got.Matched, want) {
		b.t.Fatalf("the rules' counts differ from the interpreter's, or cannot be read: %v", err)
	}
	return missed
}

func TestClassifierAgreesWithInterpreter(t *testing.T) {
	testenv.Slow(t)
	d := testpolicy.Dice{Rand: rand.New(rand.NewPCG(1, 2))}
	// A rule that tests little would end most searches early.
	narrow := func(limit int) *fabric.Policy {
		policy := d.Policy(limit)
		policy.Rules = slices.DeleteFunc(policy.Rules, func(r fabric.PolicyRule) bool { return len(r.Protocols) == 0 && d.IntN(limit) > 5 })
		return policy
	}
	for _, hook := range []Hook{TCX, XDP} {
		var policies []*fabric.Policy
		for _, limit := range slices.Repeat([]int{1, 6, 14, 60, 400}, 8) {
			policies = append(policies, narrow(limit))
		}
		rules, ports := policed(t, policies...)
		var all []testframes.Frame
		fragments := 0
		for i := range 40_000 {
			p := d.Packet()
			frame := testframes.Frame{Port: ports[1+i%len(policies)].Number, Bytes: p.Frame()}
			if d.IntN(50) == 0 {
				frame.Bytes = frames.Plain(0, 0)
			} else if p.First || p.Later {
				fragments++
			}
			all = append(all, frame)
		}
		if missed := newBench(t, hook, ports).judge(rules, all); missed != fragments {
			t.Errorf("%d frames went to Open vSwitch, and %d are fragments", missed, fragments)
		}
	}
}

func TestClassifierFindsTheFirstMatchOfALinearScan(t *testing.T) {
	testenv.Slow(t)
	for _, set := range []string{"acl1_1k", "fw1_1k", "acl1_10k", "fw1_10k", "ipc1_10k", "synthetic", "synthetic6"} {
		t.Run(set, func(t *testing.T) {
			filters, headers := classBench(t, set)
			policy, err := classbench.Policy(filters, 1)
			testenv.Check(t, err)
			rules, ports := policed(t, policy)
			b := newBench(t, TCX, ports)
			b.load(rules)
			first, want := rules[len(rules)-1].Counter-uint64(len(policy.Rules)), map[uint64]uint64{}
			testenv.Check(t, b.ns.Do(func() error {
				for _, header := range headers {
					frame, index := header.Frame(2, 4), header.FirstMatch(policy)
					result := flow.Result{Dropped: flow.Denied}
					if index < len(policy.Rules) && policy.Rules[index].Verdict == fabric.Allow {
						result = flow.Result{Sent: []flow.Sent{{Port: 2, Frame: frame}}, Matched: []*flow.Rule{{}}}
					}
					if missed, err := b.compare(testframes.Frame{Port: 10, Bytes: frame}, result); err != nil || missed {
						return fmt.Errorf("%+v, for rule %d: missed is %t: %w", header, index+1, missed, err)
					}
					want[first+uint64(index)]++
				}
				return nil
			}))
			if got, _ := b.fast.Counters(); !maps.Equal(got.Matched, want) || len(want) < 500 {
				t.Errorf("%d rules decided, and %d should have, each as often", len(got.Matched), len(want))
			}
		})
	}
}

// classBench returns a set with its trace, or with headers from within its rules.
func classBench(t *testing.T, set string) (filters []classbench.Rule, headers []classbench.Header) {
	read := func(name string) *userfile.File {
		file, err := userfile.Read(testenv.Data(t, filepath.Join("classbench", name)))
		testenv.Check(t, err)
		return file
	}
	var err error
	switch set {
	case "synthetic":
		filters = classbench.Synthetic(3000, 1)
	case "synthetic6":
		// The lengths lie on both sides of the middle of an address.
		filters = classbench.Synthetic(3000, 2)
		for i := range filters {
			for _, prefix := range []*netip.Prefix{&filters[i].Src, &filters[i].Dst} {
				a := prefix.Addr().As4()
				*prefix = netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 6: a[0], a[1], a[2], a[3]}), 48+prefix.Bits())
			}
		}
	default:
		filters, err = classbench.ReadRules(read(set))
		testenv.Check(t, err)
	}
	if len(filters) > 1000 {
		return filters, classbench.Headers(filters, 4000, 1)
	}
	headers, err = classbench.ReadTrace(read(set + "_trace"))
	testenv.Check(t, err)
	return filters, headers
}

func TestRulesThatNoCutTellsApartAreSearchedInOrder(t *testing.T) {
	policy := &fabric.Policy{}
	for i := range uint16(6000) {
		ports := []fabric.PortRange{{First: 32767 - i, Last: 32768}}
		policy.Rules = append(policy.Rules, fabric.PolicyRule{Verdict: fabric.Verdict(i % 2), Protocols: []fabric.Protocol{fabric.UDP}, DstPorts: ports})
	}
	rules, ports := policed(t, policy)
	b := newBench(t, TCX, ports)
	toRule := func(index uint16) []testframes.Frame {
		party := frames.Party{Addr: netip.MustParseAddr("10.0.0.1"), Port: 32767 - index}
		return []testframes.Frame{{Port: 10, Bytes: frames.UDP(party, party, nil)}}
	}
	if near, far := b.judge(rules, slices.Concat(toRule(0), toRule(17), toRule(4000))), b.judge(rules, toRule(5000)); near != 0 || far != 1 {
		t.Errorf("Open vSwitch got %d of the frames for early rules, and %d for a late one", near, far)
	}
}

// No planner sends such rules, but the classifier must not depend on that.
func TestRulesThatEntriesCannotHoldGoToOVS(t *testing.T) {
	rules, ports := policed(t, &fabric.Policy{Default: fabric.Allow})
	udp := flow.All(flow.Is(flow.EthType, flow.TypeIPv4), flow.Is(flow.IPProto, flow.ProtoUDP))
	for i, cond := range []flow.Cond{flow.Masked(flow.DstPort, 1, 0xfff5), flow.Masked(flow.IPSrc, 1, 0xfffffffd), flow.Is(flow.EthSrc, 6)} {
		match := udp.With(flow.Is(flow.SrcPort, i), cond)
		rules = append(rules, flow.Rule{Table: flow.TablePolicy, Priority: uint16(9 - i), Match: match, Actions: []flow.Action{flow.Drop(flow.Denied)}})
	}
	var all []testframes.Frame
	for i := range 4 * 16 {
		from := frames.Party{MAC: fabric.MAC(i / 4), Addr: netip.AddrFrom4([4]byte{3: byte(i / 4)}), Port: uint16(i % 4)}
		all = append(all, testframes.Frame{Port: 10, Bytes: frames.UDP(from, frames.Party{Addr: from.Addr, Port: uint16(i / 4)}, nil)})
	}
	if missed := newBench(t, TCX, ports).judge(rules, all); missed == 0 || missed > 3*16 {
		t.Errorf("%d frames went to Open vSwitch", missed)
	}
}

func TestCountsLastAsLongAsTheirPolicy(t *testing.T) {
	allow, deny := &fabric.Policy{Default: fabric.Allow}, &fabric.Policy{}
	rules, ports := policed(t, allow, allow)
	b := newBench(t, TCX, ports)
	expect := func(rules []flow.Rule, want ...uint64) {
		t.Helper()
		b.judge(rules, []testframes.Frame{{Port: 10, Bytes: frames.Plain(2, 4)}, {Port: 11, Bytes: frames.Plain(2, 4)}})
		if counters, _ := b.fast.Counters(); !slices.Equal(slices.Sorted(maps.Values(counters.Matched)), want) {
			t.Fatalf("counted %v, want %v", counters.Matched, want)
		}
	}
	expect(rules, 1, 1)
	expect(append(rules, flow.Rule{Table: flow.TableDeliver, Actions: []flow.Action{flow.Output(2)}}), 2, 2)
	changed, _ := policed(t, allow, deny)
	expect(changed, 1, 3)
	testenv.Check(t, b.fast.Close())
	restarted, err := Open(filepath.Dir(b.fast.pins))
	testenv.Check(t, err)
	b.fast, restarted.record = restarted, true
	expect(changed, 2, 4)
	expect(rules, 1, 5)
}
