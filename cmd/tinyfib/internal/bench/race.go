package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/linux/guard"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

// design is a way to forward between two guests.
type design struct {
	name     string
	datapath agent.Datapath
	scheme   plan.Scheme
	// forward, if set, takes the place of tinyfib on a node with two interfaces.
	forward func(a, b string) error
	// setUp, if set, takes its place in the whole lab.
	setUp func(context.Context, *contender) error
	// afxdp, if set, is the type that Open vSwitch's ports get, and settings is its further other_config.
	afxdp    ovsd.PortType
	settings []string
}

var (
	tinyfibTC     = design{name: "tinyfib TC", datapath: agent.EBPF}
	tinyfibXDP    = design{name: "tinyfib XDP", datapath: agent.XDP}
	tinyfibOVS    = design{name: "tinyfib OVS", datapath: agent.OVS}
	bareTC        = design{name: "bare TC redirect", datapath: agent.EBPF, forward: bareRedirect}
	bridges       = design{name: "Linux bridges", datapath: agent.EBPF, forward: linuxBridge}
	afxdpWoken    = design{name: "OVS AF_XDP, no PMD", datapath: agent.OVS, afxdp: ovsd.Woken}
	afxdpPolling  = design{name: "OVS AF_XDP, polling PMD", datapath: agent.OVS, afxdp: ovsd.Polled}
	afxdpSleeping = design{name: "OVS AF_XDP, sleeping PMD", datapath: agent.OVS, afxdp: ovsd.Polled,
		settings: []string{"pmd-maxsleep=200", "pmd-sleep-max=200"}} // microseconds, under the names of 3.1 and of later releases
)

func (d design) isPeer() bool { return d.forward != nil || d.setUp != nil }

func (d design) under(scheme plan.Scheme) design {
	d.name, d.scheme = fmt.Sprintf("%s, %s", d.name, scheme), scheme
	return d
}

// entry is a design on a fabric, and what to do with it.
type entry struct {
	design
	fabric *fabric.Fabric
	// check runs once, while the lab still has its planner and agents. measure runs in each round.
	check, measure func(*contender) error
}

// contender is an entry's lab.
type contender struct {
	entry
	lab      *lab.Lab
	switches []ovsd.Instance
}

// missingError says what the machine lacks for a peer, and how to fix it.
type missingError struct{ error }

// race builds a lab for each entry. They take turns in each round, so that a change in the machine's speed
// touches all alike. Only the one whose turn it is takes any CPU time: the planners and agents have ended,
// and the others' Open vSwitches are paused.
func race(ctx context.Context, opt DatapathOptions, step string, entries []entry) (err error) {
	var contenders []*contender
	for i, e := range entries {
		opt.Progress(step+", setting up", float64(i)/float64(len(entries)))
		c := &contender{entry: e}
		if err := c.build(ctx, labOptions(fmt.Sprint("bench", i), opt.Program, c.datapath, c.scheme)); err != nil {
			return cmp.Or(ctx.Err(), fmt.Errorf("set up %s: %w", c.name, err))
		}
		defer func() { err = errors.Join(err, lab.Down(c.lab.Name)) }()
		failure := c.prepare(ctx)
		switch _, missing := errors.AsType[missingError](failure); {
		case ctx.Err() != nil:
			return ctx.Err()
		case missing:
			opt.Skip(failure.Error())
			if err := lab.Down(c.lab.Name); err != nil {
				return err
			}
		case failure != nil:
			return fmt.Errorf("set up %s: %w", c.name, failure)
		default:
			contenders = append(contenders, c)
		}
	}
	for round := range opt.Rounds {
		for i, c := range contenders {
			opt.Progress(step, float64(round*len(contenders)+i)/float64(opt.Rounds*len(contenders)))
			if err := c.takeTurn(ctx); err != nil || ctx.Err() != nil {
				return cmp.Or(ctx.Err(), fmt.Errorf("measure %s: %w", c.name, err))
			}
		}
	}
	return nil
}

func (c *contender) build(ctx context.Context, opt lab.Options) (err error) {
	build := lab.Up
	if c.isPeer() {
		build = lab.Wire
	}
	c.lab, err = build(ctx, c.fabric, opt)
	return err
}

