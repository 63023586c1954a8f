package matchfield

import (
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/subtable"
)

func TestOpenFlowHasFortyFields(t *testing.T) {
	width := 0
	for _, info := range All[:IPv6ExtHeader+1] {
		width += info.Width
	}
	if IPv6ExtHeader != 39 || width != 1261 {
		t.Errorf("%d fields of %d bits", IPv6ExtHeader+1, width)
	}
}

func TestEveryNameLeadsToItsField(t *testing.T) {
	for f, info := range All {
		for _, name := range append([]string{info.Name}, aliases[info.Name]...) {
			if got := Lookup(name); !slices.Equal(got, []Part{{Field: subtable.Field(f)}}) {
				t.Errorf("%s is %v, want field %d", name, got, f)
			}
		}
	}
	for name := range aliases {
		if Lookup(name) == nil {
			t.Errorf("%s has aliases, and is not a field", name)
		}
	}
}

// The paper gives both relations for the 13 fields that OpenFlow 1.3 requires.
func TestRelationsAreThePapers(t *testing.T) {
	groups := [][]subtable.Field{{InPort}, {EthDst, EthSrc, EthType}, {IPProto}, {IPv4Src, IPv4Dst}, {IPv6Src, IPv6Dst}, {TCPSrc, TCPDst}, {UDPSrc, UDPDst}}
	conflicts := map[[2]int]bool{{3, 4}: true, {4, 3}: true, {5, 6}: true, {6, 5}: true}
	for i, first := range groups {
		for j, second := range groups {
			for _, a := range first {
				for _, b := range second {
					if Coexist(a, b) != (i == j) || Conflict(a, b) != conflicts[[2]int{i, j}] {
						t.Errorf("%s and %s: coexist %v, conflict %v", All[a].Name, All[b].Name, Coexist(a, b), Conflict(a, b))
					}
				}
			}
		}
	}
}

func TestConflictsFollowFromPrerequisites(t *testing.T) {
	for pair, want := range map[[2]subtable.Field]bool{
		{ARPOp, TCPSrc}: true, {MPLSLabel, IPDSCP}: true, {PBBISID, ARPSHA}: true, {ICMPv4Type, IPv6FlowLabel}: true,
		{NDTarget, IPv4Src}: true, {NDTarget, SCTPDst}: true, {NDSLL, NDTLL}: true,
		{NDSLL, NDTarget}: false, {NDTLL, IPv6Src}: false, {VlanVID, ARPOp}: false, {TunnelID, MPLSTC}: false, {255, TCPSrc}: false,
	} {
		if Conflict(pair[0], pair[1]) != want || Conflict(pair[1], pair[0]) != want {
			t.Errorf("fields %v: conflict is not %v", pair, want)
		}
	}
}
