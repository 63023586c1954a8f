package ovsdb

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

// IDKey is the external id by which a hypervisor says whose an Interface is.
const IDKey = "iface-id"

// The external ids that tinyfib sets.
const (
	// MadeKey marks a Bridge that tinyfib created.
	MadeKey = "tinyfib-made"
	// FragmentsKey has the number of the fragment mode that a Bridge had before tinyfib changed it.
	FragmentsKey = "tinyfib-frags"
	// OwnerKey marks an Interface that tinyfib added. Its value is the interface's index, which tells it
	// from an earlier one of the same name.
	OwnerKey = "tinyfib-ifindex"
	// readyKey has the name of the endpoint whose rules are in for an Interface.
	readyKey = "tinyfib-ready"
	// fencedKey marks a Port whose trunks are to be emptied again.
	fencedKey = "tinyfib-fenced"
)

// Bridge is one state of a bridge. It never changes.
type Bridge struct {
	Name        string
	Exists      bool
	Protocols   []string
	ExternalIDs map[string]string
	// Interfaces has all but the bridge's own, by name.
	Interfaces map[string]Interface
	// Elsewhere has, for each interface of another bridge, that one's name.
	Elsewhere map[string]string
	// Userspace is set if it is on that datapath.
	Userspace bool

	// OVN is set if ovn-controller manages it, or is set up to.
	OVN bool

	// hasTableSettings is set if table 0 has any, and limit is its flow limit if tinyfib set that.
	hasTableSettings bool
	limit            int
}

// Interface is what the database has on one of a bridge's interfaces.
type Interface struct {
	Name string
	// Number is 0 until ovs-vswitchd has opened the interface, and if it cannot.
	Number fabric.Port
	// Opening is set until ovs-vswitchd has tried.
	Opening bool
	// Type is empty for a device of the kernel's that Open vSwitch did not make.
	Type string
	// Own is set if tinyfib added it, unless someone has since claimed it by giving it an ID.
	Own bool
	// ID, AttachedMAC and Inactive are what a hypervisor has said.
	ID, AttachedMAC string
	Inactive        bool
	// Ready is the value of readyKey.
	Ready string
	// Policed is set if it has an ingress_policing_rate.
	Policed bool

	row, port UUID
	// plain is set if its port has no VLAN settings.
	plain, fenced, claimed bool
	// owner is the value of OwnerKey.
	owner string
	// failed is set if ovs-vswitchd could not open it, and problem may say why.
	failed  bool
	problem string
}

// Problem says why ovs-vswitchd could not open the interface. It is empty if that could, or has yet to try.
func (i Interface) Problem() string {
	if !i.failed {
		return ""
	}
	return cmp.Or(i.problem, "Open vSwitch has not opened it")
}

// OVNWarning is for a bridge that OVN manages.
func OVNWarning(bridge string) (detail, remedy string) {
	return "OVN manages bridge " + bridge + ", and ovn-controller deletes every flow of it, tinyfib's too", "give tinyfib a bridge of its own with --bridge"
}

// Usable reports a bridge that does not speak the versions of OpenFlow that bundles and level 0 need.
func (b *Bridge) Usable() error {
	// An empty list allows all versions.
	if len(b.Protocols) == 0 || slices.Contains(b.Protocols, "OpenFlow14") && slices.Contains(b.Protocols, "OpenFlow15") {
		return nil
	}
	return fmt.Errorf("bridge %s is limited to %v: run `ovs-vsctl add Bridge %[1]s protocols OpenFlow14 OpenFlow15`, which makes its controllers connect again", b.Name, b.Protocols)
}

type (
	bridgeRow struct {
		Name        string
		Ports       set[UUID]
		Protocols   set[string]
		Datapath    string                     `json:"datapath_type"`
		FlowTables  dictionary[int, UUID]      `json:"flow_tables"`
		ExternalIDs dictionary[string, string] `json:"external_ids"`
	}
	portRow struct {
		Interfaces  set[UUID]
		Tag, Trunks set[int]
		Mode        set[string]                `json:"vlan_mode"`
		ExternalIDs dictionary[string, string] `json:"external_ids"`
	}
	interfaceRow struct {
		Name, Type  string
		Error       set[string]
		Number      set[int]                   `json:"ofport"`
		PolicedBits int                        `json:"ingress_policing_rate"`
		ExternalIDs dictionary[string, string] `json:"external_ids"`
	}
	flowTableRow struct {
		Name  set[string]
		Limit set[int] `json:"flow_limit"`
	}
	rootRow struct {
		Configured  int                        `json:"cur_cfg"`
		ExternalIDs dictionary[string, string] `json:"external_ids"`
	}
	row interface {
		bridgeRow | portRow | interfaceRow | flowTableRow | rootRow
	}
	// changes has each row as it is now, or nil if it is gone.
	changes[R row] map[string]struct{ New *R }
)

