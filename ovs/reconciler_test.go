package ovs

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func route(peer int, port fabric.Port) flow.Rule {
	return flow.Rule{
		Table: flow.TableRoute, Priority: 300, Match: flow.All(flow.Is(flow.Network, 1), flow.Is(flow.EthDst, peer)),
		Actions: []flow.Action{flow.SetEthDst(fabric.MAC(peer << 8)), flow.Output(port)},
	}
}

func routes(peers int) (rules []flow.Rule) {
	for peer := range peers {
		rules = append(rules, route(peer, 1))
	}
	return rules
}

func TestFlowCacheAgreesWithStartingAfresh(t *testing.T) {
	// Ranges that overlap share some of their flows.
	anyRule := rapid.Custom(func(t *rapid.T) flow.Rule {
		n := rapid.IntRange(0, 11).Draw(t, "rule")
		if n < 8 {
			return route(n/2, fabric.Port(1+n%2))
		}
		return flow.Rule{Table: flow.TablePolicy, Actions: []flow.Action{flow.Drop(flow.Denied)}, Match: flow.All(
			flow.Is(flow.EthType, flow.TypeIPv4), flow.Is(flow.IPProto, flow.ProtoTCP), flow.Between(flow.DstPort, fabric.PortRange{First: 1, Last: uint16(n)}))}
	})
	testenv.Property(t, func(t *rapid.T) {
		l, bridge := newFlowCache(), map[uint64]bool{}
		for _, rules := range rapid.SliceOf(rapid.SliceOf(anyRule)).Draw(t, "lists") {
			gone, come := l.update(rules)
			for _, cookie := range gone {
				delete(bridge, cookie)
			}
			for _, cookie := range come {
				if bridge[cookie] {
					t.Fatalf("%s is sent again", l.rules[cookie])
				}
				bridge[cookie] = true
			}
			want := newFlowSet(rules)
			if cookies := slices.Sorted(maps.Keys(want.rules)); !slices.Equal(slices.Sorted(maps.Keys(bridge)), cookies) ||
				!slices.Equal(slices.Sorted(maps.Keys(l.rules)), cookies) || l.fragments != want.fragments {
				t.Fatalf("the bridge has %v, want %v", bridge, cookies)
			}
		}
	})
}

func TestASmallChangePrintsNoOtherRule(t *testing.T) {
	rules, l := routes(10_000), newFlowCache()
	l.update(rules)
	port := fabric.Port(1)
	if allocations := testing.AllocsPerRun(5, func() {
		port++
		rules = append(rules[1:], route(int(port)<<20, 1))
		rules[5000] = route(1<<19, port)
		l.update(rules)
	}); allocations > 200 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestReconcilerNoticesOthersButNotItself(t *testing.T) {
	b, ns := newBridge(t)
	k, ctx := b.Keep(t.Context()), t.Context()
	// So many that the monitor would pause if it spelt them out.
	testenv.Check(t, k.Install(ctx, nil, routes(5000)))
	rules := routes(3)
	testenv.Check(t, k.Change(ctx, rules))
	tool(t, b, "ovs-ofctl add-flow br0 table=7,actions=drop")
	// The answer comes behind all that the monitor has to say.
	_, err := k.Found(ctx)
	testenv.Check(t, err)
	if lost, doubt := k.watch.take(); lost || doubt {
		t.Fatal("takes its own changes, or a flow in another table, for damage")
	}
	dump := func() []string {
		return slices.Sorted(strings.Lines(tool(t, b, "ovs-ofctl --no-stats dump-flows br0 table=104")))
	}
	whole := dump()
	expectRepair := func(damage string, want inspect.State) {
		t.Helper()
		testenv.Eventually(t, func() error {
			select {
			case <-k.Drift():
				if !k.Holds(ctx, nil, false) {
					return k.Install(ctx, nil, rules)
				}
			default:
			}
			return errors.New("unnoticed: " + damage)
		})
		if !slices.Equal(dump(), whole) || !k.Alive() {
			t.Fatalf("after %s: %s", damage, dump())
		}
		if repairs := k.Repairs(); len(repairs) != 1 || repairs[0].State != want {
			t.Errorf("after %s, the repairs are %+v", damage, repairs)
		}
	}
	const match = "table=104,priority=300,reg0=1,dl_dst=00:00:00:00:00:01"
	cookie := newFlowSet(nil).add(rules[1])
	for damage, want := range map[string]inspect.State{
		"--strict del-flows br0 " + match:                                         inspect.Missing,
		"-O OpenFlow15 --strict mod-flows br0 " + match + ",actions=output:9":     inspect.Altered,
		"add-flow br0 " + match + ",actions=output:9":                             inspect.Missing,
		fmt.Sprintf("add-flow br0 cookie=%#x,%s,actions=output:9", cookie, match): inspect.Altered,
		fmt.Sprintf("add-flow br0 cookie=%#x,table=104,actions=output:9", cookie): inspect.Extra,
	} {
		tool(t, b, "ovs-ofctl "+damage)
		expectRepair(damage, want)
	}
	testenv.Check(t, syscall.Kill(ovsd.Pid(b.RunDir, "ovs-vswitchd"), syscall.SIGKILL))
	testenv.Eventually(t, func() error {
		if k.Alive() || ns.Runs(ovsd.Pid(b.RunDir, "ovs-vswitchd"), "ovs-vswitchd") {
			return errors.New("still alive")
		}
		return ovsd.Start(ctx, ns, b.RunDir)
	})
	expectRepair("a restart", inspect.Missing)
}

func TestANumberThatFlowsNameGoesToNoOtherPort(t *testing.T) {
	b, ns := newBridge(t)
	install(t, b, route(1, 40001))
	far := testenv.Namespace(t)
	placed, err := b.SetPorts(t.Context(), []Port{{"one", testenv.Veth(t, ns, far, "one"), 40001}, {"two", testenv.Veth(t, ns, far, "two"), 40002}})
	if err != nil || placed[0].Err != nil || placed[0].Number == 40001 || placed[1].Number != 40002 {
		t.Error(placed, err)
	}
}

func TestLeaveKeepsABridgeThatOthersUse(t *testing.T) {
	b, _ := newBridge(t)
	_, err := b.Ensure(t.Context(), true, 9)
	testenv.Check(t, err)
	tool(t, b, "ovs-ofctl add-flow br0 cookie=5,actions=drop")
	tool(t, b, "ovs-ofctl set-frags br0 drop")
	install(t, b, flow.Rule{Table: flow.TablePolicy, Actions: []flow.Action{flow.Drop(flow.Denied)}})
	if mode := tool(t, b, "ovs-ofctl get-frags br0"); mode != "nx-match\n" {
		t.Error(mode)
	}
	testenv.Check(t, b.Leave(t.Context()))
	left := tool(t, b, "ovs-ofctl get-frags br0") + tool(t, b, "ovs-ofctl --no-stats dump-flows br0") + tool(t, b, "ovs-vsctl get Bridge br0 external_ids flow_tables")
	if left != "drop\n cookie=0x5, actions=drop\n{}\n{}\n" {
		t.Error(left)
	}
}

func BenchmarkSmallChange(b *testing.B) {
	rules := routes(10_000)
	b.Run("afresh", func(b *testing.B) {
		for b.Loop() {
			newFlowSet(rules)
		}
	})
	b.Run("cached", func(b *testing.B) {
		l := newFlowCache()
		l.update(rules)
		for port := 0; b.Loop(); port++ {
			rules[5000] = route(5000, fabric.Port(1+port%2))
			l.update(rules)
		}
	})
}
