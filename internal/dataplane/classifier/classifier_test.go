package classifier

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testpolicy"
	"github.com/tinyfib/tinyfib/labels"
)

// policyRules returns the rules of a policy, for network 1.
func policyRules(t *testing.T, policy *fabric.Policy) []flow.Rule {
	f := testfabric.Load(t, "leafspine:spines=1,leaves=1,hosts=1", 0)
	f.Networks[0].Policy = policy
	p, err := labels.Assign(t.Context(), f, labels.Options{}, nil)
	testenv.Check(t, err)
	return slices.DeleteFunc(p.Pipeline(f.Endpoints[0].Node, nil).Rules, func(r flow.Rule) bool { return r.Table != flow.TablePolicy })
}

// search reads an image as bpf/policy.h declares it, so that these tests need no kernel. Package datapath tests the program itself.
type search struct {
	image []byte
	testpolicy.Packet
}

func (s search) at32(offset uint32) uint32 { return native.Uint32(s.image[offset:]) }
func (s search) at64(offset uint32) uint64 { return native.Uint64(s.image[offset:]) }

// head returns the one that wins in network 1.
func (s search) head(c *Classifier) uint32 {
	root := c.Roots[1]
	addresses := slices.Concat(s.Src.AsSlice(), s.Dst.AsSlice())
	if s.Src.Is6() {
		root += 12
	}
	headers := uint64(s.Protocol)<<32 | uint64(s.SrcPort)<<16 | uint64(s.DstPort)
	found := s.at32(root + 8)
	for node := s.at32(root); node != 0; {
		next, best, bestAhead, cells := s.at32(node+16), s.at32(node+20), s.at32(node+24), s.at32(node+28)
		if bestAhead >= found {
			break
		}
		var hash uint64
		for at := uint32(0); at < uint32(len(addresses)); at += 8 {
			hash = (hash ^ hash>>32 ^ binary.BigEndian.Uint64(addresses[at:])&s.at64(node+32+at)) * addressMix
		}
		hash = (hash ^ hash>>32 ^ headers&s.at64(node+8)) * s.at64(node) >> (cells & 63)
		cell := s.at32(cells>>6 + uint32(hash>>3)*4)
		below := cell >> cellOffsetShift * cellUnit
		node = next
		switch {
		case best >= found || cell>>(hash&7)&1 == 0:
		case cell&cellNode != 0:
			node = below
		default:
			found = min(found, s.inLeaf(below, s.at32(root+4)))
		}
	}
	return found
}

func (s search) inLeaf(entry, subtables uint32) uint32 {
	const subtableSize, offsetsAt = 56, 48
	for {
		head := s.at32(entry)
		table, matches := subtables+head>>subtableShift%MaxTables*subtableSize, true
		for field := range uint32(fieldCount) {
			if s.at64(table+8*field) != 0 {
				matches = matches && s.passes(field, entry+uint32(s.image[table+offsetsAt+field]))
			}
		}
		if matches {
			return head
		}
		if head&lastOfLeaf != 0 {
			return 1<<32 - 1
		}
		entry += uint32(s.image[table+offsetsAt+uint32(fieldCount)])
	}
}

func (s search) passes(field, at uint32) bool {
	stored := s.image[at:]
	switch field {
	case uint32(fieldSrc), uint32(fieldDst):
		addr := [...]netip.Addr{s.Src, s.Dst}[field].AsSlice()
		if s.Src.Is4() {
			return (binary.BigEndian.Uint32(addr)^s.at32(at))>>stored[4] == 0
		}
		return (binary.BigEndian.Uint64(addr)^s.at64(at))>>stored[16] == 0 && (binary.BigEndian.Uint64(addr[8:])^s.at64(at+8))>>stored[17] == 0
	case uint32(fieldProtocol):
		return (uint8(s.Protocol)^stored[0])&stored[1] == 0
	case uint32(fieldFlags):
		return (uint8(s.Flags)^stored[0])&stored[1] == 0
	}
	port := [...]uint16{s.SrcPort, s.DstPort}[field-uint32(fieldSrcPort)]
	return native.Uint16(stored) <= port && port <= native.Uint16(stored[2:])
}

