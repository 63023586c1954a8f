package topology

import (
	"maps"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

func (r *fabricReader) readNodes(top yamlFields) {
	r.tableSize = r.readTableSize(top["table_size"], 0)
	if top["nodes"] != nil && (top["switches"] != nil || top["hosts"] != nil) {
		r.failf(top["nodes"], "nodes stands in for switches and hosts: use one form or the other")
	}
	if isNull(top["switches"]) && isNull(top["nodes"]) {
		r.failf(r.root, "the file lists no switches: add them, as in \"switches: [leaf1, leaf2]\"")
	}
	for _, n := range r.list(top["switches"], "switches") {
		name, fields := r.entry(n, "a switch", "name", "kind", "table_size", "position", "vni", "udp_port", "ipv6")
		r.addNode(n, name, fabric.Switch, fields)
	}
	for _, n := range r.list(top["hosts"], "hosts") {
		name, fields := r.entry(n, "a host", "name", "position")
		r.addNode(n, name, fabric.Host, fields)
	}
	for _, n := range r.list(top["nodes"], "nodes") {
		name, fields := r.entry(n, "a node", "name", "role", "kind", "table_size", "position", "vni", "udp_port", "ipv6")
		switch strings.ToLower(r.text(fields["role"], "role")) {
		case fabric.Switch.String():
			r.addNode(n, name, fabric.Switch, fields)
		case fabric.Host.String():
			r.addNode(n, name, fabric.Host, fields)
		default:
			r.failf(n, "node %.140q needs \"role: switch\" or \"role: host\"", name)
		}
	}
}

func (r *fabricReader) addNode(at *yaml.Node, name string, role fabric.Role, fields yamlFields) {
	node := fabric.Node{Name: name, Role: role, Kind: r.readKind(fields["kind"]), Tunnel: r.readTunnel(fields)}
	if role == fabric.Switch {
		node.TableSize = r.tableSize
	}
	node.TableSize = r.readTableSize(fields["table_size"], node.TableSize)
	if n := fields["position"]; !isNull(n) {
		degrees := r.fields(n, "a position", "latitude", "longitude")
		node.Position = parsePosition(r.text(degrees["latitude"], "latitude"), r.text(degrees["longitude"], "longitude"))
		if node.Position == nil {
			r.failf(n, "a position needs a latitude within ±90 and a longitude within ±180 degrees")
		}
	}
	r.draft.addNode(node, at.Line)
}

func (r *fabricReader) readKind(n *yaml.Node) fabric.Kind {
	if isNull(n) {
		return fabric.Programmed
	}
	text := r.text(n, "kind")
	for _, kind := range []fabric.Kind{fabric.Programmed, fabric.Plain, fabric.VXLAN} {
		if strings.EqualFold(text, kind.String()) {
			return kind
		}
	}
	r.failf(n, "kind is %.40q: use plain for an ordinary switch, vxlan for a routed network, or programmed", text)
	return fabric.Programmed
}

func (r *fabricReader) readTunnel(fields yamlFields) fabric.Tunnel {
	number := func(key string, most uint64) uint64 {
		if isNull(fields[key]) {
			return 0
		}
		text := r.text(fields[key], key)
		value, err := strconv.ParseUint(text, 10, 32)
		if err != nil || value < 1 || value > most {
			r.failf(fields[key], "%s is %.40q: give a number from 1 to %d", key, text, most)
		}
		return value
	}
	return fabric.Tunnel{VNI: uint32(number("vni", fabric.MaxVNI)), Port: uint16(number("udp_port", 1<<16-1)), IPv6: r.readFlag(fields["ipv6"], "ipv6")}
}

func (r *fabricReader) indexNodes() {
	for id, n := range r.draft.Nodes {
		r.nodeIDs[n.Name] = fabric.NodeID(id)
	}
}

func (r *fabricReader) readTableSize(n *yaml.Node, fallback int) int {
	if isNull(n) {
		return fallback
	}
	text := r.text(n, "table_size")
	size, err := strconv.Atoi(text)
	if err != nil || size < 0 {
		r.failf(n, "table_size is %.40q: give a whole number of rules, or 0 for no limit", text)
	}
	return size
}

func (r *fabricReader) readPort(at *yaml.Node, text string) fabric.Port {
	port, ok := parsePort(text)
	if !ok {
		r.failf(at, "port %.40q is not allowed: ports go from 1 to %d", text, fabric.MaxPort)
	}
	return port
}

func (r *fabricReader) lookUpNode(at *yaml.Node, name string) (fabric.NodeID, bool) {
	id, ok := r.nodeIDs[name]
	if !ok && r.err == nil {
		r.failf(at, "there is no switch or host %.140q: %s", name, wording.Suggest(name, maps.Keys(r.nodeIDs), "list it under switches or hosts"))
	}
	return id, ok
}

func (r *fabricReader) readLink(n *yaml.Node) {
	fields := r.tuple(n, "a link", "a", "b", "capacity", "delay")
	if fields == nil {
		return
	}
	link := fabric.Link{A: r.readEnd(fields["a"]), B: r.readEnd(fields["b"]), Capacity: r.readAmount(fields["capacity"], "capacity", 0)}
	if text := r.text(fields["delay"], "delay"); text != "" {
		var err error
		link.Delay, err = time.ParseDuration(text)
		if err != nil {
			r.failf(fields["delay"], "delay is %.40q: give a time with its unit, as in 250us or 1.5ms", text)
		}
	}
	r.draft.addLink(link, n.Line)
}

// readEnd reads NODE, NODE:PORT, NODE:INTERFACE or NODE:PORT:INTERFACE.
func (r *fabricReader) readEnd(n *yaml.Node) fabric.End {
	name, rest, _ := strings.Cut(r.text(n, "the end of a link, such as leaf1:3,"), ":")
	var end fabric.End
	end.Node, _ = r.lookUpNode(n, name)
	port, iface, both := strings.Cut(rest, ":")
	if both || port != "" && strings.Trim(port, "0123456789") == "" {
		end.Port = r.readPort(n, port)
		end.Interface = iface
	} else {
		end.Interface = port
	}
	return end
}
