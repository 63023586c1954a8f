package topology

import (
	"maps"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/guest"
	"github.com/tinyfib/tinyfib/internal/wording"
)

const fabricFileVersion = 1

var fabricFileKeys = []string{"version", "table_size", "switches", "hosts", "nodes", "links", "networks", "endpoints", "demands", "waypoints", "schedule"}

// fabricReader reads tinyfib's own format. A person wrote the file for tinyfib, so where the other
// readers repair and warn, this one refuses.
type fabricReader struct {
	*yamlDoc
	draft      *draft
	tableSize  int // of switches that give none
	nodeIDs    map[string]fabric.NodeID
	networkIDs map[string]fabric.NetworkID
}

func readFabricFile(doc *yamlDoc) (*draft, error) {
	d := &draft{file: doc.file}
	r := &fabricReader{yamlDoc: doc, draft: d, nodeIDs: map[string]fabric.NodeID{}, networkIDs: map[string]fabric.NetworkID{}}
	top := r.sections()
	r.readNodes(top)
	links, endpoints := r.list(top["links"], "links"), r.list(top["endpoints"], "endpoints")
	if r.err != nil {
		return nil, r.err
	}
	if err := checkCounts(doc.file, len(d.Nodes), len(links)); err != nil {
		return nil, err
	}
	// Faults in the names come first, since they would show as confusing faults in what refers to them.
	if err := d.validate(); err != nil {
		return nil, err
	}
	r.indexNodes()
	for _, n := range links {
		r.readLink(n)
	}
	if top["hosts"] == nil && top["nodes"] == nil && len(d.Nodes) > 0 {
		taken := d.nodeNames()
		for _, n := range endpoints {
			taken[r.text(r.fields(n, "an endpoint")["name"], "name")] = true
		}
		d.addHostOnEverySwitch(taken)
		r.indexNodes()
	}
	r.readNetworks(top["networks"], len(endpoints) > 0)
	r.readEndpoints(endpoints)
	if top["endpoints"] == nil {
		d.addDefaultEndpoints()
		doc.file.Warnf(0, "the file names no endpoints, so each host gets one; write \"endpoints: []\" for none")
	}
	d.traffic = r.readDemands(top["demands"])
	d.waypoints = r.readWaypoints(top["waypoints"])
	d.periods = r.readSchedule(top["schedule"])
	return d, r.err
}

// sections checks the version before the keys, since a later version may have other keys.
func (r *fabricReader) sections() yamlFields {
	node := r.fields(r.root, "a fabric file")["version"]
	if node == nil {
		r.fields(r.root, "a fabric file", fabricFileKeys...)
		r.failf(r.root, "the version is missing: start the file with \"version: %d\"", fabricFileVersion)
		return nil
	}
	text := r.text(node, "version")
	switch version, _ := parseNumber(text); {
	case version > fabricFileVersion:
		r.failf(node, "the file has version %.20s, and this tinyfib reads version %d: upgrade tinyfib", text, fabricFileVersion)
	case version != fabricFileVersion:
		r.failf(node, "there is no version %.20q: write \"version: %d\"", text, fabricFileVersion)
	}
	return r.fields(r.root, "a fabric file", fabricFileKeys...)
}

// entry reads a mapping that has a name, or its short form, the name alone.
func (r *fabricReader) entry(n *yaml.Node, what string, keys ...string) (string, yamlFields) {
	fields := yamlFields{"name": n}
	if !isKind(n, yaml.ScalarNode) {
		fields = r.fields(n, what, keys...)
	}
	name := r.text(fields["name"], "name")
	if name == "" {
		r.failf(n, "%s needs a name", what)
	}
	return name, fields
}

