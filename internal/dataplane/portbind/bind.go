// Package portbind decides which interface is behind each of a node's ports, and whether it is fit for use. The agent
// acts on that judgement and `tinyfib doctor` prints it, so the two cannot disagree.
package portbind

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// Binding says which interface is behind each of a pipeline's ports.
type Binding struct {
	// Ports are the pipeline's, with the interfaces that stand in for theirs. One that may have none names none.
	Ports []flow.Port
	// Lent has the bridge's number for those whose interface someone else has put there.
	Lent map[fabric.Port]fabric.Port
	// Opening has those whose interface is there too, but has no number yet.
	Opening map[fabric.Port]bool
	// Added has those whose interface the agent has put there itself.
	Added map[fabric.Port]bool
	// Policed has those whose interface has an ingress_policing_rate.
	Policed map[fabric.Port]bool
	// Userspace is set if the bridge is on that datapath.
	Userspace bool
	// Faults says why interfaces that could be meant are not used.
	Faults map[fabric.Port][]Fault
}

// Equal ignores the faults.
func (b Binding) Equal(other Binding) bool {
	sameLimits := maps.Equal(b.Added, other.Added) && maps.Equal(b.Policed, other.Policed) && b.Userspace == other.Userspace
	return sameLimits && slices.Equal(b.Ports, other.Ports) && maps.Equal(b.Lent, other.Lent) && maps.Equal(b.Opening, other.Opening)
}

// EqualAt is [Binding.Equal] for one port, but for its entry in Ports.
func (b Binding) EqualAt(other Binding, port fabric.Port) bool {
	sameLimits := b.Added[port] == other.Added[port] && b.Policed[port] == other.Policed[port] && b.Userspace == other.Userspace
	return sameLimits && b.Lent[port] == other.Lent[port] && b.Opening[port] == other.Opening[port]
}

// TunnelName is that of the VXLAN device which an agent makes for a VNI.
func TunnelName(vni uint32) string { return fmt.Sprint("tfvx", vni) }

// Bind gives each endpoint the bridge's interface that has its iface-id, and else the one that it names. inUse returns
// the name of the interface that a port has so far, or "". With a fast path, an interface need not have been opened yet.
func Bind(pipeline *flow.Pipeline, bridge *ovsdb.Bridge, inUse func(fabric.Port) string, fastPath bool) Binding {
	b := binder{
		Binding: Binding{Ports: slices.Clone(pipeline.Ports), Lent: map[fabric.Port]fabric.Port{}, Opening: map[fabric.Port]bool{}, Faults: map[fabric.Port][]Fault{}},
		bridge:  bridge, macs: map[fabric.Port]fabric.MAC{},
	}
	b.Added, b.Policed, b.Userspace = map[fabric.Port]bool{}, map[fabric.Port]bool{}, bridge.Userspace
	byID, taken := map[string][]ovsdb.Interface{}, map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(bridge.Interfaces)) {
		i := bridge.Interfaces[name]
		usable := i.Number != 0 || i.Opening && fastPath
		if i.ID != "" && !i.Inactive && usable {
			byID[i.ID] = append(byID[i.ID], i)
		}
	}
	for n, port := range pipeline.Ports {
		taken[port.Interface] = taken[port.Interface] || port.Endpoint == ""
		if port.FarKind != fabric.VXLAN {
			continue
		}
		// The underlay stays the host's own. While a rollout moves the cable, its first port has the device.
		name := TunnelName(port.Tunnel.VNI)
		b.Ports[n].Interface = ""
		if !taken[name] {
			b.Ports[n].Interface, taken[name] = name, true
		}
	}
	for _, endpoint := range pipeline.Endpoints {
		b.macs[endpoint.Port] = endpoint.MAC
	}
	for n, port := range b.Ports {
		candidates := slices.DeleteFunc(slices.Clone(byID[port.IfaceID]), func(i ovsdb.Interface) bool { return taken[i.Name] || !b.suits(port, i) })
		if slices.ContainsFunc(candidates, func(i ovsdb.Interface) bool { return !i.Opening }) {
			candidates = slices.DeleteFunc(candidates, func(i ovsdb.Interface) bool { return i.Opening })
		}
		var chosen ovsdb.Interface
		if len(candidates) == 0 {
			chosen = b.byName(port)
		} else {
			chosen = choose(candidates, port, inUse(port.Number))
			if chosen.Opening {
				b.Opening[port.Number] = true
			}
		}
		if len(candidates) > 1 {
			b.note(port, Fault{
				Severity: Limited, Detail: fmt.Sprintf("%d interfaces have the iface-id %q; %s uses %s", len(candidates), port.IfaceID, port.Endpoint, chosen.Name),
				Remedy: "take the others off the bridge",
			})
		}
		b.Ports[n].Interface = chosen.Name
		taken[chosen.Name] = true
		if chosen.Own {
			b.Added[port.Number] = true
		}
		if chosen.Policed {
			b.Policed[port.Number] = true
		}
		if chosen.Number != 0 && !chosen.Own {
			b.Lent[port.Number] = chosen.Number
		}
	}
	return b.Binding
}

