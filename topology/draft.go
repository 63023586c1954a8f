package topology

import (
	"errors"
	"strconv"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/guest"
)

// draft is a fabric in the making. A port of 0 or an empty interface name is still to be chosen.
type draft struct {
	fabric.Fabric
	file *userfile.File
	// lines has the line of each entry of each part; 0 for an entry that the file does not spell out.
	lines [fabric.PartPeriod + 1][]int
	// ruleLines has those of the rules of each network's policy.
	ruleLines [][]int
	// traffic becomes the demands, once the hosts and endpoints that it may name are there.
	traffic []namedDemand
	// waypoints and periods wait for the same names.
	waypoints []namedWaypoint
	periods   []namedPeriod

	omitted []Omission
}

func (d *draft) addNode(n fabric.Node, line int) fabric.NodeID {
	d.Nodes = append(d.Nodes, n)
	d.lines[fabric.PartNode] = append(d.lines[fabric.PartNode], line)
	return fabric.NodeID(len(d.Nodes) - 1)
}

func (d *draft) addLink(l fabric.Link, line int) {
	d.Links = append(d.Links, l)
	d.lines[fabric.PartLink] = append(d.lines[fabric.PartLink], line)
}

func (d *draft) addNetwork(n fabric.Network, line int, ruleLines []int) {
	d.Networks = append(d.Networks, n)
	d.ruleLines = append(d.ruleLines, ruleLines)
	d.lines[fabric.PartNetwork] = append(d.lines[fabric.PartNetwork], line)
}

func (d *draft) addEndpoint(e fabric.Endpoint, line int) {
	d.Endpoints = append(d.Endpoints, e)
	d.lines[fabric.PartEndpoint] = append(d.lines[fabric.PartEndpoint], line)
}

// connect adds a cable of unlimited capacity between the next free ports.
func (d *draft) connect(a, b fabric.NodeID) {
	d.addLink(fabric.Link{A: fabric.End{Node: a}, B: fabric.End{Node: b}}, 0)
}

func (d *draft) nodeNames() nameSet {
	taken := make(nameSet, len(d.Nodes))
	for _, n := range d.Nodes {
		taken[n.Name] = true
	}
	return taken
}

// addDefaultHosts gives each of the switches a host. It is named after its switch, so that a
// message about the host also says where it is.
func (d *draft) addDefaultHosts(switches []fabric.NodeID, taken nameSet) {
	for _, s := range switches {
		name := taken.claim("h-" + d.Nodes[s].Name)
		d.connect(d.addNode(fabric.Node{Name: name, Role: fabric.Host}, 0), s)
	}
}

// addHostOnEverySwitch is for a file that names no hosts.
func (d *draft) addHostOnEverySwitch(taken nameSet) {
	switches := make([]fabric.NodeID, len(d.Nodes))
	for i := range switches {
		switches[i] = fabric.NodeID(i)
	}
	d.addDefaultHosts(switches, taken)
	d.file.Warnf(0, "the file names no hosts, so each switch gets one")
}

// addDefaultEndpoints gives each host an endpoint in the first network.
func (d *draft) addDefaultEndpoints() {
	if len(d.Networks) == 0 {
		d.addNetwork(fabric.Network{Name: guest.DefaultNetwork}, 0, nil)
	}
	taken := d.nodeNames()
	for id, n := range d.Nodes {
		if n.Role != fabric.Host {
			continue
		}
		number := len(d.Endpoints) + 1
		d.addEndpoint(guest.Generated(taken.claim("vm"+strconv.Itoa(number)), number, fabric.NodeID(id)), 0)
	}
}

// finish chooses ports, resolves the demands, waypoints and schedule, and validates the result.
func (d *draft) finish() (*fabric.Fabric, error) {
	AssignPorts(&d.Fabric)
	var err error
	d.Demands, d.lines[fabric.PartDemand], err = resolveDemands(d.file, &d.Fabric, d.traffic)
	if err != nil {
		return nil, err
	}
	if err := d.resolveWaypoints(); err != nil {
		return nil, err
	}
	if err := d.resolveSchedule(); err != nil {
		return nil, err
	}
	if err := d.validate(); err != nil {
		return nil, err
	}
	f := d.Fabric // a copy, so that the file's text can be freed
	return &f, nil
}

// validate reports a fault at the line of the entry that has it.
func (d *draft) validate() error {
	err := d.Validate()
	invalid, ok := errors.AsType[*fabric.InvalidError](err)
	if !ok {
		return err
	}
	line := 0
	if lines := d.lines[invalid.Part]; invalid.Index < len(lines) {
		line = lines[invalid.Index]
	}
	if rule, ok := errors.AsType[*fabric.PolicyRuleError](err); ok {
		line = d.ruleLines[invalid.Index][rule.Index]
	}
	return d.file.Errorf(line, "%w", err)
}

// warnIfSplit warns when the cables leave several parts, naming a node of each but the largest.
func (d *draft) warnIfSplit() {
	parts := unionfind.New[fabric.NodeID](len(d.Nodes))
	for _, l := range d.Links {
		a, b := parts.Root(l.A.Node), parts.Root(l.B.Node)
		parts.Join(max(a, b), min(a, b))
	}
	size := make([]int, len(d.Nodes))
	var largest fabric.NodeID
	for _, n := range parts {
		r := parts.Root(n)
		size[r]++
		if size[r] > size[largest] {
			largest = r
		}
	}
	var apart []string
	for i, n := range d.Nodes {
		if size[i] > 0 && fabric.NodeID(i) != largest {
			apart = append(apart, n.Name)
		}
	}
	if len(apart) > 0 {
		d.file.Warnf(0, "the network is in %d parts, and all are kept; no cables lead from the largest to %s", len(apart)+1, wording.SomeOf(apart))
	}
}
