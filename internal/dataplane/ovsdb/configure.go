package ovsdb

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
)

// configureTimeout keeps a stopped ovs-vswitchd from blocking its caller for good.
const configureTimeout = time.Minute

// configure commits a transaction, and returns once ovs-vswitchd has acted on it and the copy shows the result.
func (m *Monitor) configure(ctx context.Context, operations []term) error {
	if len(operations) == 0 {
		return nil
	}
	// ovs-vswitchd copies next_cfg to cur_cfg when it is done.
	results, err := m.transact(append(operations,
		mutateRoot(clause("next_cfg", "+=", number(1))),
		term(`{"op":"select","table":"Open_vSwitch","where":[],"columns":["next_cfg"]}`)))
	if err != nil {
		return err
	}
	var roots []struct {
		Next int `json:"next_cfg"`
	}
	if json.Unmarshal(results[len(results)-1].Rows, &roots) != nil || len(roots) != 1 {
		return errors.New("the database of Open vSwitch is not set up: run `ovs-vsctl init`")
	}
	timeout := time.After(configureTimeout)
	for {
		m.mu.Lock()
		done, updated := m.tables.configured() >= roots[0].Next, m.updated
		m.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-updated:
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout:
			return fmt.Errorf("ovs-vswitchd has not acted on a change of bridge %s for %s", m.name, configureTimeout)
		}
	}
}

// Retry has ovs-vswitchd go over its settings again, and so retry those that it could not apply.
func (m *Monitor) Retry(ctx context.Context) error {
	return m.configure(ctx, []term{term(`{"op":"comment","comment":"tinyfib: retry"}`)})
}

// Ensure creates the bridge if it is missing, on the userspace datapath if asked to, and reports whether it is on
// that datapath. It limits table 0 to tableSize flows, unless that is 0 or the bridge or that table's settings
// are someone else's.
func (m *Monitor) Ensure(ctx context.Context, userspace bool, tableSize int) (bool, error) {
	b, err := m.Fresh()
	if err != nil {
		return false, err
	}
	var operations []term
	if b.Exists {
		userspace = b.Userspace
		if b.limit == 0 && (b.ExternalIDs[MadeKey] == "" || b.hasTableSettings) {
			tableSize = 0
		}
	} else {
		operations = createBridge(b.Name, userspace)
	}
	if tableSize != b.limit {
		operations = append(operations, setLimit(b.Name, tableSize)...)
	}
	return userspace, m.configure(ctx, operations)
}

// createBridge is refused if someone has added the bridge just now, which so keeps its settings.
func createBridge(name string, userspace bool) []term {
	datapath := "system"
	if userspace {
		datapath = "netdev"
	}
	return []term{
		insert("Interface", "interface", columns{"name": text(name), "type": text("internal")}),
		insert("Port", "port", columns{"name": text(name), "interfaces": inserted("interface")}),
		insert("Bridge", "bridge", columns{
			"name": text(name), "ports": inserted("port"), "datapath_type": text(datapath), "fail_mode": text("secure"),
			"external_ids": mapOf(MadeKey, "true"), "other_config": mapOf("disable-in-band", "true"),
		}),
		mutateRoot(clause("bridges", "insert", inserted("bridge"))),
	}
}

// limitName marks the table limit that tinyfib set.
func limitName(bridge string) string { return "tinyfib-" + bridge }

// setLimit replaces the settings of table 0, or removes them if size is 0.
func setLimit(bridge string, size int) []term {
	remove := clause("flow_tables", "delete", setOf(number(0)))
	if size == 0 {
		return []term{mutateBridge(bridge, remove)}
	}
	return []term{
		insert("Flow_Table", "limit", columns{"name": text(limitName(bridge)), "flow_limit": number(size), "overflow_policy": text("refuse")}),
		mutateBridge(bridge, remove, clause("flow_tables", "insert", list(text("map"), list(list(number(0), inserted("limit")))))),
	}
}

// SetExternalID sets one of the bridge's.
func (m *Monitor) SetExternalID(key, value string) error {
	_, err := m.transact([]term{mutateBridge(m.name, unsetID(key), insertID(key, value))})
	return err
}