func TestASearchFindsTheRuleThatTheInterpreterDoes(t *testing.T) {
	d := testpolicy.Dice{Rand: rand.New(rand.NewPCG(3, 4))}
	for round := range 40 {
		policy := d.Policy(1 + 5*round)
		// A rule that tests little would end most searches early.
		policy.Rules = slices.DeleteFunc(policy.Rules, func(r fabric.PolicyRule) bool { return len(r.Protocols) == 0 && d.IntN(8) > 0 })
		rules := policyRules(t, policy)
		c, err := Build(rules, 1+round%MaxTables)
		testenv.Check(t, err)
		interpreter := flow.NewInterpreter(append(rules, flow.Rule{Actions: []flow.Action{flow.SetNetwork(1), flow.Goto(flow.TablePolicy)}}))
		for range 300 {
			packet := d.Packet()
			packet.First, packet.Later = false, false
			want := interpreter.Run(1, packet.Frame()).Matched[1]
			switch {
			case packet.Protocol == fabric.ICMP || packet.Protocol == fabric.ICMPv6:
				packet.SrcPort, packet.DstPort = uint16(packet.Kind), uint16(packet.Code)
			case !packet.Protocol.HasPorts():
				packet.SrcPort, packet.DstPort = 0, 0
			}
			head := search{image: c.Image, Packet: packet}.head(c)
			if head&3 != outcomes[want.Actions[0]] || c.Counters[head>>rankShift] != want.Counter {
				t.Fatalf("round %d: %+v gets the head %#x, and should match %s", round, packet, head, want)
			}
		}
	}
}

func TestEveryPolicyRuleIsStoredOnceAndNoneIsLeftToOVS(t *testing.T) {
	d := testpolicy.Dice{Rand: rand.New(rand.NewPCG(5, 6))}
	for range 20 {
		rules := policyRules(t, d.Policy(100))
		var ordered []*flow.Rule
		for i := range rules {
			ordered = append(ordered, &rules[i])
		}
		want := 0
		for _, entries := range new(Classifier).entries(ordered) {
			want += len(entries) - 1 // the last is in the root
			if slices.ContainsFunc(entries, func(e *entry) bool { return e.head&3 == 0 }) {
				t.Fatalf("the classifier cannot judge all of %v", rules)
			}
		}
		c, err := Build(rules, MaxTables)
		if err != nil || c.Entries != want {
			t.Fatalf("%d entries are stored as %d: %v", want, c.Entries, err)
		}
	}
}

func TestARuleThatNoEntryHoldsMatchesAndMisses(t *testing.T) {
	udp := flow.All(flow.Is(flow.Network, 1), flow.Is(flow.EthType, flow.TypeIPv4), flow.Is(flow.IPProto, flow.ProtoUDP))
	c, err := Build([]flow.Rule{
		{Table: flow.TablePolicy, Priority: 2, Match: udp.With(flow.Is(flow.EthSrc, 7)), Actions: []flow.Action{flow.Drop(flow.Denied)}},
		{Table: flow.TablePolicy, Priority: 1, Actions: []flow.Action{flow.Goto(flow.TableRoute)}},
	}, MaxTables)
	testenv.Check(t, err)
	addr := netip.MustParseAddr("10.0.0.1")
	for protocol, want := range map[fabric.Protocol]uint32{fabric.UDP: 0, fabric.TCP: outcomeAllow} {
		if got := (search{image: c.Image, Packet: testpolicy.Packet{Src: addr, Dst: addr, Protocol: protocol}}).head(c) & 3; got != want {
			t.Errorf("protocol %d has the outcome %d, want %d", protocol, got, want)
		}
	}
}
