package portstack

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestFigure10(t *testing.T) {
	const size = 10
	used := []int{4, 8, 3, 6, 10}
	for want, contacts := range map[float64][]int{566.6: {1, 1, 0, 0, 0}, 512.5: {1, 0, 1, 0, 0}, 517.7: {1, 0, 1, 1, 0}} {
		got := 0.0
		for i, u := range used {
			got += tableCost(u+contacts[i], size)
		}
		if math.Abs(got-want) > 1e-9 {
			t.Errorf("placement %v costs %g, want %g", contacts, got, want)
		}
	}

	// The host comes first, and the paper's ingress switch must be a contact.
	p, route := &placer{network: &network{arcs: []arc{{}}}}, []hop{{}}
	for i, u := range used {
		p.arcs = append(p.arcs, arc{from: fabric.NodeID(i), code: 9, bits: 4})
		p.tables = append(p.tables, newTable(size, u))
		route = append(route, hop{arc: arcID(i + 1)})
	}
	route[1].duty = required
	p.place(route)
	if !slices.Equal(contactsOf(route), []int{1, 3}) {
		t.Errorf("the contacts are %v, want switches 1 and 3", contactsOf(route))
	}
	p.placement = MaxHop
	if p.place(route) != noRoom || !slices.Equal(contactsOf(route), []int{1, 5}) {
		t.Errorf("MaxHop has contacts %v, want it to fail at the full switch 5", contactsOf(route))
	}
}

func contactsOf(route []hop) (contacts []int) {
	for i, h := range route {
		if h.contact {
			contacts = append(contacts, i)
		}
	}
	return contacts
}

// naiveCost is the paper's sum over all tables for a set of contacts, or +Inf if that breaks a rule.
func naiveCost(p *placer, route []hop, contacts []int) (cost float64) {
	added, vid, shift := map[fabric.NodeID]int{}, 0.0, 0
	for i := 1; i < len(route); i++ {
		a := p.arcs[route[i].arc]
		if slices.Contains(contacts, i) {
			added[a.from]++
			vid, shift = 0, 0
			continue
		}
		vid, shift = vid+math.Ldexp(float64(a.code), shift), shift+int(a.bits)
		if vid >= 4095 || route[i].duty == required {
			return math.Inf(1)
		}
	}
	for sw, t := range p.tables {
		n := added[fabric.NodeID(sw)]
		if n > 1 || t.used+n > t.size {
			return math.Inf(1)
		}
		cost += tableCost(t.used+n, t.size)
	}
	return cost
}

func TestPlacementIsTheOptimumOfEnumeration(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		p, route := &placer{network: &network{arcs: []arc{{}}}}, []hop{{}}
		length, twice := rapid.IntRange(0, 10).Draw(t, "length"), rapid.Bool().Draw(t, "out and back")
		for i := range length {
			size, width := rapid.IntRange(1, 30).Draw(t, "size"), rapid.IntRange(1, 7).Draw(t, "width")
			code := rapid.OneOf(rapid.Just(1<<width-1), rapid.IntRange(1, 1<<width-1)).Draw(t, "code")
			sw := i
			if twice {
				sw = min(i, length-1-i)
			}
			p.arcs = append(p.arcs, arc{from: fabric.NodeID(sw), code: uint16(code), bits: uint8(width)})
			p.tables = append(p.tables, newTable(size, rapid.IntRange(0, size).Draw(t, "used")))
			route = append(route, hop{arc: arcID(i + 1)})
		}
		if length > 0 && rapid.Bool().Draw(t, "waypoint") {
			route[(length+1)/2].duty = required
		}
		want := math.Inf(1)
		for set := range 1 << length {
			var contacts []int
			for i := range length {
				if set>>i&1 == 1 {
					contacts = append(contacts, i+1)
				}
			}
			want = min(want, naiveCost(p, route, contacts))
		}
		got := math.Inf(1)
		if p.placeOnce(route) != noRoom {
			got = naiveCost(p, route, contactsOf(route))
			if math.IsInf(got, 1) {
				t.Fatalf("contacts %v break a rule", contactsOf(route))
			}
		}
		if got != want && !(math.Abs(got-want) < 1e-4) {
			t.Fatalf("contacts %v cost %g, and the best cost %g", contactsOf(route), got, want)
		}
	})
}
