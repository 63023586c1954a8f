package datapath

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

var threePorts = []flow.Port{{Number: 1, Interface: "p1"}, {Number: 2, Interface: "p2"}, {Number: 3, Interface: "p3"}}

func pairRule(priority int, src, srcMask, dst, dstMask int, port fabric.Port) flow.Rule {
	match := flow.All(flow.Masked(flow.EthSrc, src, srcMask), flow.Masked(flow.EthDst, dst, dstMask))
	return flow.Rule{Priority: uint16(priority), Match: match, Actions: []flow.Action{flow.Output(port)}}
}

func TestPairsHonourPrioritiesThroughEveryBank(t *testing.T) {
	b := newBench(t, TCX, threePorts)
	random := rand.New(rand.NewPCG(1, 2))
	b.load(nil)
	loaded := b.fast.loaded
	// Short tables fit one block. Longer ones take tuples, and blocks for the masks that are left.
	for _, size := range slices.Repeat([]int{5, 40, 63, 64, 65, 200, 450}, 4) {
		var rules []flow.Rule
		for _, priority := range random.Perm(size) {
			masks := [][2]int{{31, 31}, {31, 31}, {31, 31}, {31, 28}, {30, 30}, {random.IntN(32) | 24, random.IntN(32) | 3}}[random.IntN(6)]
			if priority < 8 {
				masks = [2]int{random.IntN(32), random.IntN(8)}
			}
			rules = append(rules, pairRule(priority, random.IntN(32)<<6, masks[0]<<6, random.IntN(32)<<30, masks[1]<<30, fabric.Port(1+random.IntN(3))))
		}
		b.load(rules)
		interpreter := flow.NewInterpreter(rules)
		testenv.Check(t, b.ns.Do(func() error {
			for pair := range 32 * 32 {
				frame := testframes.Frame{Port: 1, Bytes: frames.Plain(fabric.MAC(pair/32<<6), fabric.MAC(pair%32<<30))}
				if missed, err := b.compare(frame, interpreter.Run(1, frame.Bytes)); err != nil || missed {
					return fmt.Errorf("missed is %t: %w", missed, err)
				}
			}
			return nil
		}))
	}
	if b.fast.loaded != loaded {
		t.Error("a change of rules loaded a new program")
	}
}

func TestATableThatOutgrowsItsBankLosesNoRule(t *testing.T) {
	b := newBench(t, TCX, threePorts)
	const all = 0xffffff
	var rules []flow.Rule
	for _, size := range []int{100, 20_000} {
		for i := len(rules); i < size; i++ {
			rules = append(rules, pairRule(1, i/100, all, i%100, all, fabric.Port(2+i%2)))
		}
		b.load(rules)
		interpreter := flow.NewInterpreter(rules)
		testenv.Check(t, b.ns.Do(func() error {
			for i := range size + 100 {
				frame := testframes.Frame{Port: 1, Bytes: frames.Plain(fabric.MAC(i/100), fabric.MAC(i%100))}
				if missed, err := b.compare(frame, interpreter.Run(1, frame.Bytes)); err != nil || missed {
					return fmt.Errorf("missed is %t: %w", missed, err)
				}
			}
			return nil
		}))
	}
}

