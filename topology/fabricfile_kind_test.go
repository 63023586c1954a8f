package topology

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/fabric"
)

func TestKindsOfSwitchSurviveWriting(t *testing.T) {
	f := mustParse(t, `
version: 1
switches: [{name: tor, kind: plain, table_size: 8000}, {name: dc, Kind: VXLAN}, {name: leaf, kind: programmed}, spine]
hosts: [h1]
links: [[h1:eth0, dc], [h1:eth1, tor], [tor, leaf], [leaf, spine]]
`)
	var kinds []fabric.Kind
	for _, node := range mustParse(t, string(Format(f))).Nodes {
		kinds = append(kinds, node.Kind)
	}
	if diff := cmp.Diff([]fabric.Kind{fabric.Plain, fabric.VXLAN, fabric.Programmed, fabric.Programmed, fabric.Programmed}, kinds); diff != "" {
		t.Error(diff)
	}
}

func TestWhatASwitchWithoutAnAgentCannotDoIsRefused(t *testing.T) {
	const nodes = "version: 1\nhosts: [h1]\nswitches: [{name: a, kind: plain}, {name: b, kind: plain}, {name: dc, kind: vxlan}, leaf]\n"
	for text, want := range map[string]string{
		"version: 1\nswitches:\n- {name: a, kind: hub}\n":                 `:3: kind is "hub"`,
		"version: 1\nnodes:\n- {name: a, role: host, kind: plain}\n":      ":3: host a has a kind",
		nodes + "links:\n- [leaf, dc]\n":                                  ":5: link between leaf and dc: only hosts can tunnel",
		nodes + "links:\n- [h1, dc]\n- [dc, h1]\n":                        ":6: link between dc and h1: h1 has one address",
		nodes + "links:\n- [a, b]\n- [b, a]\n":                            ":6: link between b and a: it closes a ring",
		nodes + "links: [[h1, a]]\nendpoints:\n- {name: db, switch: a}\n": ":6: endpoint db: a is a plain switch",
	} {
		_, _, err := Parse("f.yaml", []byte(text))
		if err == nil || !strings.Contains(err.Error(), "f.yaml"+want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
