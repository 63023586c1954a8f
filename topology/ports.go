package topology

import (
	"regexp"
	"strconv"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// portPatterns find the port number in an interface name. Plain names (swp7) come before names
// with a slot (e1-7), whose last number is often shared by several ports.
var portPatterns = []func() *regexp.Regexp{
	lazy.Regexp(`^\D*(\d+)$`),
	lazy.Regexp(`[-_](\d+)$`),
}

// portInterface is the interface name of a port that the source gives no name.
func portInterface(port fabric.Port) string { return "p" + strconv.Itoa(int(port)) }

// parsePort accepts the numbers that a cable's port may have.
func parsePort(text string) (fabric.Port, bool) {
	n, err := strconv.ParseUint(text, 10, 16)
	return fabric.Port(n), err == nil && n >= 1 && n <= uint64(fabric.MaxPort)
}

// socket is a place on a node that needs a port number and an interface name.
type socket struct {
	node  fabric.NodeID
	port  *fabric.Port
	iface *string
}

type nodePort struct {
	node fabric.NodeID
	port fabric.Port
}

type nodeInterface struct {
	node fabric.NodeID
	name string
}

func socketsOf(f *fabric.Fabric) []socket {
	sockets := make([]socket, 0, 2*len(f.Links))
	for i := range f.Links {
		a, b := &f.Links[i].A, &f.Links[i].B
		sockets = append(sockets, socket{node: a.Node, port: &a.Port, iface: &a.Interface}, socket{node: b.Node, port: &b.Port, iface: &b.Interface})
	}
	for i := range f.Endpoints {
		if e := &f.Endpoints[i]; f.Nodes[e.Node].Role == fabric.Switch {
			sockets = append(sockets, socket{node: e.Node, port: &e.Port, iface: &e.Interface})
		}
	}
	return sockets
}

// AssignPorts fills in missing ports and interface names, as the readers do. A port takes the number in its interface
// name if that is free, and otherwise the lowest free number.
func AssignPorts(f *fabric.Fabric) {
	sockets := socketsOf(f)
	used := map[nodePort]bool{}
	named := map[nodeInterface]bool{}
	for _, s := range sockets {
		if *s.port != 0 {
			used[nodePort{s.node, *s.port}] = true
		}
		if *s.iface != "" {
			named[nodeInterface{s.node, *s.iface}] = true
		}
	}
	for _, pattern := range portPatterns {
		// An endpoint's interface is named after the endpoint, so its number says nothing of a port.
		for _, s := range sockets[:2*len(f.Links)] {
			if *s.port != 0 || *s.iface == "" {
				continue
			}
			if match := pattern().FindStringSubmatch(*s.iface); match != nil {
				if port, ok := parsePort(match[1]); ok && !used[nodePort{s.node, port}] {
					*s.port, used[nodePort{s.node, port}] = port, true
				}
			}
		}
	}
	last := make([]fabric.Port, len(f.Nodes))
	for _, s := range sockets {
		for *s.port == 0 {
			// A node that has run out of ports stays at one too high, which validation reports.
			port := min(last[s.node], fabric.MaxPort) + 1
			last[s.node] = port
			if port > fabric.MaxPort || !used[nodePort{s.node, port}] && !named[nodeInterface{s.node, portInterface(port)}] {
				*s.port = port
			}
		}
		if *s.iface == "" {
			*s.iface = portInterface(*s.port)
		}
	}
}
