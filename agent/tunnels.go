package agent

import (
	"context"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// underlay is the interface under a VXLAN device, whose carrier that does not follow.
type underlay struct {
	name  string
	index int
}

// followUnderlay gives a VXLAN device the carrier of its underlay.
func (d *device) followUnderlay(link netlink.Link) {
	tunnel, isTunnel := link.(*netlink.Vxlan)
	if !isTunnel || link.Attrs().Name != portbind.TunnelName(uint32(tunnel.VxlanId)) {
		return
	}
	d.screened = true
	if under, gone := netlink.LinkByIndex(tunnel.VtepDevIndex); gone == nil && d.up {
		d.underlay = underlay{name: under.Attrs().Name, index: under.Attrs().Index}
		d.up, d.late = portbind.IsUp(under), netdev.AnnouncesLate(under)
	}
}

// carrierSource returns the device as the watchers of carriers must see it.
func (d device) carrierSource() device {
	if d.underlay.index != 0 {
		d.name, d.Index = d.underlay.name, d.underlay.index
	}
	return d
}

// prepareTunnels asks the kernel only if something may have changed, or verify is set.
func (r *reconciler) prepareTunnels(pipeline *flow.Pipeline, verify bool) {
	if r.devices != nil && !verify && r.tunnels.IsPreparedFor(pipeline) {
		return
	}
	if r.tunnels.Prepare(pipeline, verify) {
		r.linkChanges.add(anyInterface)
		r.devices = nil
	}
	if slices.ContainsFunc(pipeline.Ports, func(port flow.Port) bool { return port.FarKind == fabric.VXLAN }) {
		r.watchAddresses()
	}
}

// tunnelFaults says what is wrong with the tunnels, and which guest fits them least.
func (r *reconciler) tunnelFaults(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	faults := r.tunnels.Faults()
	for _, under := range r.tunnels.Underlays() {
		var widest device
		for _, port := range pipeline.Ports {
			if d := devices[port.Number]; port.Endpoint != "" && d.MTU > widest.MTU {
				widest = d
			}
		}
		faults = append(faults, under.JudgeGuest(widest.port.name, widest.MTU)...)
	}
	return portbind.Join(faults)
}

func (r *reconciler) describeUnderlays() (all []*api.Underlay) {
	for _, under := range r.tunnels.Underlays() {
		all = append(all, &api.Underlay{Interface: under.Attrs().Name, Address: under.Addr.AsSlice(), GuestMtu: uint32(under.GuestMTU())})
	}
	return all
}

// watchAddresses signals each change of an address that a tunnel could have. What it misses, the next check finds.
func watchAddresses(ctx context.Context, events chan struct{}) {
	for ; ctx.Err() == nil; sleep(ctx, retryInterval) {
		watching, stop := context.WithCancel(ctx)
		updates := make(chan netlink.AddrUpdate)
		if netlink.AddrSubscribe(updates, watching.Done()) == nil {
			signal(events) // for a change just before
			for update := range updates {
				if update.LinkAddress.IP.IsGlobalUnicast() {
					signal(events)
				}
			}
		}
		stop()
	}
}