type binder struct {
	Binding
	bridge *ovsdb.Bridge
	macs   map[fabric.Port]fabric.MAC
}

func (b binder) note(port flow.Port, fault Fault) {
	b.Faults[port.Number] = append(b.Faults[port.Number], fault)
}

func (b binder) refuse(port flow.Port, remedy, format string, args ...any) {
	b.note(port, Fault{Severity: Unusable, Detail: fmt.Sprintf(format, args...), Remedy: remedy})
}

// byName returns the interface that a port names, or the zero value if it may not have that.
func (b binder) byName(port flow.Port) ovsdb.Interface {
	name := port.Interface
	named, onBridge := b.bridge.Interfaces[name]
	switch other := b.bridge.Elsewhere[name]; {
	case name == "":
	case name == b.bridge.Name || name == other:
		b.refuse(port, nameAnother, "cannot use %s, which is a bridge's own interface", name)
	case other != "":
		b.refuse(port, Run("ovs-vsctl del-port", other, name), "bridge %s cannot use interface %s: another bridge has it, %s", b.bridge.Name, name, other)
	case !onBridge:
		return ovsdb.Interface{Name: name}
	case port.Endpoint != "" && named.ID != "":
		// Names such as vnet0 go from guest to guest.
		if named.ID != port.IfaceID {
			b.refuse(port, "correct that, or the endpoint's iface_id", "%s does not use %s, whose iface-id is %q and not %q", port.Endpoint, name, named.ID, port.IfaceID)
		}
	case named.Own:
		return named
	case named.Problem() != "":
		b.refuse(port, Run("ovs-vsctl del-port", b.bridge.Name, name), "bridge %s cannot use interface %s: %s", b.bridge.Name, name, named.Problem())
	case named.Number != 0 && b.suits(port, named):
		return named
	}
	return ovsdb.Interface{}
}

// suits notes why an interface that someone else has put on the bridge does not.
func (b binder) suits(port flow.Port, i ovsdb.Interface) bool {
	if i.Type != "" {
		b.refuse(port, "add a tap, a veth or a NIC, without a type", "cannot use %s, which is of type %q", i.Name, i.Type)
		return false
	}
	mac, err := fabric.ParseMAC(i.AttachedMAC)
	isOwn := err == nil && mac == b.macs[port.Number]
	if i.AttachedMAC != "" && port.Endpoint != "" && !isOwn {
		b.refuse(port, "give the endpoint that MAC", "%s does not use %s, whose attached-mac is %q", port.Endpoint, i.Name, i.AttachedMAC)
		return false
	}
	return true
}

// choose decides between interfaces with one id, as a guest has that migrates within its host, or that left
// one behind. An endpoint keeps its interface unless only another has a carrier.
func choose(candidates []ovsdb.Interface, port flow.Port, inUse string) ovsdb.Interface {
	if len(candidates) == 1 {
		return candidates[0]
	}
	claim := func(i ovsdb.Interface) (weight int) {
		if link, err := netlink.LinkByName(i.Name); err == nil && IsUp(link) {
			weight += 2
		}
		if i.Name == inUse || inUse == "" && i.Ready == port.Endpoint {
			weight++
		}
		return weight
	}
	return slices.MaxFunc(candidates, func(a, b ovsdb.Interface) int { return cmp.Compare(claim(a), claim(b)) })
}
