package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// Order says which of the two steps of attaching a guest comes first.
type Order string

const (
	// PortFirst has the port on the bridge before the clock starts.
	PortFirst Order = "port-first"
	// CommandFirst plugs the port in once the command has returned, and times both.
	CommandFirst Order = "command-first"
)

const (
	// MaxAttachTrials leaves all guests room on one host.
	MaxAttachTrials = 100
	// restTime lets a system finish with one step before the next is timed.
	restTime      = 200 * time.Millisecond
	attachTimeout = 30 * time.Second
)

// AttachOptions steer [Attach].
type AttachOptions struct {
	Datapath agent.Datapath
	Trials   int
	// Program is the tinyfib binary.
	Program  string
	Progress func(done float64)
	Warn     func(string)
}

// Attachment is how long one system takes from the start of the command that declares a guest to the guest's
// first answered ping.
type Attachment struct {
	System       string  `json:"system"`
	Order        Order   `json:"order"`
	Trials       int     `json:"trials"`
	MedianMillis float64 `json:"median_ms"`
	MaxMillis    float64 `json:"max_ms"`
	// CommandMillis is the median time until the timed commands had returned.
	CommandMillis float64 `json:"command_ms"`
	// Ratio is the median, over the trials, of its time divided by tinyfib's.
	Ratio float64 `json:"ratio"`
}

// virtualNetwork is a system under test: two hosts on a switch, each with a guest.
type virtualNetwork struct {
	name   string
	lab    *lab.Lab
	bridge string
	// declare returns the command that makes a guest of the first host known.
	declare func(g newcomer) []string
}

// newcomer is a guest to be attached. Its name is also its port's, and that port's iface-id.
type newcomer struct {
	name    string
	mac     fabric.MAC
	address netip.Prefix
}

// Attach adds guests to tinyfib and, if that is installed, to OVN. The systems take turns, and keep their guests.
func Attach(ctx context.Context, opt AttachOptions) (rows []Attachment, err error) {
	f, err := chain(1)
	if err != nil {
		return nil, err
	}
	own, err := lab.Up(ctx, f, labOptions("attach", opt.Program, opt.Datapath, plan.Labels))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, lab.Down(own.Name)) }()
	systems := []virtualNetwork{{name: "tinyfib", lab: own, bridge: lab.Bridge, declare: func(g newcomer) []string {
		return []string{opt.Program, "endpoint", "add", g.name, own.Endpoints[0].Host,
			"--planner=" + string(own.Planner), "--mac=" + g.mac.String(), "--address=" + g.address.String()}
	}}}

	if lack := OVNInstalled(); lack != nil {
		opt.Warn("measuring tinyfib alone: " + lack.Error())
		return compareAttaching(ctx, systems, f, opt)
	}
	other, err := lab.Wire(ctx, f, labOptions("attach-ovn", opt.Program, agent.OVS, plan.Labels))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, lab.Down(other.Name)) }()
	ovn, err := startOVN(ctx, other)
	if err != nil {
		return nil, fmt.Errorf("start OVN: %w", err)
	}
	return compareAttaching(ctx, append(systems, ovn), f, opt)
}

func compareAttaching(ctx context.Context, systems []virtualNetwork, f *fabric.Fabric, opt AttachOptions) (rows []Attachment, err error) {
	peer := f.Endpoints[1].Addresses[0]
	for _, system := range systems {
		if err := probe.Ping(ctx, system.lab.Endpoints[0].Netns, peer.Addr()); err != nil {
			return nil, fmt.Errorf("the first two guests of %s do not reach each other: %w", system.name, err)
		}
	}
	orders := []Order{PortFirst, CommandFirst}
	address := peer.Addr()
	for round, order := range orders {
		pings := make([][]float64, len(systems))
		commands := make([][]float64, len(systems))
		for trial := range opt.Trials {
			serial := round*opt.Trials + trial
			opt.Progress(float64(serial) / float64(len(orders)*opt.Trials))
			address = address.Next()
			guest := newcomer{name: fmt.Sprint("new", serial), mac: fabric.MAC(0x9a<<40 + serial), address: netip.PrefixFrom(address, peer.Bits())}
			for i, system := range systems {
				ping, command, err := system.attach(ctx, guest, peer.Addr(), order)
				if err != nil {
					return nil, fmt.Errorf("attach %s to %s: %w", guest.name, system.name, err)
				}
				pings[i] = append(pings[i], ping.Seconds()*1e3)
				commands[i] = append(commands[i], command.Seconds()*1e3)
			}
		}
		for i, system := range systems {
			rows = append(rows, Attachment{
				System: system.name, Order: order, Trials: opt.Trials, MedianMillis: median(pings[i]), MaxMillis: slices.Max(pings[i]),
				CommandMillis: median(commands[i]), Ratio: medianRatio(pings[i], pings[0]),
			})
		}
	}
	return rows, nil
}

// attach returns how long it took until the peer's first answer, and until the timed commands had returned.
func (v virtualNetwork) attach(ctx context.Context, g newcomer, peer netip.Addr, order Order) (ping, command time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()
	host := v.lab.Node(v.lab.Endpoints[0].Host)
	namespace, err := v.lab.AddGuest(g.name, host, g.mac, g.address)
	if err != nil {
		return 0, 0, err
	}
	answered, err := probe.FirstAnswer(ctx, namespace, lab.GuestInterface, frames.Party{MAC: g.mac, Addr: g.address.Addr()}, peer)
	if err != nil {
		return 0, 0, err
	}
	steps := [][]string{v.declare(g), plugCommand(v.bridge, g.name, g.name)}
	if order == PortFirst {
		if err := runOn(ctx, host, steps[1]); err != nil {
			return 0, 0, err
		}
		steps = steps[:1]
	}
	if err := sleep(ctx, restTime); err != nil {
		return 0, 0, err
	}
	if len(answered) > 0 {
		return 0, 0, errors.New("its ping was answered before it was declared")
	}

	began := time.Now()
	if err := runOn(ctx, host, steps...); err != nil {
		return 0, 0, err
	}
	command = time.Since(began)
	select {
	case at := <-answered:
		return at.Sub(began), command, sleep(ctx, restTime)
	case <-ctx.Done():
		return 0, 0, fmt.Errorf("its pings are not answered: %w", ctx.Err())
	}
}

// plugCommand is what a hypervisor does with a guest's interface.
func plugCommand(bridge, port, id string) []string {
	return []string{"ovs-vsctl", "add-port", bridge, port, "--", "set", "Interface", port, "external_ids:iface-id=" + id}
}

// runOn runs commands one after the other, in a node's namespace and with its Open vSwitch.
func runOn(ctx context.Context, node *lab.Node, commands ...[]string) error {
	for _, command := range commands {
		if _, err := (ovsd.Instance{Netns: node.Netns, Dir: node.Dir}).Run(ctx, command[0], command[1:]...); err != nil {
			return err
		}
	}
	return nil
}
