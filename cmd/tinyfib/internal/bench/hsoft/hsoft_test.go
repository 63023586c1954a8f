package hsoft

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	mf "github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/matchfield"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/subtable"
)

func fieldWidths() (widths []int) {
	for _, info := range mf.All {
		widths = append(widths, info.Width)
	}
	return widths
}

func TestFirstSubTablesSeparateConflicts(t *testing.T) {
	v4, v6 := subtable.SetOf(mf.InPort, mf.IPv4Src, mf.IPv4Dst), subtable.SetOf(mf.InPort, mf.IPv6Src, mf.IPv6Dst)
	tcp, udp := subtable.SetOf(mf.TCPSrc, mf.TCPDst), subtable.SetOf(mf.UDPSrc, mf.UDPDst)
	for k, want := range map[int]subtable.Layout{
		2: {v6.Union(tcp).Union(udp), v4.Union(tcp).Union(udp)},
		3: {v6.Union(tcp), v6.Union(udp), v4.Union(tcp).Union(udp)},
		9: {v6.Union(tcp), v6.Union(udp), v4.Union(tcp), v4.Union(udp)},
	} {
		if got := New(fieldWidths(), v4.Union(v6).Union(tcp).Union(udp), nil, k, 1).Layout(); !slices.Equal(got, want) {
			t.Errorf("k=%d: got %v, want %v", k, got, want)
		}
	}
}

func TestTuningSplitsOffTheWasteAndMergesTheCheapest(t *testing.T) {
	port, mac := subtable.SetOf(mf.InPort), subtable.SetOf(mf.EthDst)
	table := New(fieldWidths(), port.Union(mac), map[subtable.Set]int{port: 5, mac: 1}, 2, 10)
	// Two sub-tables stay: one with both fields, and one for whichever shape would waste more in that.
	for _, step := range []struct{ added, alone subtable.Set }{{port, port}, {mac, port}, {mac, port}, {mac, mac}} {
		for range 10 {
			table.Add(step.added)
		}
		if got, want := table.Layout(), (subtable.Layout{port.Union(mac), step.alone}); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

func TestEveryEntryKeepsAPlace(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		var all subtable.Set
		for f := range mf.IPv6ExtHeader + 1 {
			all = all.Union(subtable.SetOf(f))
		}
		shapes := rapid.Map(rapid.SliceOfN(rapid.SampledFrom(slices.Collect(all.All())), 0, 5), func(f []subtable.Field) subtable.Set { return subtable.SetOf(f...) })
		widths, k, held := fieldWidths(), rapid.IntRange(1, 6).Draw(t, "k"), []subtable.Set{}
		table := New(widths, all, map[subtable.Set]int{}, k, 3)
		for i, shape := range rapid.SliceOfN(shapes, 1, 30).Draw(t, "shapes") {
			table.Add(shape)
			held = append(held, shape)
			if i%3 == 2 && table.Delete(held[0]) {
				held = held[1:]
			}
			layout := table.Layout()
			if len(layout) > k || slices.ContainsFunc(held, func(s subtable.Set) bool { return layout.Place(widths, s) < 0 }) {
				t.Fatalf("%v does not hold %v in %d sub-tables", layout, held, k)
			}
		}
	})
}
