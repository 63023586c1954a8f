package doctor

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"strconv"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

const (
	tagSize = 4
	// ipv6MTU is the least that IPv6 works with.
	ipv6MTU = 1280
)

// port is an interface under examination.
type port struct {
	*exam
	netlink.Link
	name, check string
	isCable     bool
}

func (p port) report(state State, detail, remedy string) { p.add(p.check, state, detail, remedy) }

func (p port) reportFaults(faults []portbind.Fault) {
	for _, fault := range faults {
		state := Mend
		if fault.Severity == portbind.Limited {
			state = Warn
		}
		p.report(state, fault.Detail, fault.Remedy)
	}
}

// pipeline has the ports that the planner would give the node.
func (e *exam) pipeline() *flow.Pipeline {
	pipeline := &flow.Pipeline{}
	add := func(port flow.Port) fabric.Port {
		port.Number = fabric.Port(len(pipeline.Ports) + 1)
		pipeline.Ports = append(pipeline.Ports, port)
		return port.Number
	}
	for _, name := range e.Cables {
		add(flow.Port{Interface: name})
	}
	for _, endpoint := range e.Endpoints {
		number := add(flow.Port{Interface: endpoint.Interface, Endpoint: endpoint.Name, IfaceID: cmp.Or(endpoint.IfaceID, endpoint.Name)})
		pipeline.Endpoints = append(pipeline.Endpoints, flow.Endpoint{Port: number, MAC: endpoint.MAC})
	}
	// Nothing is known of these guests, so like cables they are taken whatever their iface-id and MAC.
	for _, name := range e.Guests {
		add(flow.Port{Interface: name})
	}
	return pipeline
}

func (e *exam) interfaces() {
	links, err := portbind.ListLinks()
	if err != nil {
		e.add("interfaces", Mend, "cannot list them: "+err.Error(), "see whether `ip link` can")
		return
	}
	pipeline := e.pipeline()
	bound := portbind.Bind(pipeline, e.bridge, func(fabric.Port) string { return "" }, e.Datapath != agent.OVS)
	var cables, guests []port
	for i, wanted := range pipeline.Ports {
		name := bound.Ports[i].Interface
		p := port{exam: e, Link: links[name], name: name, isCable: i < len(e.Cables)}
		kind, found := "guest ", &guests
		if p.isCable {
			kind, found = "cable ", &cables
		}
		p.check = kind + cmp.Or(name, wanted.Interface)
		if p.examine(bound.Faults[wanted.Number]) {
			*found = append(*found, p)
		}
	}
	e.underlays(guests)
	if len(cables) > 0 {
		e.mtu(cables, guests)
		e.lldp(cables)
	}
}

// examine reports whether the agent would use the interface. refusals are those of binding it.
func (p port) examine(refusals []portbind.Fault) bool {
	before := len(p.findings)
	p.reportFaults(refusals)
	// A guest's port comes and goes with the guest.
	ifAbsent := Warn
	if p.isCable {
		ifAbsent = Mend
	}
	if p.Link == nil {
		if p.name != "" {
			p.report(ifAbsent, "there is no such interface", "correct its name, or create it: `ip -br link` lists those that there are")
		} else if len(refusals) == 0 {
			p.report(ifAbsent, "its port on the bridge is inactive, or not open", "see `ovs-vsctl list Interface`")
		}
		return false
	}
	faults := portbind.Judge(p.Link, p.isCable)
	p.reportFaults(faults)
	if portbind.LeavesOut(faults) {
		return false
	}
	if problem := p.bridge.Interfaces[p.name].Problem(); problem != "" {
		p.report(Mend, "Open vSwitch cannot open it: "+problem, "read the log of ovs-vswitchd")
		return false
	}
	attrs, state := p.Attrs(), "up"
	switch {
	case attrs.Alias == portbind.AsleepMark:
		state = "asleep"
	case attrs.Flags&net.FlagUp == 0:
		p.report(ifAbsent, "it is down", portbind.Run("ip link set", p.name, "up"))
	case !portbind.IsUp(p.Link):
		p.report(Warn, "it has no carrier", "plug it in, and bring its far end up")
	}
	if attrs.MTU < ipv6MTU {
		p.report(Warn, fmt.Sprintf("its MTU of %d is too small for IPv6", attrs.MTU), portbind.Run("ip link set", p.name, "mtu 1500"))
	}
	if p.isCable {
		p.cableOffloads()
	} else {
		p.guestOffloads()
	}
	if p.Datapath == agent.XDP {
		p.nativeXDP()
	}
	if len(p.findings) == before {
		p.ok(p.check, fmt.Sprintf("%s, with MTU %d and offloads that suit the datapath", state, attrs.MTU))
	}
	return true
}

// mtu compares this node's ports.
func (e *exam) mtu(cables, guests []port) {
	least, most, room, before := math.MaxInt, 0, math.MaxInt, len(e.findings)
	for _, cable := range cables {
		least, most = min(least, cable.Attrs().MTU), max(most, cable.Attrs().MTU)
		if cable.Type() != "veth" { // which takes a tag beyond its MTU
			room = min(room, cable.Attrs().MTU)
		}
	}
	for _, cable := range cables {
		if mtu := cable.Attrs().MTU; mtu < most {
			e.add("mtu", Warn, fmt.Sprintf("the cable %s has %d and another %d, so longer frames pass on some paths only", cable.name, mtu, most),
				portbind.Run("ip link set", cable.name, "mtu", strconv.Itoa(most))+", and the same at its far end")
		}
	}
	for _, guest := range guests {
		if mtu := guest.Attrs().MTU; mtu > least {
			e.add("mtu", Mend, fmt.Sprintf("the guest at %s has %d, and a cable only %d", guest.name, mtu, least),
				fmt.Sprintf("raise every cable to %d, or %s and the same in the guest", mtu, portbind.Run("ip link set", guest.name, "mtu", strconv.Itoa(least))))
		} else if e.Tagged && mtu+tagSize > room {
			e.add("mtu", Warn, fmt.Sprintf("the cables leave no room for a tag on the frames of %s, which not every driver forgives", guest.name),
				fmt.Sprintf("raise every cable to %d", mtu+tagSize))
		}
	}
	if len(e.findings) == before {
		e.ok("mtu", fmt.Sprintf("the cables have %d, and no guest has more", least))
	}
}
