// Package agent is the daemon of one host or switch. It makes the node's Open vSwitch bridge and
// eBPF fast path hold the pipeline that the planner streams to it, and keeps them so.
//
// It knows no scheme, and forwards only the first frames of flows that need a path. What it has installed
// goes on working while it or the planner is away.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/ovs"
)

// Datapath says what forwards in front of Open vSwitch.
type Datapath string

const (
	// EBPF is the fast path at TC, under which endpoints keep their offloads.
	EBPF Datapath = "ebpf"
	// XDP is the fast path in the drivers. Where one refuses it, the node falls back to [EBPF].
	XDP Datapath = "xdp"
	// OVS uses no eBPF at all.
	OVS Datapath = "ovs"
)

// Validate reports a value that is none of the three.
func (d Datapath) Validate() error {
	if d != EBPF && d != XDP && d != OVS {
		return fmt.Errorf("there is no datapath %q: use ebpf, xdp or ovs", string(d))
	}
	return nil
}

const (
	// checkInterval is how often the agent looks for what may go missing without a sign.
	checkInterval = 5 * time.Second
	retryInterval = time.Second
	// rerouteDelay is how long after the fast path Open vSwitch leaves a failed link, and the ports are read again. The link faults of a dead switch come in parts.
	rerouteDelay = 100 * time.Millisecond
	// openingTimeout is how long a change of the bridge waits for ovs-vswitchd to open a guest's port.
	openingTimeout = time.Second
	// lastChangeTimeout is how long an agent that is told to stop may spend on such a change.
	lastChangeTimeout = time.Second
)

// DefaultProbeInterval finds a silent cable in about a second.
const DefaultProbeInterval = linkwatch.DefaultInterval

// Config describes one node.
type Config struct {
	// Node is the node's name in the fabric file.
	Node string
	// Planner is unix:PATH or HOST:PORT, or several of them with commas.
	Planner string
	// Certs is the folder of this node's certificate. With it, every HOST:PORT is reached over mutual TLS.
	Certs    string
	Datapath Datapath
	Bridge   ovs.Bridge
	// Userspace has a missing bridge created on Open vSwitch's userspace datapath.
	Userspace bool
	// PinDir is this node's folder on a BPF file system.
	PinDir string
	// StateDir is where the last pipeline is kept, for a start without the planner. If it is empty, none is.
	StateDir string
	// NewFlowRate is how many flows each endpoint may start in a second; 0 means [DefaultNewFlowRate].
	NewFlowRate float64
	// ProbeInterval is the time between probes of each cable; 0 means [DefaultProbeInterval].
	ProbeInterval time.Duration
	// Remote, if it has a target, is programmed in place of this machine.
	Remote RemoteSwitch
	// MetricsListen holds sockets and addresses on loopback that serve metrics and health.
	// InsecureMetricsListen holds such addresses anywhere, which serve whoever reaches them.
	MetricsListen, InsecureMetricsListen []string
	// Log defaults to [slog.Default].
	Log *slog.Logger
}

func (c Config) metricsAddresses() metrics.Addresses {
	return metrics.Addresses{Local: c.MetricsListen, Insecure: c.InsecureMetricsListen}
}

// Validate reports a setting that cannot work.
func (c Config) Validate() error {
	if !fabric.ValidName(c.Node) {
		return fmt.Errorf("%q cannot be a node's name: give --node the name that the fabric file has", c.Node)
	}
	if err := validateBridge(c.Bridge); err != nil {
		return err
	}
	if !(c.NewFlowRate >= 0 && c.NewFlowRate <= 1e6) {
		return errors.New("--new-flow-rate must be from 0 to a million")
	}
	if c.ProbeInterval != 0 && (c.ProbeInterval < 10*time.Millisecond || c.ProbeInterval > time.Minute) {
		return errors.New("--probe-interval must be from 10ms to 1m")
	}
	if _, err := c.Remote.target(); err != nil {
		return err
	}
	_, err := c.dial()
	return cmp.Or(err, c.Datapath.Validate(), c.metricsAddresses().Validate())
}

func validateBridge(bridge ovs.Bridge) error {
	if !fabric.ValidInterface(bridge.Name) {
		return fmt.Errorf("%q cannot be a bridge's name: use up to 15 letters, digits, dots, dashes and underscores", bridge.Name)
	}
	return nil
}

// Run reconciles until ctx ends, and then returns nil and leaves the node forwarding. It fails only
// if it cannot start.
func Run(ctx context.Context, config Config) error {
	if err := config.Validate(); err != nil {
		return err
	}
	config.Log = cmp.Or(config.Log, slog.Default()).With("node", config.Node)
	client, err := config.dial()
	if err != nil {
		return err
	}
	planner := newPlannerClient(client, config.Node, config.Log)
	v := newHealth(planner)
	stopMetrics, err := config.metricsAddresses().Serve(ctx, v.handler(), config.Log)
	if err != nil {
		return err
	}
	defer stopMetrics()
	if config.Remote.Target != "" {
		return runRemote(ctx, config, planner, v)
	}
	return runLocal(ctx, config, planner, v)
}
