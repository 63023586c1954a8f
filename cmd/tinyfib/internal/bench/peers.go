package bench

import (
	"errors"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
)

//go:generate ../../../../bpf/generate.sh bare

// linuxBridge joins two interfaces by a learning bridge.
func linuxBridge(a, b string) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = "br0"
	if err := netlink.LinkAdd(bridge); err != nil {
		return err
	}
	for _, name := range []string{a, b} {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		if err := netlink.LinkSetMaster(link, bridge); err != nil {
			return err
		}
	}
	// Where br_netfilter is loaded, it would slow the bridge down with firewall hooks that no one uses.
	return errors.Join(netlink.LinkSetUp(bridge),
		nspace.Sysctl("bridge/bridge-nf-call-iptables", "0"), nspace.Sysctl("bridge/bridge-nf-call-ip6tables", "0"), nspace.Sysctl("bridge/bridge-nf-call-arptables", "0"))
}

// bareRedirect joins two interfaces by a program that only passes each one's frames to the other.
func bareRedirect(a, b string) error {
	var objects bareObjects
	if err := loadBareObjects(&objects, nil); err != nil {
		return err
	}
	defer objects.Close() // the filters keep the program, and it keeps its map
	for from, to := range map[string]string{a: b, b: a} {
		in, err1 := netlink.LinkByName(from)
		out, err2 := netlink.LinkByName(to)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		err := objects.NextHop.Update(uint32(in.Attrs().Index), uint32(out.Attrs().Index), ebpf.UpdateAny)
		if err := errors.Join(err, tc.SetProgram(in.Attrs().Index, objects.BareTc.FD())); err != nil {
			return err
		}
	}
	return nil
}
