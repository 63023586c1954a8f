package bench

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

// SegmentForwarder is the medians of one way for two hosts to forward over a switch that has no agent. Each ratio is
// tinyfib's figure divided by this one's, and is the median of those of the rounds.
type SegmentForwarder struct {
	Kind       string  `json:"kind"`
	Name       string  `json:"name"`
	TCPGbps    float64 `json:"tcp_gbit_per_s"`
	TCPRatio   float64 `json:"tc_tcp_ratio"`
	SmallKpps  float64 `json:"small_kpps"`
	SmallRatio float64 `json:"tc_small_ratio"`
	PacedKpps  float64 `json:"paced_kpps"`
	PacedRatio float64 `json:"tc_paced_ratio"`
	RTTMicros  float64 `json:"rtt_us"`
}

var (
	bridgesOnVXLAN = design{name: "Linux bridges", datapath: agent.EBPF, setUp: bridgeTunnels}
	// OVN's guests must send finished frames, as under tinyfib's ovs.
	ovnOverSegment = design{name: "OVN, userspace datapath", datapath: agent.OVS, setUp: runOVNOverSegment}
)

// Segments measures tinyfib and its peers over a plain switch, and over a routed network.
func Segments(ctx context.Context, opt DatapathOptions) (rows []SegmentForwarder, err error) {
	for _, c := range []struct {
		kind  fabric.Kind
		linux design
	}{{fabric.Plain, bridges}, {fabric.VXLAN, bridgesOnVXLAN}} {
		f, err := chain(1)
		if err != nil {
			return nil, err
		}
		f.Nodes[f.Links[0].B.Node].Kind = c.kind
		designs := []design{tinyfibTC, c.linux, ovnOverSegment}
		samples, err := sampleChains(ctx, opt, c.kind.String(), f, designs)
		if err != nil {
			return nil, err
		}
		own := samples[tinyfibTC.name]
		for _, d := range designs {
			if s := samples[d.name]; len(s.tcp) > 0 {
				rows = append(rows, SegmentForwarder{
					Kind: c.kind.String(), Name: d.name, RTTMicros: median(s.rtt) * 1e6,
					TCPGbps: median(s.tcp) / 1e9, TCPRatio: medianRatio(own.tcp, s.tcp),
					SmallKpps: median(s.small) / 1e3, SmallRatio: medianRatio(own.small, s.small),
					PacedKpps: median(s.paced) / 1e3, PacedRatio: medianRatio(own.paced, s.paced),
				})
			}
		}
	}
	return rows, nil
}

// hostEnd returns the end of the cable between the switch of a chain of one and the host of a guest.
func (c *contender) hostEnd(guest int) (end fabric.End, theSwitch fabric.NodeID) {
	link := c.fabric.Links[guest]
	if link.A.Node == c.fabric.Endpoints[guest].Node {
		return link.A, link.B.Node
	}
	return link.B, link.A.Node
}

// bridgeTunnels gives each host a Linux bridge between its guest and a VXLAN device that leads to the other host.
func bridgeTunnels(_ context.Context, c *contender) (err error) {
	for i, guest := range c.lab.Endpoints {
		near, router := c.hostEnd(i)
		far, _ := c.hostEnd(1 - i)
		_, own := lab.Underlay(c.fabric, router, near.Node)
		_, other := lab.Underlay(c.fabric, router, far.Node)
		err = errors.Join(err, c.lab.Node(guest.Host).Netns.Do(func() error {
			underlay, err := netlink.LinkByName(near.Interface)
			if err != nil {
				return err
			}
			tunnel := &netlink.Vxlan{
				LinkAttrs: netlink.NewLinkAttrs(), VxlanId: 1, Port: fabric.DefaultTunnelPort, VtepDevIndex: underlay.Attrs().Index,
				SrcAddr: own.Addr().AsSlice(), Group: other.Addr().AsSlice(), UDPCSum: true,
			}
			tunnel.Name = "vxlan0"
			if err := netlink.LinkAdd(tunnel); err != nil {
				return err
			}
			return errors.Join(netlink.LinkSetUp(tunnel), linuxBridge(tunnel.Name, guest.HostIf))
		}))
	}
	return err
}

// runOVNOverSegment leaves only the hosts' Open vSwitches running.
func runOVNOverSegment(ctx context.Context, c *contender) error {
	if lack := OVNInstalled(); lack != nil {
		return missingError{fmt.Errorf("OVN is left out: %w", lack)}
	}
	// Geneve with OVN's option, over IPv4.
	const overhead = 58
	var chassis []ovnChassis
	for i, guest := range c.lab.Endpoints {
		end, theSwitch := c.hostEnd(i)
		next := onOneSubnet(i, end.Interface)
		if c.fabric.Nodes[theSwitch].Kind == fabric.VXLAN {
			gateway, own := lab.Underlay(c.fabric, theSwitch, end.Node)
			next.address, next.gateway = own, gateway.Addr()
		}
		chassis = append(chassis, next)
		if err := runOn(ctx, &lab.Node{Netns: guest.Netns}, []string{"ip", "link", "set", lab.GuestInterface, "mtu", strconv.Itoa(1500 - overhead)}); err != nil {
			return err
		}
	}
	first := c.lab.Node(c.lab.Endpoints[0].Host)
	central := &lab.Node{Netns: first.Netns, Dir: filepath.Join(first.Dir, "ovn")}
	if _, err := runOVN(ctx, c.lab, central, chassis); err != nil {
		return err
	}
	for _, guest := range c.lab.Endpoints {
		host := c.lab.Node(guest.Host)
		c.switches = append(c.switches, ovsd.Instance{Netns: host.Netns, Dir: host.Dir})
		if err := host.Netns.Stop(ovsd.Pid(host.Dir, "controller"), "ovn-controller"); err != nil {
			return err
		}
	}
	return c.configureSwitches(ctx)
}
