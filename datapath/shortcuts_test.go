package datapath

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// Without them every other test would still pass.
func TestPlannedNodesHaveShortcuts(t *testing.T) {
	for _, node := range []string{"spine1", "spine1-portstack", "leaf3-wildcard", "h1-wildcard", "h1-portstack"} {
		c, devices := testframes.New(t, node), map[fabric.Port]Device{}
		for i, port := range c.Ports {
			devices[port.Number] = Device{Index: i + 1}
		}
		l := newLayout(c.Rules, devices, nil, 0)
		if !strings.HasPrefix(node, "h1") {
			if l.bank.Shortcuts[0] == 0 || l.settings.Tags && l.bank.Shortcuts[1] == 0 {
				t.Errorf("%s has the shortcuts %v", node, l.bank.Shortcuts)
			}
			continue
		}
		guests := 0
		for i, port := range c.Ports {
			laid := view[fastpathPort](l.bytes[l.bank.Ports:])[i+1]
			if laid.Own[0] != 0 && laid.Own[1] != 0 {
				guests++
			}
			if port.FarNode != "" && laid.Next != goTo(fastpathStageSTAGE_DELIVER) {
				t.Errorf("%s has no shortcut from port %d", node, port.Number)
			}
		}
		if guests == 0 {
			t.Errorf("%s has no shortcut from a guest", node)
		}
	}
}

// The rules test a few bits anywhere in the MACs and the tag, and the frames have each of those at random.
func TestASwitchsShortcutsAgreeWithTheInterpreter(t *testing.T) {
	b, random := newBench(t, XDP, threePorts), rand.New(rand.NewPCG(1, 3))
	someBits := func(width, most int) (bits uint64) {
		for range random.IntN(most + 1) {
			bits |= 1 << random.IntN(width)
		}
		return bits
	}
	forwarded := 0
	for round := range 60 {
		// It has every switch handle tags, so that one program serves all rounds.
		rules := []flow.Rule{{Match: flow.All(flow.Tagged(1, 0xfff)), Actions: []flow.Action{flow.PopVID(), flow.Output(2)}}}
		dstBits, srcBits := someBits(48, 8), someBits(48, round%2*4)
		for _, priority := range random.Perm([]int{3, 20, 62, 63, 64, 100}[round%6]) {
			rule := flow.Rule{Priority: uint16(priority + 1), Match: flow.All(
				flow.Masked(flow.EthSrc, random.Uint64(), random.Uint64()&srcBits), flow.Masked(flow.EthDst, random.Uint64(), random.Uint64()&dstBits))}
			switch kind := random.IntN(6); {
			case kind < 3:
				rule.Match = rule.Match.With(flow.Tagged(uint16(random.Uint32())&0xfff, uint16(someBits(12, 3))))
				rule.Actions = [][]flow.Action{{flow.PopVID()}, {flow.ShiftVID(1 + random.IntN(4))}, nil}[kind]
			case kind == 3:
				rule.Actions = []flow.Action{flow.PushVID(uint16(1 + random.IntN(4094)))}
			}
			rule.Actions = append(rule.Actions, []flow.Action{flow.Output(1), flow.Output(2), flow.Output(2), flow.Output(3), flow.Return()}[random.IntN(5)])
			if random.IntN(10) == 0 {
				rule.Actions = []flow.Action{flow.Drop(flow.TaggedFrame)}
			}
			rules = append(rules, rule)
		}
		b.load(rules)
		interpreter := flow.NewInterpreter(rules)
		testenv.Check(t, b.ns.Do(func() error {
			for i := range 200 {
				frame := frames.Plain(fabric.MAC(random.Uint64()>>16), fabric.MAC(random.Uint64()>>16))
				if i%2 == 0 {
					frame = slices.Insert(frame, 12, binary.BigEndian.AppendUint16([]byte{0x81, 0}, uint16(random.Uint32())&^0x1000)...)
				}
				want := interpreter.Run(1, frame)
				missed, err := b.compare(testframes.Frame{Port: 1, Bytes: frame}, want)
				if err != nil {
					return fmt.Errorf("round %d: %w", round, err)
				}
				if !missed {
					forwarded += len(want.Sent)
				}
			}
			return nil
		}))
	}
	if forwarded < 5000 {
		t.Errorf("the program forwarded only %d frames", forwarded)
	}
}