func (c changes[R]) applyTo(rows map[UUID]R) {
	for id, change := range c {
		delete(rows, UUID(id))
		if change.New != nil {
			rows[UUID(id)] = *change.New
		}
	}
}

type tables struct {
	bridges    map[UUID]bridgeRow
	ports      map[UUID]portRow
	interfaces map[UUID]interfaceRow
	flowTables map[UUID]flowTableRow
	roots      map[UUID]rootRow
}

func newTables() *tables {
	return &tables{
		bridges: map[UUID]bridgeRow{}, ports: map[UUID]portRow{}, interfaces: map[UUID]interfaceRow{},
		flowTables: map[UUID]flowTableRow{}, roots: map[UUID]rootRow{},
	}
}

// apply reports whether the update concerns any bridge.
func (t *tables) apply(update term) (bool, error) {
	var all struct {
		Bridge    changes[bridgeRow]
		Port      changes[portRow]
		Interface changes[interfaceRow]
		FlowTable changes[flowTableRow] `json:"Flow_Table"`
		Root      changes[rootRow]      `json:"Open_vSwitch"`
	}
	if err := json.Unmarshal(update, &all); err != nil {
		return false, fmt.Errorf("read an update: %w", err)
	}
	all.Bridge.applyTo(t.bridges)
	all.Port.applyTo(t.ports)
	all.Interface.applyTo(t.interfaces)
	all.FlowTable.applyTo(t.flowTables)
	ovnBefore := t.ovnBridge()
	all.Root.applyTo(t.roots)
	rows := len(all.Bridge) + len(all.Port) + len(all.Interface) + len(all.FlowTable)
	return rows > 0 || t.ovnBridge() != ovnBefore, nil
}

// ovnBridge returns the name of OVN's integration bridge, or "" if OVN is not set up. As in ovn-controller, a key that
// ends in the chassis' name overrides the plain one.
func (t *tables) ovnBridge() string {
	for _, root := range t.roots {
		setting := func(key string) string {
			return cmp.Or(root.ExternalIDs[key+"-"+root.ExternalIDs["system-id"]], root.ExternalIDs[key])
		}
		if setting("ovn-remote") != "" {
			return cmp.Or(setting("ovn-bridge"), "br-int")
		}
		return setting("ovn-bridge")
	}
	return ""
}

// hasOVNMarks reports whether ovn-controller has left its keys on a bridge.
func hasOVNMarks(externalIDs map[string]string) bool {
	for key := range externalIDs {
		if strings.HasPrefix(key, "ct-zone-") || key == "ovn-nb-cfg" || key == "ovn-startup-ts" {
			return true
		}
	}
	return false
}

// configured returns the number of the last change that ovs-vswitchd has acted on.
func (t *tables) configured() int {
	for _, root := range t.roots {
		return root.Configured
	}
	return 0
}

func (t *tables) bridge(name string) *Bridge {
	b := &Bridge{Name: name, Interfaces: map[string]Interface{}, Elsewhere: map[string]string{}, OVN: name == t.ovnBridge()}
	for _, bridge := range t.bridges {
		if bridge.Name == name {
			b.Exists = true
			b.OVN = b.OVN || hasOVNMarks(bridge.ExternalIDs)
			b.Protocols = bridge.Protocols
			b.ExternalIDs = bridge.ExternalIDs
			b.Userspace = bridge.Datapath == "netdev"
			b.hasTableSettings = bridge.FlowTables[0] != ""
			if settings := t.flowTables[bridge.FlowTables[0]]; settings.Name.first() == limitName(name) {
				b.limit = settings.Limit.first()
			}
		}
		for _, port := range bridge.Ports {
			for _, id := range t.ports[port].Interfaces {
				if found := t.describe(port, id); bridge.Name != name {
					b.Elsewhere[found.Name] = bridge.Name
				} else if found.Name != name {
					b.Interfaces[found.Name] = found
				}
			}
		}
	}
	return b
}

func (t *tables) describe(port, id UUID) Interface {
	p, i := t.ports[port], t.interfaces[id]
	if i.Type == "system" {
		i.Type = ""
	}
	added, hasID := i.ExternalIDs[OwnerKey] != "", i.ExternalIDs[IDKey] != ""
	return Interface{
		Name: i.Name, Number: fabric.Port(max(0, i.Number.first())), Type: i.Type, Own: added && !hasID, claimed: added && hasID, Ready: i.ExternalIDs[readyKey],
		ID: i.ExternalIDs[IDKey], AttachedMAC: i.ExternalIDs["attached-mac"], Inactive: i.ExternalIDs["iface-status"] == "inactive",
		row: id, port: port, plain: len(p.Tag)+len(p.Trunks)+len(p.Mode) == 0 && len(p.Interfaces) == 1, fenced: p.ExternalIDs[fencedKey] != "",
		Policed: i.PolicedBits > 0, Opening: len(i.Number) == 0, owner: i.ExternalIDs[OwnerKey], failed: i.Number.first() < 0, problem: i.Error.first(),
	}
}
