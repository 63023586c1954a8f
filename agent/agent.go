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

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/linkwatch"
	"github.com/tinyfib/tinyfib/internal/metrics"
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
	// detourDelay is how long after the fast path Open vSwitch leaves a failed link. The news of a dead switch comes in parts.
	detourDelay = 100 * time.Millisecond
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
	link := newUplink(client, config.Node, config.Log)
	v := newVitals(link)
	stopMetrics, err := config.metricsAddresses().Serve(ctx, v.handler(), config.Log)
	if err != nil {
		return err
	}
	defer stopMetrics()
	if config.Remote.Target != "" {
		return runRemote(ctx, config, link, v)
	}
	return runLocal(ctx, config, link, v)
}

func runLocal(ctx context.Context, config Config, link *uplink, v *vitals) error {
	n, err := openNode(config)
	if err != nil {
		return err
	}
	defer n.close()
	memory, err := openMemory(config)
	if err != nil {
		return err
	}
	defer memory.close(n)
	go link.run(ctx)
	portEvents, cables := make(chan struct{}, 1), watchCables(ctx, config)
	defer cables.wire.Close()
	go watchPorts(ctx, cables, portEvents)

	r := reconciler{progress: progress{uplink: link, vitals: v}, node: n, snooper: newSnooper(), memory: memory, cables: cables, claims: claims{tell: link.claim}, uses: map[gate]flowUse{}}
	defer r.claims.close()
	r.holder = newHolder(cmp.Or(config.NewFlowRate, DefaultNewFlowRate), link.wantFlow, r.snooper.hear)
	defer r.holder.close()
	r.monitor = startMonitor(ctx, link, n, r.holder)
	defer r.monitor.stop()
	go link.serveDumps(ctx, r.dump)
	check, sweep := time.NewTimer(checkInterval), time.NewTimer(retryInterval)
	loads := time.Tick(loadInterval)
	var detoured <-chan time.Time
	for hurried := (time.Time{}); ; {
		v.beat()
		select {
		case <-ctx.Done():
			return nil
		case next := <-link.goals:
			r.aim(next)
			r.reconcile(ctx, false)
		case <-portEvents:
			r.devices = nil
			r.alert()
			r.detour()
			r.reconcile(ctx, false)
		case <-cables.watcher.Changed():
			if r.alert(); !r.detour() {
				r.reconcile(ctx, false)
			} else if detoured == nil {
				detoured = time.After(detourDelay)
			}
		case <-detoured:
			detoured = nil
			r.reconcile(ctx, false)
		case cables.told = <-link.troubles:
			r.reconcile(ctx, false)
		case <-n.database.Changed:
			r.reconcile(ctx, false)
		case <-n.flows.Disturbed():
			r.reconcile(ctx, false)
		case <-memory.recall:
			r.restore(ctx)
		case <-memory.due:
			memory.save(n)
			continue
		case <-r.snooper.changed:
			r.reconcile(ctx, false)
		case <-r.snooper.due:
			r.reconcile(ctx, false)
		case <-check.C:
			r.reconcile(ctx, true)
			check.Reset(checkInterval)
		case <-link.countersWanted:
			replace(link.counters, r.counters(ctx))
			continue
		case answer := <-v.countersWanted:
			answer <- r.counters(ctx)
			continue
		case errand := <-link.errands:
			errand()
			continue
		case <-loads:
			r.measure()
			continue
		case <-sweep.C:
			sweep.Reset(r.sweep(ctx))
			continue
		}
		// Events may come more often than the retries are due.
		if failing := r.sent.GetError() != ""; failing && time.Since(hurried) > retryInterval {
			hurried = time.Now()
			check.Reset(retryInterval)
		}
	}
}

// watchPorts signals each change to the node's interfaces, and each time that it may have missed one.
func watchPorts(ctx context.Context, cables *cables, events chan struct{}) {
	for ctx.Err() == nil {
		updates, done := make(chan netlink.LinkUpdate), make(chan struct{})
		stop := context.AfterFunc(ctx, func() { close(done) })
		if netlink.LinkSubscribe(updates, done) == nil {
			for update := range updates {
				cables.noteCarrier(update.Attrs().Index, update.Header.Type == unix.RTM_NEWLINK && isUp(update.Link))
				replace(events, struct{}{})
			}
		}
		if stop() {
			close(done)
		}
		cables.forgetCarriers()
		sleep(ctx, retryInterval)
		replace(events, struct{}{})
	}
}

// replace puts a value in a channel of capacity one, in place of any that has not been taken yet.
// The channel must have only one sender.
func replace[T goal | struct{} | *api.Report | *api.Counters | *api.Watch | *api.ReadRequest | *savedState | map[flow.Link]flow.Trouble](mailbox chan T, value T) {
	select {
	case <-mailbox:
	default:
	}
	mailbox <- value
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
