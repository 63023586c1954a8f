package topology

import (
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/guest"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestFabricFileShortForms(t *testing.T) {
	f := mustParse(t, `
Version: 1
table_size: 10
switches: [a, &big {name: b, table_size: 0}, {<<: *big, name: 007}]
hosts: [h]
links:
  - [a, b]
  - [a:1, b:swp7, 2.5]
  - {a: "007:4:up", b: a:p2, delay: 1.5ms}
  - [h, b]
endpoints:
  - {name: vm, host: h, addresses: 10.0.0.1/24}
  - {name: metal9, switch: a, addresses: []}
demands: [[vm, a], {src: b, dst: metal9, load: 2}]
`)
	wantList(t, linksOf(f), "a:3:p3 b:1:p1 0", "a:1:p1 b:7:swp7 2.5", "007:4:up a:2:p2 0", "h:1:p1 b:2:p2 0")
	wantList(t, demandsOf(f, f.Demands), "h a 3")
	got := fmt.Sprint(f.Nodes, f.Networks, f.Links[2].Delay, f.Endpoints[1].Port)
	wantList(t, []string{got}, "[{a switch programmed {0 0 false} 10 <nil>} {b switch programmed {0 0 false} 0 <nil>} {007 switch programmed {0 0 false} 0 <nil>} {h host programmed {0 0 false} 0 <nil>}] [{default <nil> false}] 1.5ms 4")
}

func TestDefaultsAvoidTheFilesNames(t *testing.T) {
	f := mustParse(t, "version: 1\nswitches: [a, h-a, vm1]")
	var got []string
	for _, e := range f.Endpoints {
		got = append(got, fmt.Sprint(e.Name, " ", f.Nodes[e.Node].Name, " ", e.Addresses))
	}
	wantList(t, got, "vm1-2 h-a-2 [10.0.0.1/8 fd00:f1b::1/64]", "vm2 h-h-a [10.0.0.2/8 fd00:f1b::2/64]", "vm3 h-vm1 [10.0.0.3/8 fd00:f1b::3/64]")
}

func TestEmptyListsTurnDefaultsOff(t *testing.T) {
	for lists, want := range map[string][2]int{"": {2, 1}, "endpoints: []": {2, 0}, "endpoints:": {2, 0}, "hosts: []": {1, 0}} {
		f := mustParse(t, "version: 1\nswitches: [a]\n"+lists)
		if got := [2]int{len(f.Nodes), len(f.Endpoints)}; got != want {
			t.Errorf("%q: got %v nodes and endpoints, want %v", lists, got, want)
		}
	}
}

// Running guests have these MACs and interfaces, so the values must hold in every release.
func TestEndpointDefaultsAreFixed(t *testing.T) {
	var got []string
	for _, name := range []string{"vm1", "vm2", "vm02", "a-rather-long-name"} {
		got = append(got, guest.MAC(name).String()+" "+guest.Interface(name))
	}
	wantList(t, got, "52:54:5b:ce:98:f8 ep-vm1", "52:54:5b:ce:98:f9 ep-vm2", "52:54:96:5c:80:af ep-vm02", "52:54:87:d0:2c:79 ep-a-ra87d02c79")
}

