// Package flowdump reads the flows that `ovs-ofctl dump-flows` and `ovs-appctl bridge/dump-flows`
// print, and writes them as `ovs-ofctl add-flows` reads them. Field values and actions stay text,
// so it needs to know neither the switch's port names nor every extension of Open vSwitch.
package flowdump

import (
	"strconv"
	"strings"
)

// MaxPriority is the highest priority that OpenFlow has.
const MaxPriority = 65535

// Flow is one line of a dump, without its statistics.
type Flow struct {
	Line int
	// Table is a number or a name.
	Table    string
	Priority int
	Cookie   uint64
	// Settings are the timeouts, the importance and the flags.
	Settings []Field
	Match    Match
	Actions  string
}

// Match is a flow's match, as it was written.
type Match []Field

// Field is a name and its value, with any mask. A flag, or a protocol such as tcp, has no value.
type Field struct{ Name, Value string }

func (f Field) String() string {
	if f.Value == "" {
		return f.Name
	}
	return f.Name + "=" + f.Value
}

// String returns the flow as a line for `ovs-ofctl add-flows`.
func (f Flow) String() string {
	var line strings.Builder
	if f.Cookie != 0 {
		line.WriteString("cookie=0x" + strconv.FormatUint(f.Cookie, 16) + ",")
	}
	line.WriteString("table=" + f.Table + ",")
	for _, setting := range f.Settings {
		line.WriteString(setting.String() + ",")
	}
	line.WriteString("priority=" + strconv.Itoa(f.Priority))
	for _, field := range f.Match {
		line.WriteString("," + field.String())
	}
	line.WriteString(" actions=" + f.Actions)
	return line.String()
}
