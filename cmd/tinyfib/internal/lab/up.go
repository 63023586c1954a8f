package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/topology"
)

// Options describe a lab.
type Options struct {
	Name     Name
	Datapath agent.Datapath
	// OVSKernel puts the bridges on Open vSwitch's kernel datapath.
	OVSKernel bool
	// NICs makes cables behave like NICs, and guests' ports like a hypervisor's taps, in place of veth pairs.
	NICs bool
	// MTU is that of every cable; 0 means 1500. Guests have it too, less what a vxlan switch takes.
	MTU  int
	Plan *api.PlanOptions
	// Program is the tinyfib binary that runs the planner and the agents.
	Program string
	// Warn, if set, is told what the planner and the agents warn of.
	Warn func(string)
}

// Up builds a lab, and returns once every node has acknowledged the plan. If it fails or ctx ends,
// it removes what it built.
func Up(ctx context.Context, f *fabric.Fabric, opt Options) (*Lab, error) {
	return build(ctx, f, opt, func(l *Lab) error {
		if l.Datapath != agent.OVS {
			if err := errors.Join(os.Mkdir(l.Name.path("bpf"), 0o700), unix.Mount("bpf", l.Name.path("bpf"), "bpf", 0, "mode=700")); err != nil {
				return fmt.Errorf("mount a BPF file system, which needs CONFIG_BPF_SYSCALL; --datapath ovs does without: %w", err)
			}
		}
		if err := errors.Join(l.wireManagement(ctx), l.startPlanner(opt.Program)); err != nil {
			return err
		}
		group, starting := errgroup.WithContext(ctx)
		group.SetLimit(4 * runtime.NumCPU()) // they spend most of their time waiting for the kernel
		for i := range l.Nodes {
			if !l.Nodes[i].HasAgent() {
				continue
			}
			group.Go(func() error {
				if err := l.startOVS(starting, &l.Nodes[i]); err != nil {
					return err
				}
				return l.startAgent(opt.Program, &l.Nodes[i])
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		warn := opt.Warn
		if warn == nil {
			warn = func(string) {}
		}
		if err := l.apply(ctx, f, opt.Plan, warn); err != nil {
			return err
		}
		return l.Settle(ctx, warn)
	})
}

// Wire builds only a lab's namespaces, cables and guests, for something else to forward between.
func Wire(ctx context.Context, f *fabric.Fabric, opt Options) (*Lab, error) {
	return build(ctx, f, opt, func(*Lab) error { return nil })
}

func build(ctx context.Context, f *fabric.Fabric, opt Options, start func(*Lab) error) (*Lab, error) {
	if err := cmp.Or(opt.Name.Validate(), opt.Datapath.Validate(), checkSize(f), Possible()); err != nil {
		return nil, err
	}
	if err := claim(opt.Name); err != nil {
		return nil, err
	}
	l := describe(opt.Name, f, opt.Datapath)
	l.OVSKernel, l.NICs = opt.OVSKernel, opt.NICs
	mtu := cmp.Or(opt.MTU, defaultMTU)
	l.GuestMTU = guestMTU(f, mtu)
	for _, step := range []func() error{
		func() error { return userfile.Write(l.FabricFile, topology.Format(f)) },
		l.createNamespaces,
		func() error { return l.createSegments(f) },
		func() error { return l.startWires(ctx, opt.Program) },
		func() error { return l.wireFabric(ctx, f, mtu) },
		func() error { return start(l) },
		l.save,
	} {
		if err := step(); err != nil || ctx.Err() != nil {
			return nil, errors.Join(cmp.Or(ctx.Err(), err), Down(opt.Name))
		}
	}
	return l, nil
}

// claim creates the lab's folder, which only one of two commands can.
func claim(name Name) error {
	taken := fmt.Errorf("lab %q is there already: remove it with `tinyfib lab down --name %[1]s`, or give another --name", name)
	if name.Exists() {
		return taken
	}
	for {
		if err := os.MkdirAll(root, 0o755); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		switch err := os.Mkdir(name.path(), 0o755); {
		case errors.Is(err, fs.ErrExist):
			return taken
		case !errors.Is(err, fs.ErrNotExist): // else another lab's Down has just removed the parent
			return err
		}
	}
}