func TestFabricFileErrors(t *testing.T) {
	const head = "version: 1\nswitches: [leaf1, leaf2]\nhosts: [h1, h2]\n"
	wantParseErrors(t, map[string]string{
		"switches: [a]":            "f:1: the version is missing",
		"version: 2\nracks: []":    "f:1:…upgrade tinyfib",
		"version: one":             `f:1: there is no version "one"`,
		"version: 1":               "f:1: the file lists no switches",
		"version: 1\nswiches: [a]": `f:2: unknown key "swiches"…did you mean "switches"?`,
		"version: 1\nswitches:\n- {name: a, table-size: 1}":    `f:3:…did you mean "table_size"?`,
		"version: 1\nswitches:\n- {name: a, table_size: lots}": `f:3: table_size is "lots"`,
		"version: 1\nswitches:\n- a\n- a":                      `f:4: switch name "a" is already in use`,
		"version: 1\nswitches: {a: 1}":                         "f:2: switches must be a list",
		"version: 1\nswitches: [a\nhosts: [b]":                 "not valid YAML",
		"version: 1\nswitches: *all":                           "f:2: alias *all has no anchor",
		head + "hosts: []":                                     `f:4: key "hosts" appears twice`,
		head + "nodes: []":                                     "f:4: nodes stands in for",
		head + "---\nversion: 1":                               "f:4: a second YAML document",
		head + "links:\n- [leaf1, laef2]":                      `f:5:…did you mean "leaf2"?`,
		head + "links:\n- leaf1 leaf2":                         "f:5: a link needs two ends",
		head + "links:\n- [leaf1:0, leaf2]":                    `f:5: port "0"`,
		head + "links:\n- [leaf1:1, h1]\n- [leaf1:1, h2]":      "f:6:…port 1 of leaf1 is already in use",
		head + "links:\n- [h1, h2]":                            "f:5:…both ends are hosts",
		head + "links:\n- [leaf1, leaf2, 10G]":                 `f:5: capacity is "10G"`,
		head + "links:\n- {a: leaf1, b: h1, delay: 3}":         "f:5:…with its unit",
		head + "endpoints:\n- vm":                              "f:5:…needs either a host",
		head + "endpoints:\n- {name: v, host: leaf1}":          `f:5:…write "switch: leaf1"`,
		head + "endpoints:\n- {name: v, host: h1, mac: 1}":     "f:5:…not a MAC address",
		head + "endpoints:\n- {name: v, host: h1, network: r}": `f:5: there is no network "r"`,
		head + "demands:\n- [h1, vm1]":                         "f:5: every demand starts and ends on one node",
		head + "demands:\n- [leaf1, h1]":                       "f:5: switch leaf1 has 0 hosts",

		head + "networks: [r, b]\nendpoints:\n- {name: v, host: h1}":     "f:6:…needs a network",
		head + "endpoints:\n- {name: v, host: h1, addresses: [1.2.3.4]}": "f:5:…with a prefix length",
	})
}

