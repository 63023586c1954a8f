package datapath

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// bench runs the real program under BPF_PROG_RUN.
type bench struct {
	t       *testing.T
	ns      nspace.Name
	hook    Hook
	fast    *FastPath
	devices map[fabric.Port]Device
}

func newBench(t *testing.T, hook Hook, ports []flow.Port) *bench {
	b := &bench{t: t, ns: testenv.Namespace(t), hook: hook, devices: map[fabric.Port]Device{}}
	far := testenv.Namespace(t)
	for _, port := range ports {
		b.devices[port.Number] = Device{Index: testenv.Veth(t, b.ns, far, port.Interface), Direct: port.Endpoint != "", Guest: port.Endpoint != ""}
	}
	var err error
	b.fast, err = Open(testenv.PinDir(t))
	testenv.Need(t, err)
	t.Cleanup(func() { testenv.Check(t, b.fast.Close()) })
	b.fast.record = true
	return b
}

func (b *bench) load(rules []flow.Rule) {
	b.t.Helper()
	if err := b.ns.Do(func() error { return b.fast.Install(b.hook, rules, b.devices) }); err != nil {
		b.t.Fatalf("%+v", err)
	}
}

func (b *bench) count(counter uint32) (sum uint64) {
	var perCPU []uint64
	testenv.Check(b.t, b.fast.counters.Lookup(counter, &perCPU))
	for _, n := range perCPU {
		sum += n
	}
	return sum
}

func isAnswer(result flow.Result) bool {
	return len(result.Sent) == 1 && result.Matched[len(result.Matched)-1].Table == flow.TableAnswer
}

// compare fails unless the program does what the interpreter does, or leaves the frame as it is for
// Open vSwitch, which it reports. It must be called in the bench's namespace.
func (b *bench) compare(frame testframes.Frame, want flow.Result) (missed bool, err error) {
	in := uint32(b.devices[frame.Port].Index)
	options := ebpf.RunOptions{Data: frame.Bytes, DataOut: make([]byte, len(frame.Bytes)+256)}
	const shot, redirect, next = 2, 7, 1<<32 - 1
	miss, drop, back, out := uint32(next), uint32(shot), uint32(redirect), uint32(redirect)
	options.Context = [48]uint32{9: in, 10: in} // __sk_buff.ingress_ifindex and ifindex
	if b.hook == XDP {
		drop, miss, back, out = 1, 2, 3, 4
		options.Context = [6]uint32{1: uint32(len(frame.Bytes)), 3: in}
	}
	counter, verdict, wantBytes := reasonCounter(want.Dropped), drop, frame.Bytes
	if len(want.Sent) > 0 {
		counter, verdict, wantBytes = uint32(fastpathCounterCOUNTER_FORWARDED), out, want.Sent[0].Frame
		// TC keeps a tag that it adds beside the frame, where only the agent's test can see it.
		if b.hook != XDP && len(wantBytes) > len(frame.Bytes) {
			wantBytes = slices.Concat(wantBytes[:12], wantBytes[16:])
		}
		if isAnswer(want) {
			counter, verdict = uint32(fastpathCounterCOUNTER_ANSWERED), back
		}
	}
	before := b.count(counter)
	got, err := b.fast.loaded.Programs[b.hook.program()].Run(&options)
	if errors.Is(err, unix.EINVAL) && b.hook != XDP && len(frame.Bytes) < 54 && !frame.Plain {
		return true, nil // newer kernels will not run TC on a cut IP header; the agent's test does
	}
	if err != nil {
		return false, fmt.Errorf("frame %x: %w", frame.Bytes, err)
	}
	var to uint32
	if err := b.fast.loaded.Variables[fastpathVarRecordedIfindex].Get(&to); err != nil {
		return false, err
	}
	switch {
	case got == miss && bytes.Equal(options.DataOut, frame.Bytes):
		return true, nil
	case got != verdict || len(want.Sent) > 1:
		err = fmt.Errorf("returned %d, want %d", got, verdict)
	case b.count(counter) != before+1:
		err = fmt.Errorf("did not count it under %d", counter)
	case !bytes.Equal(options.DataOut, wantBytes):
		err = fmt.Errorf("made it\n%x, want\n%x", options.DataOut, wantBytes)
	case counter == uint32(fastpathCounterCOUNTER_FORWARDED) && int(to) != b.devices[want.Sent[0].Port].Index:
		err = fmt.Errorf("sent it to interface %d, want port %d", to, want.Sent[0].Port)
	default:
		return false, nil
	}
	return false, fmt.Errorf("frame %x on port %d, which matches %v: the program %w", frame.Bytes, frame.Port, want.Matched, err)
}

