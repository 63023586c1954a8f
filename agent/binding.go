package agent

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// binding says which interface is behind each of a pipeline's ports.
type binding struct {
	// ports are the pipeline's, with the interfaces that stand in for theirs. One that may have none names none.
	ports []flow.Port
	// lent has the bridge's number for those whose interface someone else has put there.
	lent map[fabric.Port]fabric.Port
	// opening has those whose interface is there too, but has no number yet.
	opening map[fabric.Port]bool
	// refused says why interfaces that could be meant are not used.
	refused error
}

func (b binding) equal(other binding) bool {
	return slices.Equal(b.ports, other.ports) && maps.Equal(b.lent, other.lent) && maps.Equal(b.opening, other.opening)
}

func (b binding) findDevices() (map[fabric.Port]device, error) {
	devices, err := findDevices(b.ports)
	for port, d := range devices {
		d.lent = b.lent[port]
		d.opening = b.opening[port]
		devices[port] = d
	}
	return devices, err
}

// bind gives each endpoint the bridge's interface that has its iface-id, and else the one that it names.
// before has the devices that are in use. With a fast path, an interface need not have been opened yet.
func bind(pipeline *flow.Pipeline, bridge *ovsdb.Bridge, before map[fabric.Port]device, fastPath bool) binding {
	b := binding{ports: slices.Clone(pipeline.Ports), lent: map[fabric.Port]fabric.Port{}, opening: map[fabric.Port]bool{}}
	byID, taken := map[string][]ovsdb.Interface{}, map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(bridge.Interfaces)) {
		i := bridge.Interfaces[name]
		usable := i.Number != 0 || i.Opening && fastPath
		if i.ID != "" && !i.Inactive && usable {
			byID[i.ID] = append(byID[i.ID], i)
		}
	}
	for _, port := range pipeline.Ports {
		taken[port.Interface] = taken[port.Interface] || port.Endpoint == ""
	}
	macs := map[fabric.Port]fabric.MAC{}
	for _, endpoint := range pipeline.Endpoints {
		macs[endpoint.Port] = endpoint.MAC
	}
	suits := func(port flow.Port, i ovsdb.Interface) bool {
		err := checkInterface(port, i, macs[port.Number])
		b.refused = errors.Join(b.refused, err)
		return err == nil
	}
	for n, port := range b.ports {
		candidates := slices.DeleteFunc(slices.Clone(byID[port.IfaceID]), func(i ovsdb.Interface) bool { return taken[i.Name] || !suits(port, i) })
		if slices.ContainsFunc(candidates, func(i ovsdb.Interface) bool { return !i.Opening }) {
			candidates = slices.DeleteFunc(candidates, func(i ovsdb.Interface) bool { return i.Opening })
		}
		chosen, onBridge := bridge.Interfaces[port.Interface]
		switch other := bridge.Elsewhere[port.Interface]; {
		case len(candidates) > 0:
			chosen = choose(candidates, port, before[port.Number].name)
			if chosen.Opening {
				b.opening[port.Number] = true
			}
			if len(candidates) > 1 {
				b.refused = errors.Join(b.refused, fmt.Errorf("%d interfaces have the iface-id %q; %s uses %s", len(candidates), port.IfaceID, port.Endpoint, chosen.Name))
			}
		case other != "":
			b.refused = errors.Join(b.refused, fmt.Errorf("bridge %s cannot use interface %s: another bridge has it, %s", bridge.Name, port.Interface, other))
			chosen.Name = ""
		case !onBridge:
			chosen.Name = port.Interface
		case port.Endpoint != "" && chosen.ID != "":
			// Names such as vnet0 go from guest to guest.
			if chosen.ID != port.IfaceID {
				b.refused = errors.Join(b.refused, fmt.Errorf("%s does not use %s, whose iface-id is %q and not %q", port.Endpoint, chosen.Name, chosen.ID, port.IfaceID))
			}
			chosen.Name = ""
		case !chosen.Own && (chosen.Number == 0 || !suits(port, chosen)):
			chosen.Name = ""
		}
		b.ports[n].Interface = chosen.Name
		taken[chosen.Name] = true
		if chosen.Name != "" && chosen.Number != 0 && !chosen.Own {
			b.lent[port.Number] = chosen.Number
		}
	}
	return b
}

func checkInterface(port flow.Port, i ovsdb.Interface, own fabric.MAC) error {
	if i.Type != "" {
		return fmt.Errorf("cannot use %s, which is of type %q: add a tap, a veth or a NIC, without a type", i.Name, i.Type)
	}
	if mac, err := fabric.ParseMAC(i.AttachedMAC); i.AttachedMAC != "" && port.Endpoint != "" && (err != nil || mac != own) {
		return fmt.Errorf("%s does not use %s, whose attached-mac is %q: give the endpoint that MAC", port.Endpoint, i.Name, i.AttachedMAC)
	}
	return nil
}

// choose decides between interfaces with one id, as a guest has that migrates within its host, or that left
// one behind. An endpoint keeps its interface unless only another has a carrier.
func choose(candidates []ovsdb.Interface, port flow.Port, inUse string) ovsdb.Interface {
	if len(candidates) == 1 {
		return candidates[0]
	}
	claim := func(i ovsdb.Interface) (weight int) {
		if link, err := netlink.LinkByName(i.Name); err == nil && isUp(link) {
			weight += 2
		}
		if i.Name == inUse || inUse == "" && i.Ready == port.Endpoint {
			weight++
		}
		return weight
	}
	return slices.MaxFunc(candidates, func(a, b ovsdb.Interface) int { return cmp.Compare(claim(a), claim(b)) })
}

// portsInUse returns the bridge's interfaces that are behind devices, each with its endpoint if that has its rules.
func (n *node) portsInUse(bridge *ovsdb.Bridge, ports []flow.Port, devices map[fabric.Port]device) map[string]string {
	inUse, installed := map[string]string{}, map[fabric.Port]string{}
	if n.flowsIn {
		for _, port := range n.pipeline.Ports {
			installed[port.Number] = port.Endpoint
		}
	}
	for _, port := range ports {
		d, present := devices[port.Number]
		if !present {
			continue
		}
		name, endpoint := d.name, ""
		if _, direct := bridge.Interfaces[name]; !direct {
			name = fmt.Sprintf(farName, d.Index)
		}
		if _, wired := n.wiring.numbers[port.Number]; wired && d.sameAs(n.devices[port.Number]) && installed[port.Number] == port.Endpoint {
			endpoint = port.Endpoint
		}
		inUse[name] = endpoint
	}
	return inUse
}