// Port is an interface that should be on the bridge.
type Port struct {
	Interface string
	Index     int
	// Number is the OpenFlow number to ask for.
	Number fabric.Port
}

// Placed is the number that a port really has, or why it has none.
type Placed struct {
	Number fabric.Port
	Err    error
}

// SetPorts adds the wanted ports that are missing, removes those that it once added and that are no longer
// wanted, and returns what became of each wanted one. It asks for no number that a port has, or that a flow sendsTo.
func (m *Monitor) SetPorts(ctx context.Context, wanted []Port, sendsTo func(fabric.Port) bool) ([]Placed, error) {
	before, err := m.Fresh()
	if err != nil {
		return nil, err
	}
	// In one transaction, Open vSwitch would keep the old interface of a name open.
	if err := m.configure(ctx, removeUnwanted(before, wanted)); err != nil {
		return nil, err
	}
	b, err := m.Bridge()
	if err != nil {
		return nil, err
	}
	// Flows of the old generation still name even a removed port's number.
	taken := map[fabric.Port]bool{}
	for _, i := range before.Interfaces {
		taken[i.Number] = true
	}
	var missing []Port
	for _, port := range wanted {
		if _, present := b.Interfaces[port.Interface]; present || b.Elsewhere[port.Interface] != "" {
			continue
		}
		// A request would take the number away from the port that has it.
		if taken[port.Number] || sendsTo(port.Number) {
			port.Number = 0
		}
		missing = append(missing, port)
	}
	refusals := map[string]string{}
	if err := m.addPorts(ctx, missing, refusals); err != nil {
		return nil, err
	}
	b, err = m.Bridge()
	if err != nil {
		return nil, err
	}
	placed := make([]Placed, len(wanted))
	for n, port := range wanted {
		i := b.Interfaces[port.Interface]
		placed[n].Number = i.Number
		if i.Number != 0 {
			continue
		}
		why := cmp.Or(refusals[port.Interface], i.problem, "Open vSwitch has not opened it")
		if b.Elsewhere[port.Interface] != "" {
			why = "another bridge has it"
		}
		placed[n].Err = fmt.Errorf("bridge %s cannot use interface %s: %s", b.Name, port.Interface, why)
	}
	return placed, nil
}

// removeUnwanted also removes a wanted port that could not be opened, or that is an earlier interface of its name.
func removeUnwanted(b *Bridge, wanted []Port) (operations []term) {
	owners := map[string]string{}
	for _, port := range wanted {
		owners[port.Interface] = strconv.Itoa(port.Index)
	}
	for name, i := range b.Interfaces {
		if i.Own && (i.owner != owners[name] || i.failed) {
			operations = append(operations, mutateBridge(b.Name, clause("ports", "delete", i.port.term())))
		}
	}
	return operations
}

// addPorts notes in refusals why the database does not take a port. As that spoils the whole transaction, the
// others are then tried without it.
func (m *Monitor) addPorts(ctx context.Context, ports []Port, refusals map[string]string) error {
	var operations []term
	for n, port := range ports {
		interfaceID, portID := fmt.Sprint("interface", n), fmt.Sprint("port", n)
		row := columns{"name": text(port.Interface), "external_ids": mapOf(OwnerKey, strconv.Itoa(port.Index))}
		if port.Number != 0 {
			row["ofport_request"] = number(int(port.Number))
		}
		operations = append(operations,
			insert("Interface", interfaceID, row),
			insert("Port", portID, columns{"name": text(port.Interface), "interfaces": inserted(interfaceID), "trunks": term(FenceVLAN)}),
			mutateBridge(m.name, clause("ports", "insert", inserted(portID))))
	}
	err := m.configure(ctx, operations)
	if !errors.Is(err, errRefused) {
		return err
	}
	if len(ports) == 1 {
		refusals[ports[0].Interface] = err.Error()
		return nil
	}
	for half := range slices.Chunk(ports, (len(ports)+1)/2) {
		if err := m.addPorts(ctx, half, refusals); err != nil {
			return err
		}
	}
	return nil
}