// The agent's test sends the same frames through Open vSwitch.
func TestProgramAgreesWithInterpreter(t *testing.T) {
	testenv.Slow(t)
	for _, node := range testframes.Nodes {
		for _, hook := range []Hook{TCX, XDP} {
			t.Run(node+"/"+string(hook), func(t *testing.T) {
				c := testframes.New(t, node)
				b, rules := newBench(t, hook, c.Ports), flow.NewInterpreter(c.Rules)
				b.load(c.Rules)
				odd, oddMissed := 0, 0
				testenv.Check(t, b.ns.Do(func() error {
					for _, frame := range c.Frames(1, 20000) {
						want := rules.Run(frame.Port, frame.Bytes)
						missed, err := b.compare(frame, want)
						if err != nil {
							return err
						}
						// TC does not expect a tag inside the frame either.
						slow := frames.Dst(frame.Bytes).IsMulticast() && !isAnswer(want) || hook != XDP && frame.Bytes[12] == 0x81
						if missed && frame.Plain && !slow {
							return fmt.Errorf("a plain frame went to Open vSwitch: %x", frame.Bytes)
						}
						if !frame.Plain && !slow {
							odd++
							if missed {
								oddMissed++
							}
						}
					}
					return nil
				}))
				if oddMissed*2 > odd {
					t.Errorf("the program left %d of %d odd frames to Open vSwitch, so this compares little", oddMissed, odd)
				}
			})
		}
	}
}

// No planner sends such rules, but the layout must not depend on that.
func TestLayoutKeepsTheMeaningOfShuffledRules(t *testing.T) {
	for _, node := range []string{"leaf2", "h1-portstack"} {
		t.Run(node, func(t *testing.T) { shuffleRules(t, testframes.New(t, node)) })
	}
}

func shuffleRules(t *testing.T, c testframes.Case) {
	b := newBench(t, TCX, c.Ports)
	handled := 0
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 1))
		rules := slices.DeleteFunc(slices.Clone(c.Rules), func(flow.Rule) bool { return random.IntN(10) == 0 })
		for i := range rules {
			// Priorities must differ, and table 0 must mostly let frames through to the others.
			rules[i].Priority = rules[i].Priority/300*300 + uint16(i)
			if random.IntN(6) == 0 {
				rules[i].Priority = uint16(random.IntN(4)*300 + i)
			}
		}
		b.load(rules)
		interpreter := flow.NewInterpreter(rules)
		testenv.Check(t, b.ns.Do(func() error {
			for _, frame := range c.Frames(seed, 500) {
				missed, err := b.compare(frame, interpreter.Run(frame.Port, frame.Bytes))
				if err != nil {
					return fmt.Errorf("seed %d: %w", seed, err)
				}
				if !missed {
					handled++
				}
			}
			return nil
		}))
	}
	if handled < 5000 {
		t.Errorf("the program handled only %d frames", handled)
	}
}

// It has too many masks to be hashed.
func TestLongTableHandsItsTailToOVS(t *testing.T) {
	b := newBench(t, TCX, []flow.Port{{Number: 1, Interface: "p1"}, {Number: 2, Interface: "p2"}})
	var rules []flow.Rule
	for i := range 2 * longestChain {
		rules = append(rules, flow.Rule{Priority: uint16(5000 - i), Match: flow.All(flow.Masked(flow.EthDst, i, 0xffff|i<<16)), Actions: []flow.Action{flow.Output(2)}})
	}
	b.load(rules)
	interpreter := flow.NewInterpreter(rules)
	testenv.Check(t, b.ns.Do(func() error {
		for i := range len(rules) + 1 {
			frame := testframes.Frame{Port: 1, Bytes: frames.Plain(2, fabric.MAC(i))}
			if missed, err := b.compare(frame, interpreter.Run(1, frame.Bytes)); err != nil || missed != (i >= longestChain-1) {
				return fmt.Errorf("rule %d: missed is %t: %w", i, missed, err)
			}
		}
		return nil
	}))
}

// Interfaces that have come and gone for long have indexes in no order.
func TestEachPortHasAPlaceOfItsOwn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, count := range []int{0, 1, 2, 50, 300} {
		devices := map[fabric.Port]Device{}
		for port := range fabric.Port(count) {
			devices[port+1] = Device{Index: 1 + random.IntN(1<<15)<<16}
		}
		l := newLayout([]flow.Rule{{Actions: []flow.Action{flow.SetEthDst(2), flow.Return()}}}, devices, nil, 0)
		for _, device := range devices {
			slot := uint32(uint64(device.Index)*l.bank.PortMultiplier>>32) & l.bank.PortMask
			if got := view[fastpathPort](l.bytes[l.bank.Ports:])[slot].Ifindex; got != uint32(device.Index) {
				t.Fatalf("of %d interfaces, %d finds %d in its place", count, device.Index, got)
			}
		}
	}
}
