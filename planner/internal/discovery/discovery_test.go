package discovery

import (
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

// site is what agents hear, by node.
type site map[string]*api.SurveyResult

// at takes NODE:INTERFACE.
func (s site) at(place string) *api.SurveyedInterface {
	node, iface, _ := strings.Cut(place, ":")
	if s[node] == nil {
		s[node] = &api.SurveyResult{}
	}
	for _, known := range s[node].GetInterfaces() {
		if known.GetName() == iface {
			return known
		}
	}
	added := &api.SurveyedInterface{Name: iface, State: listened, Mac: uint64(crc32.ChecksumIEEE([]byte(place)))}
	s[node].Interfaces = append(s[node].Interfaces, added)
	return added
}

func (s site) hears(place string, kind api.Sender_Kind, from string) site {
	node, iface, _ := strings.Cut(from, ":")
	sender := &api.Sender{Kind: kind, Node: node, Interface: iface}
	if kind == api.Sender_KIND_FOREIGN {
		sender.Chassis = uint64(crc32.ChecksumIEEE([]byte(node)))
	}
	s.at(place).Senders = append(s.at(place).Senders, sender)
	return s
}

func (s site) all(kind api.Sender_Kind, places ...string) site {
	for _, a := range places {
		for _, b := range places {
			if a != b {
				s.hears(a, kind, b)
			}
		}
	}
	return s
}

func (s site) cable(places ...string) site  { return s.all(api.Sender_KIND_AGENT, places...) }
func (s site) bridge(places ...string) site { return s.all(api.Sender_KIND_FORWARDED, places...) }
func (s site) lldp(place, from string) site { return s.hears(place, api.Sender_KIND_FOREIGN, from) }

func (s site) state(state api.SurveyedInterface_State, places ...string) site {
	for _, place := range places {
		s.at(place).State = state
	}
	return s
}

// cablesOf spells each link with a "#" before a host, and a "~" before a plain switch, whose ports it leaves out.
func cablesOf(f *fabric.Fabric) (cables []string) {
	if f == nil {
		return nil
	}
	spell := func(e fabric.End) string {
		switch node := f.Nodes[e.Node]; {
		case !node.HasAgent():
			return "~" + node.Name
		case node.Role == fabric.Host:
			return "#" + node.Name + ":" + e.Interface
		default:
			return node.Name + ":" + e.Interface
		}
	}
	for _, link := range f.Links {
		a, b := spell(link.A), spell(link.B)
		cables = append(cables, min(a, b)+"="+max(a, b))
	}
	slices.Sort(cables)
	return cables
}

func TestGeneratedFabricsAreFoundAgain(t *testing.T) {
	for _, source := range []string{"fattree:k=4", "fattree:k=8", "leafspine:spines=2,leaves=2,hosts=2", "leafspine:spines=4,leaves=6,hosts=1"} {
		want, _, err := topology.Load(source)
		testenv.Check(t, err)
		s := site{}
		for _, l := range want.Links {
			s.cable(want.Nodes[l.A.Node].Name+":"+l.A.Interface, want.Nodes[l.B.Node].Name+":"+l.B.Interface)
		}
		got, err := Merge(nil, s, Choices{})
		testenv.Check(t, err)
		if diff := cmp.Diff(cablesOf(want), cablesOf(got.Fabric)); diff != "" || got.Warnings != nil || got.Unsettled != nil {
			t.Errorf("%s: %q %s", source, got.Warnings, diff)
		}
		got, err = Merge(want, s, Choices{})
		testenv.Check(t, err)
		if diff := cmp.Diff(string(topology.Format(want)), string(topology.Format(got.Fabric))); diff != "" {
			t.Errorf("%s changes: %s", source, diff)
		}
	}
}

const (
	programmed = "switches: [s]\nhosts: [a, b]\nlinks: [[a:e, s:p1, 10], [b:e, s:p2]]\n"
	onRack     = "switches: [{name: rack, kind: plain}]\nhosts: [a, b]\nlinks: [[a:e, rack], [b:e, rack]]\n"
	twoRacks   = "switches: [{name: t1, kind: plain}, {name: t2, kind: plain}]\nhosts: [a, b, c]\nlinks: [[a:e, t1], [b:e, t1], [c:e, t2], [t1, t2]]\n"
	noCarrier  = api.SurveyedInterface_STATE_NO_CARRIER
)

func parse(t testing.TB, cabling string) *fabric.Fabric {
	if cabling == "" {
		return nil
	}
	f, _, err := topology.Parse("test", []byte("version: 1\n"+cabling))
	testenv.Check(t, err)
	return f
}

func TestWhatIsHeardBecomesCabling(t *testing.T) {
	for name, c := range map[string]struct {
		running string
		heard   site
		choices Choices
		// said is a part of the warnings, which are to be none if it is empty.
		want, said string
	}{
		"a silent switch":    {heard: site{}.bridge("a:e", "b:e", "c:e"), want: "#a:e=~segment #b:e=~segment #c:e=~segment"},
		"a hub":              {heard: site{}.cable("a:e", "b:e", "c:e").lldp("a:e", "x:1").lldp("a:e", "y:1"), want: "#a:e=~segment #b:e=~segment #c:e=~segment"},
		"hosts back to back": {heard: site{}.cable("a:e", "b:e"), want: "#a:e=~segment #b:e=~segment"},
		"two named switches": {
			heard: site{}.bridge("a:e", "b:e").bridge("a:f", "b:f").lldp("a:e", "t1.example.net:1").lldp("a:f", "t2:1").lldp("b:f", "t2:2"),
			want:  "#a:e=~t1 #a:f=~t2 #b:e=~t1 #b:f=~t2",
		},
		"a trunk": {heard: site{}.bridge("a:e", "b:e").lldp("a:e", "t1:1").lldp("b:e", "t2:1"), want: "#a:e=~t1 #b:e=~t2 ~t1=~t2"},
		"two VLANs": {
			heard: site{}.bridge("a:e", "b:e").bridge("a:f", "b:f").lldp("a:e", "t:1").lldp("a:f", "t:2"),
			want:  "#a:e=~t #a:f=~t-2 #b:e=~t #b:f=~t-2",
		},
		"a switch that passes nothing": {heard: site{}.lldp("a:e", "t:1").lldp("b:e", "t:2"), want: "#a:e=~t #b:e=~t", said: "one VLAN"},
		"a daemon beside an agent":     {heard: site{}.cable("a:e", "b:e", "c:e").lldp("a:e", "b.example.net:e"), want: "#a:e=~segment #b:e=~segment #c:e=~segment"},
		"hosts with two cables": {
			heard: site{}.cable("a:e", "s:p1").cable("a:f", "t:p1").cable("b:e", "s:p2").cable("b:f", "t:p2").cable("s:p3", "t:p3"),
			want:  "#a:e=s:p1 #a:f=t:p1 #b:e=s:p2 #b:f=t:p2 s:p3=t:p3",
		},
		"a role that is given": {heard: site{}.cable("a:e", "s:p1"), choices: Choices{Switches: []string{"s*"}}, want: "#a:e=s:p1"},
		"a one-sided cable":    {heard: site{}.hears("a:e", api.Sender_KIND_AGENT, "b:e").state(listened, "b:e"), said: "cable at b:e is one-sided"},
		"a loop":               {heard: site{}.cable("s:p1", "s:p2"), said: "s:p1, s:p2 hear only each other"},
		"a loop further on":    {heard: site{}.bridge("a:e", "b:e").hears("a:e", api.Sender_KIND_FORWARDED, "a:e"), want: "#a:e=~segment #b:e=~segment", said: "a:e hears itself"},
		"another fabric":       {heard: site{}.hears("a:e", api.Sender_KIND_AGENT, "x:e"), said: `an agent of "x"`},

		"a moved cable":         {running: programmed, heard: site{}.cable("a:e", "s:p3").cable("b:e", "s:p2"), want: "#a:e=s:p3 #b:e=s:p2"},
		"an unplugged cable":    {running: programmed, heard: site{}.state(noCarrier, "a:e", "s:p1"), want: "#b:e=s:p2"},
		"a sleeping cable":      {running: programmed, heard: site{}.state(noCarrier, "a:e").state(down, "s:p1"), want: "#a:e=s:p1 #b:e=s:p2"},
		"hosts that are away":   {running: programmed, heard: site{}.state(noCarrier, "s:p1").state(listened, "s:p2"), want: "#a:e=s:p1 #b:e=s:p2"},
		"an old agent's probes": {running: programmed, heard: site{}.hears("a:e", api.Sender_KIND_AGENT, "s:p2"), want: "#a:e=s:p2"},
		"a new switch": {
			running: programmed, heard: site{}.cable("s:p9", "t:p9").cable("c:e", "t:p1"),
			want: "#a:e=s:p1 #b:e=s:p2 #c:e=t:p1 s:p9=t:p9",
		},
		"a switch keeps its name":    {running: onRack, heard: site{}.bridge("a:e", "b:e", "c:e").lldp("c:e", "t:3").lldp("a:e", "t:1"), want: "#a:e=~rack #b:e=~rack #c:e=~rack"},
		"a switch forwards LLDP":     {running: onRack, heard: site{}.cable("a:e", "b:e"), want: "#a:e=~rack #b:e=~rack"},
		"silent switches stay apart": {running: twoRacks, heard: site{}.bridge("a:e", "b:e", "c:e"), want: "#a:e=~t1 #b:e=~t1 #c:e=~t2 ~t1=~t2"},
		"a move between switches": {
			running: twoRacks, heard: site{}.bridge("a:e", "b:e", "c:e").lldp("a:e", "t1:1").lldp("b:e", "t2:2").lldp("c:e", "t2:1"),
			want: "#a:e=~t1 #b:e=~t2 #c:e=~t2 ~t1=~t2",
		},
		"tunnels stay": {running: strings.ReplaceAll(onRack, "plain", "vxlan"), heard: site{}.bridge("a:e", "b:e").lldp("a:e", "t:1"), want: "#a:e=~rack #b:e=~rack"},
	} {
		running := parse(t, c.running)
		got, err := Merge(running, c.heard, c.choices)
		cables, said := strings.Join(cablesOf(got.Fabric), " "), strings.Join(got.Warnings, "\n")
		if err != nil || cables != c.want || !strings.Contains(said, c.said) || c.said == "" && said != "" {
			t.Errorf("%s: got %q, %q, %v; want %q, %q", name, cables, said, err, c.want, c.said)
		}
		if running != nil && string(topology.Format(running)) != string(topology.Format(parse(t, c.running))) {
			t.Errorf("%s: the running fabric has changed", name)
		}
	}
}

func TestTheRestOfTheFileStays(t *testing.T) {
	const rest = `networks: [{name: red, policy: {default: deny}}]
endpoints: [{name: x, host: a, network: red, addresses: []}, {name: z, host: b, network: red, addresses: []}]
demands: [[a, b, 3]]
waypoints: [{src: b, via: s}]
`
	got, err := Merge(parse(t, programmed+rest), site{}.cable("a:e", "t:p1").cable("t:p2", "s:p1"), Choices{})
	testenv.Check(t, err)
	want := parse(t, "switches: [s, t]\nhosts: [a, b]\nlinks: [[b:e, s:p2], [a:e, t:p1, 10], [s:p1, t:p2, 10]]\n"+rest)
	if diff := cmp.Diff(string(topology.Format(want)), string(topology.Format(got.Fabric))); diff != "" {
		t.Error(diff)
	}
}

// Whatever is heard, the result is a file that reads back as it is, and messages that a terminal only shows.
func FuzzMerge(f *testing.F) {
	f.Add([]byte{0, 3, 1, 1, 3, 2, 4, 1, 1, 5, 1, 0}, "tor\x1b[2J\"]\n- x: {", "../\xff")
	f.Add([]byte{0, 2, 1, 1, 2, 2, 3, 3, 3, 5, 3, 4}, "null", "lo")
	places := []string{"a:e", "b:e", "c:e", "s:p1", "s:p2", "d:e", "a:f"}
	f.Fuzz(func(t *testing.T, hearings []byte, name, port string) {
		s := site{}
		for h := range slices.Chunk(hearings[:len(hearings)/3*3], 3) {
			from := append(slices.Clone(places), name+":"+port, "t1:"+port)
			kind := api.Sender_Kind(h[1] % 4)
			if kind == api.Sender_KIND_FOREIGN {
				from = from[len(places):]
			}
			s.hears(places[int(h[0])%len(places)], kind, from[int(h[2])%len(from)])
		}
		for _, cabling := range []string{"", programmed, twoRacks} {
			got, err := Merge(parse(t, cabling), s, Choices{})
			if err != nil {
				t.Fatal(err)
			}
			if said := fmt.Sprint(got.Warnings, got.Guesses, got.Unsettled); said != wording.Printable(said) {
				t.Errorf("it says %q", said)
			}
			if got.Fabric == nil {
				continue
			}
			file := topology.Format(got.Fabric)
			read, _, err := topology.Parse("discovered", file)
			if err != nil || !slices.Equal(cablesOf(read), cablesOf(got.Fabric)) {
				t.Errorf("%v in\n%s", err, file)
			}
		}
	})
}