// prepare leaves the contender checked, and paused.
func (c *contender) prepare(ctx context.Context) error {
	if c.isPeer() {
		return c.preparePeer(ctx)
	}
	for _, node := range c.lab.Nodes {
		if node.HasAgent() {
			c.switches = append(c.switches, ovsd.Instance{Netns: node.Netns, Dir: node.Dir})
		}
	}
	// Its ports must not change under an agent's eyes, whereas a scheme needs the agents to set up flows.
	steps := []func() error{func() error { return c.check(c) }, c.lab.StopControl}
	if c.datapath == agent.OVS {
		steps = []func() error{c.lab.StopControl, func() error { return c.tuneSwitches(ctx) }, func() error { return c.check(c) }}
	}
	for _, step := range append(steps, c.pause) {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (c *contender) preparePeer(ctx context.Context) error {
	if c.setUp != nil {
		if err := c.setUp(ctx, c); err != nil {
			return err
		}
		return errors.Join(c.check(c), c.pause())
	}
	for n, node := range c.lab.Nodes {
		if !node.HasAgent() {
			continue
		}
		ports := interfacesOf(c.fabric, fabric.NodeID(n))
		if err := node.Netns.Do(func() error { return c.forward(ports[0], ports[1]) }); err != nil {
			return err
		}
	}
	if policy := c.fabric.Networks[0].Policy; policy != nil {
		if err := loadNftables(ctx, c.lab.Nodes[0].Netns, policy); err != nil {
			return err
		}
	}
	return c.check(c)
}

func (c *contender) tuneSwitches(ctx context.Context) error {
	if err := c.bypassCompanions(ctx); err != nil {
		return err
	}
	return c.configureSwitches(ctx)
}

func (c *contender) configureSwitches(ctx context.Context) error {
	// Cached flows outlast the others' turns, and no sweep of them falls due as a turn begins. The signature
	// cache holds those that the exact one has no room for.
	settings := append([]string{"max-idle=3600000", "max-revalidator=3600000", "smc-enable=true"}, c.settings...)
	for _, s := range c.switches {
		if err := cmp.Or(s.Configure(ctx, settings...), s.WidenCache(ctx)); err != nil {
			return err
		}
		if c.afxdp == "" {
			continue
		}
		if err := s.UseAFXDP(ctx, lab.Bridge, c.afxdp); err != nil {
			return missingError{fmt.Errorf("%s is left out: it needs an Open vSwitch built with --enable-afxdp, as Debian 12's is, and a kernel with CONFIG_XDP_SOCKETS: %w", c.name, err)}
		}
	}
	return nil
}

// bypassCompanions has Open vSwitch read the guests' ports itself, which is its quickest way.
func (c *contender) bypassCompanions(ctx context.Context) error {
	for _, guest := range c.lab.Endpoints {
		var index int
		host := c.lab.Node(guest.Host)
		err := host.Netns.Do(func() error {
			port, err := netlink.LinkByName(guest.HostIf)
			if err != nil {
				return err
			}
			index = port.Attrs().Index
			return guard.Guard("tinyfib-" + lab.Bridge).Remove()
		})
		if err == nil {
			err = ovsd.Instance{Netns: host.Netns, Dir: host.Dir}.ReplacePort(ctx, lab.Bridge, fmt.Sprintf("tf%d-ovs", index), guest.HostIf)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *contender) pause() (err error) {
	for _, s := range c.switches {
		err = errors.Join(err, s.Pause())
	}
	return err
}

func (c *contender) takeTurn(ctx context.Context) error {
	for _, s := range c.switches {
		if err := s.Resume(ctx); err != nil {
			return err
		}
	}
	return errors.Join(c.measure(c), c.pause())
}

func (c *contender) route() route {
	return route{c.lab.Endpoints[0].Netns, c.lab.Endpoints[1].Netns, netip.MustParseAddr(c.lab.Endpoints[1].IPv4)}
}

func interfacesOf(f *fabric.Fabric, node fabric.NodeID) (names []string) {
	for _, link := range f.Links {
		for _, end := range []fabric.End{link.A, link.B} {
			if end.Node == node {
				names = append(names, end.Interface)
			}
		}
	}
	for _, endpoint := range f.Endpoints {
		if endpoint.Node == node {
			names = append(names, endpoint.Interface)
		}
	}
	return names
}
