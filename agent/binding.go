package agent

import (
	"errors"
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// bind finds the interfaces of a pipeline's ports. It asks the kernel only if something may have changed, or verify is set.
func (r *reconciler) bind(pipeline *flow.Pipeline, bridge *ovsdb.Bridge, verify bool) error {
	bound := portbind.Bind(pipeline, bridge, func(port fabric.Port) string { return r.node.devices[port].port.name }, r.node.attached != nil)
	known := r.devices != nil && !verify && bound.Equal(r.bound)
	r.bound = bound
	if known {
		return nil
	}
	r.devices = nil
	devices, faults, err := r.findDevices(bound, verify)
	if err != nil {
		return fmt.Errorf("find the node's interfaces: %w", err)
	}
	r.devices, r.deviceFaults = devices, faults
	return nil
}

// portFaults says what is wrong with the interfaces that were last bound.
func (r *reconciler) portFaults() (err error) {
	for _, port := range r.bound.Ports {
		err = errors.Join(err, portbind.Join(r.bound.Faults[port.Number]))
	}
	return errors.Join(err, portbind.Join(r.deviceFaults))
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
		if d.lent != 0 || d.opening || d.policed {
			name = d.port.name
		} else if _, direct := bridge.Interfaces[name]; !direct {
			name = fmt.Sprintf(farName, d.Index)
		}
		if _, wired := n.wiring.numbers[port.Number]; wired && d.sameAs(n.devices[port.Number]) && installed[port.Number] == port.Endpoint {
			endpoint = port.Endpoint
		}
		inUse[name] = endpoint
	}
	return inUse
}
