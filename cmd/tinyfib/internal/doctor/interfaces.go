package doctor

import (
	"fmt"
	"math"
	"net"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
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
}

func (p port) report(state State, detail, remedy string) { p.add(p.check, state, detail, remedy) }

func (e *exam) interfaces() {
	var cables, guests []port
	for _, name := range e.Cables {
		cables = e.examinePort(cables, port{exam: e, name: name, check: "cable " + name}, Mend, port.cable)
	}
	for _, name := range e.Guests {
		// A guest's port comes and goes with the guest.
		guests = e.examinePort(guests, port{exam: e, name: name, check: "guest " + name}, Warn, port.guestOffloads)
	}
	if len(cables) > 0 {
		e.mtu(cables, guests)
	}
}

// examinePort appends p to found if it is there.
func (e *exam) examinePort(found []port, p port, ifAbsent State, further func(port)) []port {
	var err error
	p.Link, err = netlink.LinkByName(p.name)
	if err != nil {
		p.report(ifAbsent, "there is no such interface", "correct its name, or create it: `ip -br link` lists those that there are")
		return found
	}
	attrs, before := p.Attrs(), len(e.findings)
	if attrs.Flags&net.FlagUp == 0 {
		p.report(ifAbsent, "it is down", run("ip link set", p.name, "up"))
	} else if attrs.RawFlags&unix.IFF_LOWER_UP == 0 {
		p.report(Warn, "it has no carrier", "plug it in, and bring its far end up")
	}
	if master, err := netlink.LinkByIndex(attrs.MasterIndex); attrs.MasterIndex != 0 && err == nil && master.Type() != "openvswitch" {
		p.report(Mend, fmt.Sprintf("it belongs to the %s %s", master.Type(), master.Attrs().Name), run("ip link set", p.name, "nomaster"))
	}
	if attrs.MTU < ipv6MTU {
		p.report(Warn, fmt.Sprintf("its MTU of %d is too small for IPv6", attrs.MTU), run("ip link set", p.name, "mtu 1500"))
	}
	further(p)
	if e.Datapath == agent.XDP {
		p.nativeXDP()
	}
	if len(e.findings) == before {
		e.ok(p.check, fmt.Sprintf("up, with MTU %d and offloads that suit the datapath", attrs.MTU))
	}
	return append(found, p)
}

func (p port) cable() {
	addresses, _ := netlink.AddrList(p.Link, netlink.FAMILY_ALL) // a dump that was interrupted still has most
	for _, address := range addresses {
		if !address.IP.IsLinkLocalUnicast() {
			p.report(Mend, fmt.Sprintf("it has the address %s, which will stop working when the agent takes it", address.IPNet),
				"move the address to an interface outside the fabric, and "+run("ip address del", address.IPNet.String(), "dev", p.name))
		}
	}
	p.cableOffloads()
}

// mtu compares this node's ports. A frame that is too long for a cable is lost without a word.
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
				run("ip link set", cable.name, "mtu", strconv.Itoa(most))+", and the same at its far end")
		}
	}
	for _, guest := range guests {
		if mtu := guest.Attrs().MTU; mtu > least {
			e.add("mtu", Mend, fmt.Sprintf("the guest at %s has %d, and a cable only %d", guest.name, mtu, least),
				fmt.Sprintf("raise every cable to %d, or %s and the same in the guest", mtu, run("ip link set", guest.name, "mtu", strconv.Itoa(least))))
		} else if e.Tagged && mtu+tagSize > room {
			e.add("mtu", Warn, fmt.Sprintf("the cables leave no room for a tag on the frames of %s, which not every driver forgives", guest.name),
				fmt.Sprintf("raise every cable to %d", mtu+tagSize))
		}
	}
	if len(e.findings) == before {
		e.ok("mtu", fmt.Sprintf("the cables have %d, and no guest has more", least))
	}
}
