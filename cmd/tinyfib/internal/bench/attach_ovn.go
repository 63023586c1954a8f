package bench

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

const (
	ovnSchemas = "/usr/share/ovn"
	ovnBridge  = "br-int"
	ovnSwitch  = "guests"
)

// OVNInstalled reports what is missing of OVN, and how to get it.
func OVNInstalled() error {
	for _, program := range []string{"ovn-nbctl", "ovn-northd", "ovn-controller"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is not on PATH: Debian's ovn-central and ovn-host have OVN, whose services need not run", program)
		}
	}
	_, err := os.Stat(filepath.Join(ovnSchemas, "ovn-nb.ovsschema"))
	return err
}

// startOVN runs a private OVN in a lab that is only wired, with Geneve across a Linux bridge. The lab's switch has
// the databases and ovn-northd. All daemons end with the lab.
func startOVN(ctx context.Context, l *lab.Lab) (virtualNetwork, error) {
	central := l.Node("s1")
	// The cables lead from the first host to the switch, and on to the second.
	if err := central.Netns.Do(func() error { return linuxBridge(l.Links[0].BIf, l.Links[1].AIf) }); err != nil {
		return virtualNetwork{}, err
	}
	return runOVN(ctx, l, central, []ovnChassis{onOneSubnet(0, l.Links[0].AIf), onOneSubnet(1, l.Links[1].BIf)})
}

// ovnChassis is how the host of a lab's guest reaches the others.
type ovnChassis struct {
	cable   string
	address netip.Prefix
	// gateway is not valid if they are on its subnet.
	gateway netip.Addr
}

func onOneSubnet(index int, cable string) ovnChassis {
	return ovnChassis{cable: cable, address: netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, 0, byte(index + 1)}), 24)}
}

// runOVN has the databases on a central node, and a chassis for each of the lab's guests.
func runOVN(ctx context.Context, l *lab.Lab, central *lab.Node, chassis []ovnChassis) (virtualNetwork, error) {
	if err := os.MkdirAll(central.Dir, 0o755); err != nil {
		return virtualNetwork{}, err
	}
	path := func(name string) string { return filepath.Join(central.Dir, name) }
	north, south := "unix:"+path("nb.sock"), "unix:"+path("sb.sock")
	addPort := func(name, mac, address string) []string {
		return []string{"ovn-nbctl", "--db=" + north, "lsp-add", ovnSwitch, name,
			"--", "lsp-set-addresses", name, mac + " " + address, "--", "lsp-set-port-security", name, mac + " " + address}
	}
	err := runOn(ctx, central,
		[]string{"ovsdb-tool", "create", path("nb.db"), filepath.Join(ovnSchemas, "ovn-nb.ovsschema")},
		[]string{"ovsdb-tool", "create", path("sb.db"), filepath.Join(ovnSchemas, "ovn-sb.ovsschema")},
		daemon(path("nb"), "ovsdb-server", path("nb.db"), "--remote=p"+north),
		daemon(path("sb"), "ovsdb-server", path("sb.db"), "--remote=p"+south),
		daemon(path("northd"), "ovn-northd", "--ovnnb-db="+north, "--ovnsb-db="+south),
		[]string{"ovn-nbctl", "--db=" + north, "ls-add", ovnSwitch})
	if err != nil {
		return virtualNetwork{}, err
	}

	for i, guest := range l.Endpoints {
		host := l.Node(guest.Host)
		if err := ovsd.Start(ctx, host.Netns, host.Dir); err != nil {
			return virtualNetwork{}, err
		}
		cable, tunnelEnd := chassis[i].cable, chassis[i].address
		err := runOn(ctx, host,
			[]string{"ovs-vsctl", "set", "Open_vSwitch", ".", "external_ids:system-id=" + host.Name, "external_ids:ovn-remote=" + south,
				"external_ids:ovn-encap-type=geneve", "external_ids:ovn-encap-ip=" + tunnelEnd.Addr().String(), "external_ids:ovn-bridge-datapath-type=netdev"},
			strings.Fields("ovs-vsctl add-br br-phy -- set Bridge br-phy datapath_type=netdev -- add-port br-phy "+cable),
			strings.Fields("ovs-vsctl add-br "+ovnBridge+" -- set Bridge "+ovnBridge+" datapath_type=netdev fail_mode=secure other_config:disable-in-band=true"),
			// The host's stack also hears the cable, and must answer only on the bridge.
			[]string{"ip", "link", "set", cable, "arp", "off"},
			[]string{"ip", "address", "flush", "dev", cable},
			[]string{"ip", "address", "add", tunnelEnd.String(), "dev", "br-phy"},
			[]string{"ip", "link", "set", "br-phy", "up"},
			daemon(filepath.Join(host.Dir, "controller"), "ovn-controller"),
			addPort(guest.Name, guest.MAC, guest.IPv4),
			plugCommand(ovnBridge, guest.HostIf, guest.Name),
			[]string{"ovn-nbctl", "--db=" + north, "--timeout=60", "wait-until", "Logical_Switch_Port", guest.Name, "up=true"})
		if gateway := chassis[i].gateway; err == nil && gateway.IsValid() {
			err = runOn(ctx, host, []string{"ip", "route", "add", "default", "via", gateway.String()})
		}
		if err != nil {
			return virtualNetwork{}, err
		}
	}
	declare := func(g newcomer) []string { return addPort(g.name, g.mac.String(), g.address.Addr().String()) }
	network := virtualNetwork{name: "OVN", lab: l, bridge: ovnBridge, declare: declare}
	return network, runOn(ctx, central, []string{"ovn-nbctl", "--db=" + north, "--timeout=60", "--wait=hv", "sync"})
}

// daemon returns a command that returns once a program serves. Its own files begin with a path.
func daemon(files string, command ...string) []string {
	return append(command, "--detach", "--pidfile="+files+".pid", "--log-file="+files+".log", "-vsyslog:off")
}
