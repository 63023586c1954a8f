package portbind

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// AsleepMark is the alias of an interface that an agent has set down. It tells the operator why, and tells
// a later agent that this one, unlike any that the operator has set down, is its to set up.
const AsleepMark = "tinyfib: asleep"

// Severity is what a fault means for its interface.
type Severity uint8

const (
	// Limited works, within what the fault names.
	Limited Severity = iota
	// Harmful is used, but loses frames or breaks something else.
	Harmful
	// Unusable is left out.
	Unusable
)

// Fault is something wrong with an interface.
type Fault struct {
	Severity Severity
	// Detail names the interface.
	Detail, Remedy string
}

func (f Fault) Error() string { return f.Detail + ": " + f.Remedy }

// Join returns nil for no faults.
func Join(faults []Fault) (err error) {
	for _, fault := range faults {
		err = errors.Join(err, fault)
	}
	return err
}

// LeavesOut reports whether an interface with these faults is not used.
func LeavesOut(faults []Fault) bool {
	return slices.ContainsFunc(faults, func(f Fault) bool { return f.Severity == Unusable })
}

// Run words a remedy that is one command.
func Run(words ...string) string { return "run `" + strings.Join(words, " ") + "`" }

const nameAnother = "name a NIC, a tap or a veth in the fabric file"

// Links are the interfaces of a network namespace, by name. An alternative name does not count.
type Links map[string]netlink.Link

// ListLinks lists those of the calling thread's namespace.
func ListLinks() (Links, error) {
	links, err := netlink.LinkList()
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		links, err = netlink.LinkList()
	}
	byName := Links{}
	for _, link := range links {
		byName[link.Attrs().Name] = link
	}
	return byName, err
}

// IsUp reports whether an interface is set up and has a carrier.
func IsUp(link netlink.Link) bool {
	return link.Attrs().Flags&net.FlagUp != 0 && link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0
}

// Judge returns the faults of an interface, whether it is up or not. If it is [Unusable], that is the only one.
func Judge(link netlink.Link, isCable bool) []Fault {
	attrs := link.Attrs()
	unusable := func(why, remedy string) []Fault {
		return []Fault{{Severity: Unusable, Detail: fmt.Sprintf("cannot use %s, which %s", attrs.Name, why), Remedy: remedy}}
	}
	if attrs.EncapType != "ether" {
		return unusable("does not carry Ethernet frames", nameAnother)
	}
	if link.Type() == "openvswitch" || attrs.Name == "ovs-netdev" {
		return unusable("is Open vSwitch's own", nameAnother)
	}
	if attrs.MasterIndex != 0 {
		master, err := netlink.LinkByIndex(attrs.MasterIndex)
		if err == nil && master.Type() != "openvswitch" {
			return unusable(fmt.Sprintf("belongs to the %s %s", master.Type(), master.Attrs().Name), Run("ip link set", attrs.Name, "nomaster"))
		}
	}
	if !isCable {
		return nil
	}
	return cableFaults(link)
}

func cableFaults(link netlink.Link) (faults []Fault) {
	name := link.Attrs().Name
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // a dump that was interrupted still has most
	for _, address := range addresses {
		if !address.IP.IsLinkLocalUnicast() {
			faults = append(faults, Fault{
				Severity: Harmful, Detail: fmt.Sprintf("the cable %s has the address %s, which does not work while the agent has the cable", name, address.IPNet),
				Remedy: "move the address to an interface outside the fabric, and " + Run("ip address del", address.IPNet.String(), "dev", name),
			})
		}
	}
	if on, _ := OffloadsOf(name); on["rx-lro"] { // a driver that does not tell has none
		faults = append(faults, Fault{Severity: Harmful, Detail: "LRO merges frames on " + name + ", which then cannot be forwarded", Remedy: Run("ethtool -K", name, "lro off")})
	}
	return faults
}

// Offloads tells which are on, by the kernel's names.
type Offloads map[string]bool

// OffloadsOf reads those of an interface.
func OffloadsOf(name string) (Offloads, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, err
	}
	defer tool.Close()
	return tool.Features(name)
}
