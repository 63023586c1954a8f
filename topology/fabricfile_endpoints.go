package topology

import (
	"maps"
	"net/netip"
	"strconv"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/guest"
)

func (r *fabricReader) readNetworks(section *yaml.Node, needed bool) {
	for _, n := range r.list(section, "networks") {
		name, fields := r.entry(n, "a network", "name", "policy", "slaac")
		policy, ruleLines := r.readPolicy(fields["policy"])
		r.draft.addNetwork(fabric.Network{Name: name, Policy: policy, SLAAC: r.readFlag(fields["slaac"], "slaac")}, n.Line, ruleLines)
	}
	if len(r.draft.Networks) == 0 && (needed || isNull(section)) {
		r.draft.addNetwork(fabric.Network{Name: guest.DefaultNetwork}, 0, nil)
	}
	for id, network := range r.draft.Networks {
		r.networkIDs[network.Name] = fabric.NetworkID(id)
	}
}

var endpointKeys = []string{"name", "host", "switch", "port", "interface", "network", "mac", "macs", "addresses", "routes", "virtual", "iface_id", "broadcast_limit"}

func (r *fabricReader) readEndpoints(entries []*yaml.Node) {
	var unaddressed []string
	for _, n := range entries {
		name, fields := r.entry(n, "an endpoint", endpointKeys...)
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
		e.BroadcastLimit = r.readBroadcastLimit(fields["broadcast_limit"])
		if e.Interface == "" {
			e.Interface = guest.Interface(name)
		}
		if port := fields["port"]; !isNull(port) {
			e.Port = r.readPort(port, r.text(port, "port"))
		}
		if mac := fields["mac"]; !isNull(mac) {
			e.MAC = r.readMAC(mac)
		}
		for _, mac := range r.oneOrMore(fields["macs"], "macs") {
			e.MACs = append(e.MACs, r.readMAC(mac))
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

func (r *fabricReader) readBroadcastLimit(n *yaml.Node) uint32 {
	if isNull(n) {
		return 0
	}
	text := r.text(n, "broadcast_limit")
	limit, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		r.failf(n, "broadcast_limit is %.40q: give a whole number of frames a second, or 0 for no limit", text)
	}
	return uint32(limit)
}

func (r *fabricReader) readFlag(n *yaml.Node, what string) bool {
	if isNull(n) {
		return false
	}
	text := r.text(n, what)
	if text != "true" && text != "false" {
		r.failf(n, "%s must be true or false, not %.40q", what, text)
	}
	return text == "true"
}

func (r *fabricReader) readMAC(n *yaml.Node) fabric.MAC {
	mac, err := fabric.ParseMAC(r.text(n, "mac"))
	if err != nil {
		r.failf(n, "%w", err)
	}
	return mac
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