// drawFabric draws from all that validation accepts, with names that YAML could misread.
func drawFabric(t *rapid.T) *fabric.Fabric {
	name := rapid.OneOf(
		rapid.SampledFrom([]string{"null", "Null", "true", "no", "1", "007", "1e3", "-", "---", "...", ".inf", "default", "h-a", "a", "vm1", "p1"}),
		rapid.StringMatching(`[A-Za-z0-9._-]{1,128}`),
	).Filter(fabric.ValidName)
	names := rapid.SliceOfNDistinct(name, 12, 12, rapid.ID).Draw(t, "names")
	amount := rapid.Float64Range(0, math.MaxFloat64)
	port := rapid.Custom(func(t *rapid.T) fabric.Port {
		return fabric.Port(rapid.IntRange(1, int(fabric.MaxPort)).Draw(t, "port"))
	})
	iface := func(usual string) string {
		return rapid.OneOf(rapid.Just(usual), name.Filter(fabric.ValidInterface)).Draw(t, "interface")
	}
	prefixes := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) netip.Prefix {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		address, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address"))
		return netip.PrefixFrom(address, rapid.IntRange(0, 8*size).Draw(t, "bits"))
	}), 0, 2)

	f := &fabric.Fabric{}
	// keep undoes a change that makes the fabric invalid.
	keep := func(change func()) {
		before := *f
		change()
		if f.Validate() != nil {
			*f = before
		}
	}
	for _, n := range names[:rapid.IntRange(0, 6).Draw(t, "nodes")] {
		node := fabric.Node{Name: n, Role: fabric.Role(rapid.IntRange(0, 1).Draw(t, "role"))}
		if node.Role == fabric.Switch {
			node.TableSize = rapid.IntRange(0, 2).Draw(t, "table size")
		}
		if rapid.Bool().Draw(t, "placed") {
			degrees := rapid.Float64Range(-90, 90)
			node.Position = &fabric.Position{Latitude: degrees.Draw(t, "latitude"), Longitude: degrees.Draw(t, "longitude")}
		}
		f.Nodes = append(f.Nodes, node)
	}
	for _, n := range rapid.SliceOfNDistinct(name, 0, 3, rapid.ID).Draw(t, "networks") {
		f.Networks = append(f.Networks, fabric.Network{Name: n})
	}
	if len(f.Nodes) == 0 {
		return f
	}
	node := func() fabric.NodeID { return fabric.NodeID(rapid.IntRange(0, len(f.Nodes)-1).Draw(t, "node")) }
	end := func() fabric.End {
		p := port.Draw(t, "port")
		return fabric.End{Node: node(), Port: p, Interface: iface(portInterface(p))}
	}
	for _, n := range names[6:] {
		link := fabric.Link{A: end(), B: end(), Capacity: amount.Draw(t, "capacity"), Delay: time.Duration(rapid.Int64Min(0).Draw(t, "delay"))}
		keep(func() { f.Links = append(f.Links, link) })

		e := fabric.Endpoint{
			Name: n, Node: node(), Interface: iface(guest.Interface(n)),
			Network:   fabric.NetworkID(rapid.IntRange(0, 2).Draw(t, "network")),
			MAC:       fabric.MAC(rapid.Uint64Max(1<<48-1).Draw(t, "mac")),
			Addresses: append([]netip.Prefix(nil), prefixes.Draw(t, "addresses")...),
		}
		if f.Nodes[e.Node].Role == fabric.Switch {
			e.Port = port.Draw(t, "port")
		}
		for _, route := range prefixes.Draw(t, "routes") {
			e.Routes = append(e.Routes, route.Masked())
		}
		keep(func() { f.Endpoints = append(f.Endpoints, e) })
		keep(func() {
			f.Demands = append(f.Demands, fabric.Demand{Src: node(), Dst: node(), Load: amount.Draw(t, "load")})
		})
		orAny := func() fabric.NodeID {
			return rapid.SampledFrom([]fabric.NodeID{fabric.AnyNode, node()}).Draw(t, "end")
		}
		keep(func() { f.Waypoints = append(f.Waypoints, fabric.Waypoint{Src: orAny(), Dst: orAny(), Via: node()}) })
	}
	return f
}

func checkRoundTrip(t rapid.TB, f *fabric.Fabric) {
	t.Helper()
	text := Format(f)
	again, _, err := Parse("formatted", text)
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	if diff := diffFabrics(f, again); diff != "" {
		t.Fatalf("%s in:\n%s", diff, text)
	}
}

func TestFormatRoundTrips(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) { checkRoundTrip(t, drawFabric(t)) })
}

func TestFormatIsTidy(t *testing.T) {
	const text = `version: 1
table_size: 8

switches:
  - a
  - {name: b, position: {latitude: 1.5, longitude: -2}}

hosts:
  - h

links:
  - [h:1:eth1, a:1]
  - {a: a:2, b: b:1, capacity: 10000000000, delay: 250us}

networks:
  - default

endpoints:
  - {name: vm, host: h, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24], routes: ["::/0"]}
`
	wantList(t, strings.Split(string(Format(mustParse(t, text))), "\n"), strings.Split(text, "\n")...)
}

func TestAMarkdownFenceIsNamed(t *testing.T) {
	_, _, err := Parse("pasted", []byte("```yaml\nversion: 1\nswitches: [s1]\n```\n"))
	if err == nil || !strings.Contains(err.Error(), "Markdown") {
		t.Error(err)
	}
}