// Both tables forward the frame, and any mixture of them drops it.
func TestNoFrameSeesHalfATable(t *testing.T) {
	b := newBench(t, TCX, threePorts)
	tables := [][]flow.Rule{
		{pairRule(9, 1, 7, 2, 7, 2), pairRule(1, 0, 0, 0, 0, 1)},
		{pairRule(5, 1, 7, 0, 0, 2), pairRule(4, 0, 0, 2, 7, 1)},
	}
	install := func(round int) error { return b.fast.Install(TCX, tables[round%2], b.devices) }
	testenv.Check(t, b.ns.Do(func() error { return install(0) }))
	loaded := b.fast.loaded
	var done atomic.Bool
	ran := make(chan error)
	go func() {
		var err error
		for err == nil && !done.Load() {
			_, err = loaded.Programs[fastpathProgTinyfibTc].Run(&ebpf.RunOptions{
				Data: frames.Plain(1, 2), Context: [48]uint32{9: uint32(b.devices[1].Index)}, Repeat: 10_000,
			})
		}
		ran <- err
	}()
	err := b.ns.Do(func() (err error) {
		for round := 1; round < 100 && err == nil; round++ {
			err = install(round)
		}
		return err
	})
	done.Store(true)
	testenv.Check(t, errors.Join(err, <-ran))
	if counters, _ := b.fast.Counters(); b.fast.loaded != loaded || counters.Forwarded == 0 || len(counters.Dropped) > 0 || counters.Missed > 0 {
		t.Errorf("reloaded is %t, and the counts are %+v", b.fast.loaded != loaded, counters)
	}
}

func TestUsedFlowsSurviveAChange(t *testing.T) {
	b := newBench(t, TCX, threePorts)
	rules := []flow.Rule{{Actions: []flow.Action{flow.Goto(flow.TableFlow)}}}
	addFlow := func(dst int) {
		rules = append(rules, flow.Rule{Table: flow.TableFlow, Match: flow.All(flow.Masked(flow.EthDst, dst, 0xf0)), Actions: []flow.Action{flow.Output(2)}})
		testenv.Check(t, b.ns.Do(func() error { return b.fast.Install(TCX, rules, b.devices) }))
	}
	send := func(dst fabric.MAC) {
		_, err := b.fast.loaded.Programs[fastpathProgTinyfibTc].Run(&ebpf.RunOptions{Data: frames.Plain(2, dst), Context: [48]uint32{9: uint32(b.devices[1].Index)}})
		testenv.Check(t, err)
	}
	expect := func(want ...fabric.MAC) {
		t.Helper()
		got := b.fast.UsedFlows()
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	addFlow(0x10)
	addFlow(0x20)
	send(0x21)
	addFlow(0x30)
	send(0x35)
	expect(0x20, 0x30)
	expect()
	send(0x35)
	expect(0x30)
}

// BenchmarkPairs runs frames that take all three probes through tables of 1,000 and of 100,000 rules, in
// turn, and reports the ratio of their times.
func BenchmarkPairs(b *testing.B) {
	fast, err := Open(testenv.PinDir(b))
	testenv.Need(b, err)
	defer fast.Close()
	fast.policy = &policy{}
	const all = 0xffffff
	var programs []*ebpf.Program
	for _, size := range []int{1000, 100_000} {
		rules := []flow.Rule{pairRule(1, 0, 0, 0, 0, 2)}
		for i := 1; len(rules) < size; i++ {
			rules = append(rules, pairRule(4, i, all, i, all, 2), pairRule(3, i, all, 0, 0, 2), pairRule(2, 0, 0, i, all, 2))
		}
		loaded, err := fast.load(newLayout(rules, map[fabric.Port]Device{1: {Index: 1}, 2: {Index: 2}}, nil, 0), TCX)
		testenv.Check(b, err)
		defer loaded.close()
		programs = append(programs, loaded.Programs[fastpathProgTinyfibTc])
	}
	var nanoseconds [2]float64
	for round := 0; b.Loop(); round++ {
		frame := frames.Plain(fabric.MAC(0x800000+round%0x7fffff), 0x900000)
		for i, program := range programs {
			start := time.Now()
			_, err := program.Run(&ebpf.RunOptions{Data: frame, Context: [48]uint32{9: 1}, Repeat: 10_000})
			testenv.Check(b, err)
			nanoseconds[i] += float64(time.Since(start)) / 10_000
		}
	}
	b.ReportMetric(nanoseconds[0]/float64(b.N), "ns/frame@1000")
	b.ReportMetric(nanoseconds[1]/float64(b.N), "ns/frame@100000")
	b.ReportMetric(nanoseconds[1]/nanoseconds[0], "ratio")
}
