package topology

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames/spelling"
	"github.com/tinyfib/tinyfib/internal/model/guest"
)

// Format writes a valid fabric as a fabric file, one entry to a line. [Parse] reads it back as the
// same fabric. Ports and MACs are always spelt out, so that they stay put when the file is edited.
func Format(f *fabric.Fabric) []byte {
	w := &fabricWriter{Fabric: f, tableSize: commonTableSize(f.Nodes)}
	fmt.Fprintf(&w.out, "version: %d\n", fabricFileVersion)
	if w.tableSize != 0 {
		fmt.Fprintf(&w.out, "table_size: %d\n", w.tableSize)
	}
	switches := 0
	for switches < len(f.Nodes) && f.Nodes[switches].Role == fabric.Switch {
		switches++
	}
	// Two lists would renumber the nodes of a fabric that has a host before a switch.
	w.mixed = slices.ContainsFunc(f.Nodes[switches:], func(n fabric.Node) bool { return n.Role == fabric.Switch })
	if w.mixed {
		writeSection(&w.out, "nodes", f.Nodes, w.node)
	} else {
		writeSection(&w.out, "switches", f.Nodes[:switches], w.node)
		writeSection(&w.out, "hosts", f.Nodes[switches:], w.node)
	}
	writeSection(&w.out, "links", f.Links, w.link)
	writeSection(&w.out, "networks", f.Networks, formatNetwork)
	writeSection(&w.out, "endpoints", f.Endpoints, w.endpoint)
	if len(f.Demands) > 0 {
		writeSection(&w.out, "demands", f.Demands, w.demand)
	}
	if len(f.Waypoints) > 0 {
		writeSection(&w.out, "waypoints", f.Waypoints, w.waypoint)
	}
	if len(f.Schedule) > 0 {
		writeSection(&w.out, "schedule", f.Schedule, w.period)
	}
	return w.out.Bytes()
}

type fabricWriter struct {
	*fabric.Fabric
	out       bytes.Buffer
	tableSize int
	mixed     bool
}

// commonTableSize returns the size that all switches share, or 0.
func commonTableSize(nodes []fabric.Node) int {
	size := 0
	for _, n := range nodes {
		if n.Role != fabric.Switch {
			continue
		}
		if n.TableSize == 0 || size != 0 && size != n.TableSize {
			return 0
		}
		size = n.TableSize
	}
	return size
}

func writeSection[T any](out *bytes.Buffer, key string, entries []T, format func(T) string) {
	if len(entries) == 0 {
		fmt.Fprintf(out, "\n%s: []\n", key)
		return
	}
	fmt.Fprintf(out, "\n%s:\n", key)
	for _, entry := range entries {
		fmt.Fprintf(out, "  - %s\n", format(entry))
	}
}

// scalar quotes what some YAML reader could take for anything but a string.
func scalar(text string) string {
	lower := strings.ToLower(text)
	if lower == "" || lower[0] < 'a' || lower[0] > 'z' ||
		slices.Contains([]string{"null", "true", "false", "yes", "no", "on", "off", "y", "n"}, lower) {
		return strconv.Quote(text)
	}
	return text
}

func flowMapping(fields []string) string { return "{" + strings.Join(fields, ", ") + "}" }

func (w *fabricWriter) name(id fabric.NodeID) string { return scalar(w.Nodes[id].Name) }

func (w *fabricWriter) node(n fabric.Node) string {
	fields := []string{"name: " + scalar(n.Name)}
	if w.mixed {
		fields = append(fields, "role: "+n.Role.String())
	}
	if n.Kind != fabric.Programmed {
		fields = append(fields, "kind: "+n.Kind.String())
	}
	if n.Tunnel.VNI != 0 {
		fields = append(fields, fmt.Sprint("vni: ", n.Tunnel.VNI))
	}
	if n.Tunnel.Port != 0 {
		fields = append(fields, fmt.Sprint("udp_port: ", n.Tunnel.Port))
	}
	if n.Tunnel.IPv6 {
		fields = append(fields, "ipv6: true")
	}
	if n.Role == fabric.Switch && n.TableSize != w.tableSize {
		fields = append(fields, "table_size: "+strconv.Itoa(n.TableSize))
	}
	if p := n.Position; p != nil {
		fields = append(fields, fmt.Sprintf("position: {latitude: %s, longitude: %s}", formatNumber(p.Latitude), formatNumber(p.Longitude)))
	}
	if len(fields) == 1 {
		return scalar(n.Name)
	}
	return flowMapping(fields)
}

func (w *fabricWriter) end(e fabric.End) string {
	text := w.Nodes[e.Node].Name + ":" + strconv.Itoa(int(e.Port))
	if e.Interface != portInterface(e.Port) {
		text += ":" + e.Interface
	}
	return scalar(text)
}

