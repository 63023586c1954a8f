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

func TestATunnelHasDefaultsThatNeverChange(t *testing.T) {
	f := mustParse(t, "version: 1\nswitches: [{name: dc, kind: vxlan}, {name: far, kind: vxlan, vni: 7, udp_port: 8472, ipv6: true}, leaf]\n")
	var tunnels []fabric.Tunnel
	for _, node := range mustParse(t, string(Format(f))).Nodes[:3] {
		tunnels = append(tunnels, node.EffectiveTunnel())
	}
	if diff := cmp.Diff([]fabric.Tunnel{{VNI: 14022255, Port: 4789}, {VNI: 7, Port: 8472, IPv6: true}, {}}, tunnels); diff != "" {
		t.Error(diff)
	}
}

func TestWhatASwitchWithoutAnAgentCannotDoIsRefused(t *testing.T) {
	const nodes = "version: 1\nhosts: [h1]\nswitches: [{name: a, kind: plain}, {name: b, kind: plain}, {name: dc, kind: vxlan}, leaf]\n"
	for text, want := range map[string]string{
		"version: 1\nswitches:\n- {name: a, kind: hub}\n":                                             `:3: kind is "hub"`,
		"version: 1\nnodes:\n- {name: a, role: host, kind: plain}\n":                                  ":3: host a has a kind",
		"version: 1\nswitches:\n- {name: a, kind: plain, vni: 5}\n":                                   ":3: switch a has a vni",
		"version: 1\nswitches:\n- {name: a, kind: vxlan, vni: 16777216}\n":                            `:3: vni is "16777216"`,
		"version: 1\nswitches:\n- {name: a, kind: vxlan, udp_port: 0}\n":                              `:3: udp_port is "0"`,
		"version: 1\nswitches:\n- {name: a, kind: vxlan, vni: 5}\n- {name: b, kind: vxlan, vni: 5}\n": ":4: switch b has the vni 5, as another has",
		nodes + "links:\n- [leaf, dc]\n":                                                              ":5: link between leaf and dc: only hosts can tunnel",
		nodes + "links:\n- [h1, dc]\n- [dc, h1]\n":                                                    ":6: link between dc and h1: h1 has one address",
		nodes + "links:\n- [a, b]\n- [b, a]\n":                                                        ":6: link between b and a: it closes a ring",
		nodes + "links: [[h1, a]]\nendpoints:\n- {name: db, switch: a}\n":                             ":6: endpoint db: a is a plain switch",
	} {
		_, _, err := Parse("f.yaml", []byte(text))
		if err == nil || !strings.Contains(err.Error(), "f.yaml"+want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
