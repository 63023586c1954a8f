package ovs

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// Port is an interface that should be on the bridge.
type Port struct {
	Interface string
	Index     int
	// Number is the OpenFlow number to ask for, so that dumps read like the plan.
	Number fabric.Port
}

type bridgePort struct {
	number  int    // -1 if Open vSwitch could not open the interface
	owner   string // the value of [ovsdb.OwnerKey]
	problem string
}

// Placed is the number that a port really has, or why it has none.
type Placed struct {
	Number fabric.Port
	Err    error
}

// SetPorts adds the wanted ports that are missing, removes those that it once added and that are no
// longer wanted, and returns what became of each wanted one.
func (b Bridge) SetPorts(ctx context.Context, wanted []Port) ([]Placed, error) {
	have, all, err := b.ports(ctx)
	if err != nil {
		return nil, err
	}
	owners := map[string]string{}
	for _, port := range wanted {
		owners[port.Interface] = strconv.Itoa(port.Index)
	}
	var remove, add []string
	taken := map[int]bool{}
	for name, port := range have {
		if port.owner != "" && (port.owner != owners[name] || port.number < 0) {
			remove = append(remove, "--", "del-port", b.Name, name)
			delete(all, name)
		}
		// Flows of the old generation still name even a removed port's number.
		taken[port.number] = true
	}
	for _, port := range wanted {
		if _, present := all[port.Interface]; present {
			continue
		}
		add = append(add, "--", "add-port", b.Name, port.Interface, "trunks="+ovsdb.FenceVLAN,
			"--", "set", "Interface", port.Interface, "external_ids:"+ovsdb.OwnerKey+"="+owners[port.Interface])
		// A request would take the number away from the port that has it.
		if !taken[int(port.Number)] && !b.sendsTo(ctx, port.Number) {
			add = append(add, fmt.Sprintf("ofport_request=%d", port.Number))
		}
	}
	// In one transaction, Open vSwitch would keep the old interface of a name open.
	for _, commands := range [][]string{remove, add} {
		if len(commands) == 0 {
			continue
		}
		if _, err := b.run(ctx, nil, "ovs-vsctl", commands...); err != nil {
			return nil, err
		}
		if have, _, err = b.ports(ctx); err != nil {
			return nil, err
		}
	}
	placed := make([]Placed, len(wanted))
	for i, port := range wanted {
		if got := have[port.Interface]; got.number > 0 {
			placed[i].Number = fabric.Port(got.number)
		} else {
			placed[i].Err = fmt.Errorf("bridge %s cannot use interface %s: %s", b.Name, port.Interface, cmp.Or(got.problem, "another bridge has it"))
		}
	}
	return placed, nil
}

// sendsTo reports whether a flow may still send frames to a number, whose port someone else has removed.
func (b Bridge) sendsTo(ctx context.Context, number fabric.Port) bool {
	flows := 0
	err := b.openFlow(ctx, func(c connection) (err error) {
		flows, err = c.countFlows(0, uint32(number))
		return err
	})
	return err != nil || flows > 0
}

// ports returns, by name, the interfaces of this bridge and of all.
func (b Bridge) ports(ctx context.Context) (own, all map[string]bridgePort, err error) {
	out, err := b.run(ctx, nil, "ovs-vsctl", "--format=csv", "--data=bare", "--no-headings",
		"--", "--columns=name,ofport,external_ids,error", "list", "Interface", "--", "list-ifaces", b.Name)
	if err != nil {
		return nil, nil, err
	}
	reader := csv.NewReader(bytes.NewReader(out))
	reader.FieldsPerRecord, reader.LazyQuotes = -1, true
	rows, err := reader.ReadAll()
	if err != nil {
		return nil, nil, fmt.Errorf("read the interfaces of bridge %s: %w", b.Name, err)
	}
	// The interfaces of all bridges come first, then the names of this bridge's.
	all, own = map[string]bridgePort{}, map[string]bridgePort{}
	for _, row := range rows {
		if len(row) < 4 {
			own[row[0]] = all[row[0]]
			continue
		}
		port := bridgePort{problem: row[3]}
		port.number, _ = strconv.Atoi(row[1]) // empty until ovs-vswitchd has seen the interface
		for id := range strings.FieldsSeq(row[2]) {
			if owner, ours := strings.CutPrefix(id, ovsdb.OwnerKey+"="); ours {
				port.owner = owner
			}
		}
		if strings.Contains(" "+row[2], " "+ovsdb.IDKey+"=") {
			port.owner = "" // someone has claimed it
		}
		all[row[0]] = port
	}
	return own, all, nil
}