func (w *fabricWriter) link(l fabric.Link) string {
	if l.Capacity == 0 && l.Delay == 0 {
		return "[" + w.end(l.A) + ", " + w.end(l.B) + "]"
	}
	fields := []string{"a: " + w.end(l.A), "b: " + w.end(l.B)}
	if l.Capacity != 0 {
		fields = append(fields, "capacity: "+formatNumber(l.Capacity))
	}
	if l.Delay != 0 {
		fields = append(fields, "delay: "+strings.Replace(l.Delay.String(), "µ", "u", 1))
	}
	return flowMapping(fields)
}

func (w *fabricWriter) endpoint(e fabric.Endpoint) string {
	fields := []string{"name: " + scalar(e.Name), w.Nodes[e.Node].Role.String() + ": " + w.name(e.Node)}
	if e.Port != 0 {
		fields = append(fields, "port: "+strconv.Itoa(int(e.Port)))
	}
	if e.Interface != guest.Interface(e.Name) {
		fields = append(fields, "interface: "+scalar(e.Interface))
	}
	if network := w.Networks[e.Network].Name; len(w.Networks) > 1 || network != guest.DefaultNetwork {
		fields = append(fields, "network: "+scalar(network))
	}
	fields = append(fields, "mac: "+strconv.Quote(e.MAC.String()), "addresses: "+prefixList(e.Addresses))
	if len(e.MACs) > 0 {
		var macs []string
		for _, mac := range e.MACs {
			macs = append(macs, strconv.Quote(mac.String()))
		}
		fields = append(fields, "macs: ["+strings.Join(macs, ", ")+"]")
	}
	if len(e.Routes) > 0 {
		fields = append(fields, "routes: "+prefixList(e.Routes))
	}
	if len(e.Virtual) > 0 {
		fields = append(fields, "virtual: "+prefixList(e.Virtual))
	}
	if e.BroadcastLimit != 0 {
		fields = append(fields, fmt.Sprint("broadcast_limit: ", e.BroadcastLimit))
	}
	if e.IfaceID != "" {
		fields = append(fields, "iface_id: "+scalar(e.IfaceID))
	}
	return flowMapping(fields)
}

func prefixList[T netip.Prefix | netip.Addr](prefixes []T) string {
	items := make([]string, len(prefixes))
	for i, p := range prefixes {
		items[i] = fmt.Sprint(p)
		if items[i][0] == ':' {
			items[i] = strconv.Quote(items[i])
		}
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func (w *fabricWriter) demand(d fabric.Demand) string {
	return "[" + w.name(d.Src) + ", " + w.name(d.Dst) + ", " + formatNumber(d.Load) + "]"
}

func (w *fabricWriter) waypoint(p fabric.Waypoint) string {
	var fields []string
	if p.Src != fabric.AnyNode {
		fields = append(fields, "src: "+w.name(p.Src))
	}
	if p.Dst != fabric.AnyNode {
		fields = append(fields, "dst: "+w.name(p.Dst))
	}
	return flowMapping(append(fields, "via: "+w.name(p.Via)))
}

func formatNetwork(n fabric.Network) string {
	if n.Policy == nil && !n.SLAAC {
		return scalar(n.Name)
	}
	var text strings.Builder
	text.WriteString("name: " + scalar(n.Name))
	if n.SLAAC {
		text.WriteString("\n    slaac: true")
	}
	if n.Policy == nil {
		return text.String()
	}
	fmt.Fprintf(&text, "\n    policy:\n      default: %s", n.Policy.Default)
	if len(n.Policy.Rules) > 0 {
		text.WriteString("\n      rules:")
	}
	for _, rule := range n.Policy.Rules {
		fields := []string{spelling.Rule(rule)}
		if rule.Name != "" {
			fields = slices.Insert(fields, 0, "name: "+scalar(rule.Name))
		}
		text.WriteString("\n        - " + flowMapping(fields))
	}
	return text.String()
}

func (w *fabricWriter) period(p fabric.Period) string {
	layout := hoursAndMinutes
	if p.Start%time.Minute != 0 {
		layout = time.TimeOnly
	}
	fields := []string{"name: " + scalar(p.Name), "start: " + strconv.Quote(time.Time{}.Add(p.Start).Format(layout))}
	if p.Scale != 1 {
		fields = append(fields, "scale: "+formatNumber(p.Scale))
	}
	if len(p.Demands) == 0 {
		return flowMapping(fields)
	}
	fields = append(fields, "demands:")
	for _, d := range p.Demands {
		fields = append(fields, "  - "+w.demand(d))
	}
	return strings.Join(fields, "\n    ")
}
