package portbind

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

func TestBind(t *testing.T) {
	pipeline := &flow.Pipeline{
		Ports:     []flow.Port{{Number: 7, Interface: "named", Endpoint: "vm", IfaceID: "id"}, {Number: 1, Interface: "cable"}},
		Endpoints: []flow.Endpoint{{Port: 7, MAC: 0x5254_0000_000a}},
	}
	type all = []ovsdb.Interface
	for name, c := range map[string]struct {
		have                all
		inUse               string
		want                string
		lent                fabric.Port
		wantsComplaint      string
		noFastPath, opening bool
	}{
		"by name":                {want: "named"},
		"by name, added by hand": {have: all{{Name: "named", Number: 3}}, want: "named", lent: 3},
		"an id beats a name":     {have: all{{Name: "named", Number: 7, Own: true}, {Name: "tap", Number: 3, ID: "id", AttachedMAC: "52:54:00:00:00:0A"}}, want: "tap", lent: 3},
		"being opened":           {have: all{{Name: "tap", ID: "id", Opening: true}}, want: "tap", opening: true},
		"the same, for OVS":      {have: all{{Name: "tap", ID: "id", Opening: true}}, noFastPath: true, want: "named"},
		"two, one open":          {have: all{{Name: "new", ID: "id", Opening: true}, {Name: "old", Number: 3, ID: "id"}}, want: "old", lent: 3},
		"not opened":             {have: all{{Name: "tap", ID: "id"}}, want: "named"},
		"inactive":               {have: all{{Name: "named", Number: 3, ID: "id", Inactive: true}}},
		"another guest's name":   {have: all{{Name: "named", Number: 3, ID: "other"}}, wantsComplaint: `iface-id is "other"`},
		"another MAC":            {have: all{{Name: "tap", Number: 3, ID: "id", AttachedMAC: "52:54:00:00:00:0b"}}, want: "named", wantsComplaint: "attached-mac"},
		"internal":               {have: all{{Name: "tap", Number: 3, ID: "id", Type: "internal"}}, want: "named", wantsComplaint: "type"},
		"a cable":                {have: all{{Name: "cable", Number: 3, ID: "id"}}, want: "named"},
		"two, one in use":        {have: all{{Name: "old", Number: 3, ID: "id"}, {Name: "new", Number: 4, ID: "id"}}, inUse: "old", want: "old", lent: 3, wantsComplaint: "2 interfaces"},
		"two, after a restart":   {have: all{{Name: "old", Number: 3, ID: "id", Ready: "vm"}, {Name: "new", Number: 4, ID: "id"}}, want: "old", lent: 3, wantsComplaint: "2 interfaces"},
	} {
		bridge := &ovsdb.Bridge{Interfaces: map[string]ovsdb.Interface{}}
		for _, i := range c.have {
			bridge.Interfaces[i.Name] = i
		}
		b := Bind(pipeline, bridge, func(fabric.Port) string { return c.inUse }, !c.noFastPath)
		refused := Join(b.Faults[7])
		if b.Ports[0].Interface != c.want || b.Lent[7] != c.lent || b.Opening[7] != c.opening || b.Ports[1].Interface != "cable" ||
			(refused == nil) != (c.wantsComplaint == "") || !strings.Contains(fmt.Sprint(refused), c.wantsComplaint) {
			t.Errorf("%s: %+v", name, b)
		}
	}
}
