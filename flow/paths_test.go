package flow

import (
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
)

var threePaths = []Path{{Label: 0x100, Port: 1, Links: []Link{1, 4}}, {Label: 0x200, Port: 2, Links: []Link{2, 4}}, {Label: 0x300, Port: 3, Links: []Link{3}}}

func TestARuleOfAnyShapeFollowsItsGroup(t *testing.T) {
	routed := Rule{Table: TableFlood, NextHops: 0x100, Actions: []Action{SetEthDst(0x107), SetEthSrc(9), Output(1)}}
	lookalike := Rule{Table: TableRoute, Actions: []Action{SetEthDst(0x107), Output(1)}}
	p := Pipeline{Rules: []Rule{routed, lookalike}, Paths: [][]Path{threePaths}, Endpoints: []Endpoint{{Port: 7}}}
	for _, c := range []struct {
		links    map[Link]Trouble
		port     fabric.Port
		stranded bool
	}{
		{links: map[Link]Trouble{2: Failed}, port: 1},
		{links: map[Link]Trouble{4: Silent}, port: 3},
		{links: map[Link]Trouble{1: Failed, 2: Silent, 3: Damped}, port: 2, stranded: true},
	} {
		got, stranded := p.Avoiding(c.links)
		want := []Action{SetEthDst(fabric.MAC(c.port)<<8 | 7), SetEthSrc(9), Output(c.port)}
		if !slices.Equal(got.Rules[0].Actions, want) || (len(stranded) > 0) != c.stranded {
			t.Errorf("with %v: got %s, and %v are stranded", c.links, got.Rules[0], stranded)
		}
		if !slices.Equal(got.Rules[1].Actions, lookalike.Actions) || p.Rules[0].Actions[2] != Output(1) {
			t.Errorf("with %v: a rule without a group, or the original, has changed", c.links)
		}
	}
}

func TestLoadsAreCostsToo(t *testing.T) {
	moves := choose(threePaths, []float64{0.9, 0.2, 0.2})
	if to, moved := moves[threePaths[0].nextHop()]; len(moves) != 1 || !moved || to.Port == 1 {
		t.Errorf("got %v", moves)
	}
	if moves := choose(threePaths, []float64{0.5, 0.5, 0.5}); moves != nil {
		t.Errorf("equal costs give %v", moves)
	}
}