func (r *fabricReader) readNodes(top yamlFields) {
	r.tableSize = r.readTableSize(top["table_size"], 0)
	if top["nodes"] != nil && (top["switches"] != nil || top["hosts"] != nil) {
		r.failf(top["nodes"], "nodes stands in for switches and hosts: use one form or the other")
	}
	if isNull(top["switches"]) && isNull(top["nodes"]) {
		r.failf(r.root, "the file lists no switches: add them, as in \"switches: [leaf1, leaf2]\"")
	}
	for _, n := range r.list(top["switches"], "switches") {
		name, fields := r.entry(n, "a switch", "name", "table_size", "position")
		r.addNode(n, name, fabric.Switch, fields)
	}
	for _, n := range r.list(top["hosts"], "hosts") {
		name, fields := r.entry(n, "a host", "name", "position")
		r.addNode(n, name, fabric.Host, fields)
	}
	for _, n := range r.list(top["nodes"], "nodes") {
		name, fields := r.entry(n, "a node", "name", "role", "table_size", "position")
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
	node := fabric.Node{Name: name, Role: role}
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

func (r *fabricReader) readAmount(n *yaml.Node, what string, fallback float64) float64 {
	if isNull(n) {
		return fallback
	}
	text := r.text(n, what)
	x, ok := parseAmount(text)
	if !ok {
		r.failf(n, "%s is %.40q: give a plain number without a unit, 0 or more", what, text)
	}
	return x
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

// tuple reads a mapping, or its short form: a list of the values of its first two or more keys.
func (r *fabricReader) tuple(n *yaml.Node, what string, keys ...string) yamlFields {
	fields := yamlFields{}
	if isKind(n, yaml.MappingNode) {
		fields = r.fields(n, what, keys...)
	} else if values := target(n).Content; len(values) <= 3 {
		for i, value := range values {
			fields[keys[i]] = value
		}
	}
	if isNull(fields[keys[0]]) || isNull(fields[keys[1]]) {
		r.failf(n, "%s needs two ends: write [x, y], [x, y, %s] or {%s: x, %s: y}", what, keys[2], keys[0], keys[1])
		return nil
	}
	return fields
}

func (r *fabricReader) readLink(n *yaml.Node) {
	fields := r.tuple(n, "a link", "a", "b", "capacity", "delay")
	if fields == nil {
		return
	}
	link := fabric.Link{A: r.readEnd(fields["a"]), B: r.readEnd(fields["b"]), Capacity: r.readAmount(fields["capacity"], "capacity", 0)}
	if text := r.text(fields["delay"], "delay"); text != "" {
		var err error
		if link.Delay, err = time.ParseDuration(text); err != nil {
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
		end.Port, end.Interface = r.readPort(n, port), iface
	} else {
		end.Interface = port
	}
	return end
}

func (r *fabricReader) readNetworks(section *yaml.Node, needed bool) {
	for _, n := range r.list(section, "networks") {
		name, fields := r.entry(n, "a network", "name", "policy")
		policy, ruleLines := r.readPolicy(fields["policy"])
		r.draft.addNetwork(fabric.Network{Name: name, Policy: policy}, n.Line, ruleLines)
	}
	if len(r.draft.Networks) == 0 && (needed || isNull(section)) {
		r.draft.addNetwork(fabric.Network{Name: guest.DefaultNetwork}, 0, nil)
	}
	for id, network := range r.draft.Networks {
		r.networkIDs[network.Name] = fabric.NetworkID(id)
	}
}

func (r *fabricReader) readEndpoints(entries []*yaml.Node) {
	var unaddressed []string
	for _, n := range entries {
		name, fields := r.entry(n, "an endpoint", "name", "host", "switch", "port", "interface", "network", "mac", "addresses", "routes", "virtual", "iface_id")
		e := fabric.Endpoint{
			Name:      name,
			Node:      r.readAttachment(n, name, fields),
			Interface: r.text(fields["interface"], "interface"),
			Network:   r.readMembership(n, name, fields["network"]),
			MAC:       guest.MAC(name),
			Addresses: r.readPrefixes(fields["addresses"], "address"),
			Routes:    r.readPrefixes(fields["routes"], "route"),
			Virtual:   r.readVirtual(fields["virtual"]),
			IfaceID:   r.text(fields["iface_id"], "iface_id"),
		}
		if e.Interface == "" {
			e.Interface = guest.Interface(name)
		}
		if port := fields["port"]; !isNull(port) {
			e.Port = r.readPort(port, r.text(port, "port"))
		}
		if mac := fields["mac"]; !isNull(mac) {
			var err error
			if e.MAC, err = fabric.ParseMAC(r.text(mac, "mac")); err != nil {
				r.failf(mac, "%w", err)
			}
		}
		if fields["addresses"] == nil {
			unaddressed = append(unaddressed, name)
		}
		r.draft.addEndpoint(e, n.Line)
	}
	if len(unaddressed) > 0 {
		r.file.Warnf(0, "no addresses are listed for %s, which leaves only the IPv6 link-local one; write \"addresses: []\" if that is meant",
			wording.SomeOf(unaddressed))
	}
}

func (r *fabricReader) readAttachment(at *yaml.Node, endpoint string, fields yamlFields) fabric.NodeID {
	if isNull(fields["host"]) == isNull(fields["switch"]) {
		r.failf(at, "endpoint %.140q needs either a host or, if it is bare metal, a switch", endpoint)
		return 0
	}
	role := fabric.Host
	if isNull(fields["host"]) {
		role = fabric.Switch
	}
	n := fields[role.String()]
	id, ok := r.lookUpNode(n, r.text(n, role.String()))
	if ok && r.draft.Nodes[id].Role != role {
		node := r.draft.Nodes[id]
		r.failf(n, "%s is a %s, not a %s: write \"%[2]s: %[1]s\"", node.Name, node.Role, role)
	}
	return id
}

// readMembership does not choose among several tenants: a wrong guess would break their isolation.
func (r *fabricReader) readMembership(at *yaml.Node, endpoint string, n *yaml.Node) fabric.NetworkID {
	if isNull(n) {
		id, ok := r.networkIDs[guest.DefaultNetwork]
		if !ok && len(r.draft.Networks) > 1 {
			r.failf(at, "endpoint %.140q needs a network, since the file lists several", endpoint)
		}
		return id
	}
	name := r.text(n, "network")
	id, ok := r.networkIDs[name]
	if !ok && r.err == nil {
		r.failf(n, "there is no network %.140q: %s", name, wording.Suggest(name, maps.Keys(r.networkIDs), "list it under networks"))
	}
	return id
}

// oneOrMore reads a list, or a single value.
func (r *fabricReader) oneOrMore(n *yaml.Node, what string) []*yaml.Node {
	if isNull(n) || !isKind(n, yaml.ScalarNode) {
		return r.list(n, what)
	}
	return []*yaml.Node{n}
}

func (r *fabricReader) readVirtual(n *yaml.Node) (addrs []netip.Addr) {
	for _, item := range r.oneOrMore(n, "virtual addresses") {
		addr, err := guest.ParseVirtual(r.text(item, "virtual address"))
		if err != nil {
			r.failf(item, "%w", err)
		}
		addrs = append(addrs, addr)
	}
	return addrs
}

func (r *fabricReader) readPrefixes(n *yaml.Node, what string) []netip.Prefix {
	var prefixes []netip.Prefix
	for _, item := range r.oneOrMore(n, "addresses or routes") {
		prefix, err := guest.ParsePrefix(what, r.text(item, what))
		if err != nil {
			r.failf(item, "%w", err)
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes
}

func (r *fabricReader) readDemands(section *yaml.Node) []namedDemand {
	var traffic []namedDemand
	for _, n := range r.list(section, "demands") {
		fields := r.tuple(n, "a demand", "src", "dst", "load")
		traffic = append(traffic, namedDemand{
			src:  r.text(fields["src"], "src"),
			dst:  r.text(fields["dst"], "dst"),
			load: r.readAmount(fields["load"], "load", 1),
			line: n.Line,
		})
	}
	return traffic
}
