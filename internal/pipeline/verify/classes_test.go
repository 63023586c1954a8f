package verify

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// ring has switches 0 to n-1, each with its next on port 1, its previous on port 2 and a host on port 3.
func ring(n int) *fabric.Fabric {
	f := &fabric.Fabric{}
	for i := range 2 * n {
		f.Nodes = append(f.Nodes, fabric.Node{Name: fmt.Sprint("n", i), Role: fabric.Role(i / n)})
	}
	end := func(node int, port fabric.Port) fabric.End { return fabric.End{Node: fabric.NodeID(node), Port: port} }
	for i := range n {
		f.Links = append(f.Links, fabric.Link{A: end(i, 1), B: end((i+1)%n, 2)}, fabric.Link{A: end(i, 3), B: end(n+i, 1)})
	}
	return f
}

func rule(priority int, value, mask fabric.MAC, ports ...fabric.Port) flow.Rule {
	r := flow.Rule{Priority: uint16(priority), Match: flow.All(flow.Masked(flow.EthDst, value, mask))}
	for _, port := range ports {
		r.Actions = append(r.Actions, flow.Output(port))
	}
	return r
}

// A label is a variant in bits 4 and 5, a switch in bits 1 to 3, and an endpoint in bit 0. Sound tables
// send variant bit 4 one way round the ring or the other; random rules are then mixed in.
func TestClassesAgreeWithWalkingEveryLabel(t *testing.T) {
	verdicts := map[bool]int{}
	testenv.Property(t, func(t *rapid.T) {
		n := rapid.IntRange(3, 6).Draw(t, "switches")
		f, tables := ring(n), make([][]flow.Rule, 2*n)
		offers := make([]uint64, n*n)
		claim := Claim{EndpointMask: 1, Offered: func(from, to int, set []uint64) { set[0] = offers[from*n+to] }}
		variants := []fabric.MAC{0x00, 0x10, 0x20, 0x30}
		for i := range n {
			tables[i] = []flow.Rule{rule(50, fabric.MAC(2*i), 0xe, 3), rule(30, 0, 0x10, 1), rule(10, 0, 0, 2)}
			tables[n+i] = []flow.Rule{rule(1, 0, 0, 9)}
			claim.Classes = append(claim.Classes, Class{fabric.NodeID(i), fabric.MAC(2 * i), variants, []Exit{{0, flow.Output(3)}}})
		}
		for i := range offers {
			offers[i] = rapid.Uint64Range(1, 15).Draw(t, "offer")
		}
		for extra := range rapid.IntRange(0, 2).Draw(t, "extra") {
			at := rapid.IntRange(0, n-1).Draw(t, "at")
			value, mask := rapid.Uint64Range(0, 31).Draw(t, "value"), rapid.Uint64Range(0, 31).Draw(t, "mask")
			priority := 20*rapid.IntRange(0, 3).Draw(t, "priority") + extra
			tables[at] = append(tables[at], rule(priority, fabric.MAC(2*value), fabric.MAC(2*mask), fabric.Port(rapid.IntRange(1, 3).Draw(t, "port"))))
		}
		network, sound := NewNetwork(f, cabling.New(f), func(node fabric.NodeID) []flow.Rule { return tables[node] }), true
		for pair, offer := range offers {
			for v, variant := range variants {
				label := variant | fabric.MAC(2*(pair%n))
				// Port 4 has no cable, so even a switch's own label may leave by any port.
				err := network.Expect(Place{fabric.NodeID(pair / n), 4}, frames.Plain(2, label), Place{fabric.NodeID(n + pair%n), 9}, label)
				sound = sound && (err == nil || offer>>v&1 == 0)
			}
		}
		verdicts[sound]++
		if err := Classes(t.Context(), f, cabling.New(f), tables, claim, func(float64) {}); (err == nil) != sound {
			t.Fatalf("walking says sound is %t, and classes say %v", sound, err)
		}
	})
	if verdicts[true] == 0 || verdicts[false] == 0 {
		t.Errorf("the cases are all alike: %v", verdicts)
	}
}

func TestExpectFlood(t *testing.T) {
	f := ring(3)
	for complaint, ports := range map[string][3][]fabric.Port{
		"":               {{1, 3}, {1, 2, 3}, {2, 3}},
		"loops":          {{1, 2, 3}, {1, 2, 3}, {1, 2, 3}},
		"0 times":        {{1, 3}, {2, 3}, {3}},
		"never leave by": {{1, 3}, {1, 3}, {2, 3}},
	} {
		network := NewNetwork(f, cabling.New(f), func(node fabric.NodeID) []flow.Rule {
			if node >= 3 {
				return nil
			}
			return []flow.Rule{rule(1, 0, 0, ports[node]...)}
		})
		err := network.ExpectFlood([]Place{{0, 3}, {1, 3}, {2, 3}})
		if (err == nil) != (complaint == "") || err != nil && !strings.Contains(err.Error(), complaint) {
			t.Errorf("got %v, want %q", err, complaint)
		}
	}
}
