package bench

import (
	"math"
	"testing"

	"github.com/tinyfib/tinyfib/topology"
	"github.com/tinyfib/tinyfib/wildcard"
)

func TestWildcardMeasuresAFatTree(t *testing.T) {
	c := WildcardCase{Source: "fattree:k=4", TableSize: 15}
	f, _, err := topology.Load(c.Source)
	if err != nil {
		t.Fatal(err)
	}
	row, err := Wildcard(t.Context(), c, f, wildcard.Options{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	// A rack's 2 hosts send to 14 others over 2 uplinks.
	if row.Routed != 16*15 || row.MaxRules >= c.TableSize || math.Abs(row.EvenPeakLoad-14) > 1e-9 || row.PeakLoad < 14 {
		t.Errorf("got %+v", row)
	}
}
