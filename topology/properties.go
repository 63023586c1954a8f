package topology

import (
	"cmp"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// property is something that a graph file may say about a node or an edge, and tinyfib uses.
type property uint8

const (
	propLabel property = iota
	propName
	propRole
	propType
	propLatitude
	propLongitude
	propCapacity
	propSpeed // in bit/s
	propertyCount
)

var propertyNames = map[string]property{
	"label": propLabel, "name": propName,
	"role": propRole, "function": propRole, "kind": propRole, "type": propType,
	"latitude": propLatitude, "lat": propLatitude,
	"longitude": propLongitude, "lon": propLongitude, "lng": propLongitude,
	"capacity": propCapacity, "bandwidth": propCapacity, "bw": propCapacity, "linkspeedraw": propSpeed,
}

const maxPropertyLength = 1024

type properties [propertyCount]string

// set ignores what tinyfib has no use for.
func (p *properties) set(name, value string) {
	if which, used := propertyNames[strings.ToLower(name)]; used && value != "" {
		// A default applies to every node, so a huge one would multiply the work.
		p[which] = value[:min(len(value), maxPropertyLength)]
	}
}

func (p *properties) role() fabric.Role {
	// The type must match exactly: the Topology Zoo uses it for the free text of a map's legend.
	if strings.EqualFold(p[propRole], "host") || p[propType] == "host" {
		return fabric.Host
	}
	return fabric.Switch
}

// capacity returns 0 if there is none.
func (p *properties) capacity(file *userfile.File, line int) (float64, error) {
	text := cmp.Or(p[propCapacity], p[propSpeed], "0")
	capacity, ok := parseCapacity(text)
	if !ok {
		return 0, file.Errorf(line, "the edge's capacity is %.40q: give a number, 0 or more, or a speed such as 10Gbps", text)
	}
	return capacity, nil
}
