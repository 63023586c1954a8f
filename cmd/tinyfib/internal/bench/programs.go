package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// ProgramCost is what the fast path takes for one kind of work at one hook, under BPF_PROG_RUN.
type ProgramCost struct {
	Name  string        `json:"name"`
	Hook  datapath.Hook `json:"hook"`
	Rules int           `json:"rules"`
	Flows int           `json:"flows"`
	// Nanoseconds and Bare, which is for one lookup and one redirect, include Empty, which is for no work.
	Nanoseconds float64 `json:"ns_per_packet"`
	Bare        float64 `json:"bare_ns_per_packet"`
	Empty       float64 `json:"empty_ns_per_packet"`
	Ratio       float64 `json:"ratio_to_bare"`
	// Instructions are those that the verifier left in the program.
	Instructions int     `json:"instructions"`
	LoadMillis   float64 `json:"load_ms"`
}

// stand is a namespace in which programs are attached, and run.
type stand struct {
	ns     nspace.Name
	pins   string
	bare   bareObjects
	feeder feeder
	rounds int
}

// withStand calls f within a new stand's namespace.
func withStand(rounds int, f func(*stand) error) (err error) {
	s := &stand{ns: nspace.Name(fmt.Sprintf("tinyfib-programs-%d", os.Getpid())), rounds: rounds}
	s.pins, err = os.MkdirTemp("", "tinyfib")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.Remove(s.pins)) }()
	if err := unix.Mount("bpf", s.pins, "bpf", 0, "mode=700"); err != nil {
		return fmt.Errorf("mount a BPF file system, which needs root: %w", err)
	}
	defer func() { err = errors.Join(err, unix.Unmount(s.pins, unix.MNT_DETACH)) }()
	if err := nspace.Create(s.ns); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, nspace.Destroy(s.ns)) }()
	if err := loadBareObjects(&s.bare, nil); err != nil {
		return err
	}
	defer s.bare.Close()
	if err := loadFeederObjects(&s.feeder.feederObjects, nil); err != nil {
		return err
	}
	defer s.feeder.Close()
	return s.ns.Do(func() error { return errors.Join(nspace.Sysctl("ipv6/conf/default/disable_ipv6", "1"), f(s)) })
}

// devices gives each port a veth, whose other end stays idle.
func (s *stand) devices(w workload) (map[fabric.Port]datapath.Device, error) {
	devices := map[fabric.Port]datapath.Device{}
	for i, port := range w.pipeline.Ports {
		name := fmt.Sprint("p", i)
		if _, missing := netlink.LinkByName(name); missing != nil {
			if err := netdev.AddVeth(netdev.End{Name: name}, netdev.End{Name: name + "-far"}, 1500); err != nil {
				return nil, err
			}
		}
		link, err := netlink.LinkByName(name)
		if err != nil {
			return nil, err
		}
		// XDP runs only for an interface that has a queue, which a veth gets as it comes up.
		if err := netlink.LinkSetUp(link); err != nil {
			return nil, err
		}
		devices[port.Number] = datapath.Device{Index: link.Attrs().Index, Direct: true, Guest: port.Endpoint != ""}
	}
	return devices, nil
}

// attached returns the program that the fast path has put on an interface.
func attached(hook datapath.Hook, ifindex int) (*ebpf.Program, error) {
	link, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return nil, err
	}
	if hook == datapath.XDP {
		return ebpf.NewProgramFromID(ebpf.ProgramID(link.Attrs().Xdp.ProgId))
	}
	filters, err := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range filters {
		if program, ok := filter.(*netlink.BpfFilter); ok {
			return ebpf.NewProgramFromID(ebpf.ProgramID(program.Id))
		}
	}
	return nil, cmp.Or(err, errors.New("no program is attached"))
}

// measure fails unless the fast path forwards every frame, so that it cannot look quick by giving up.
func (s *stand) measure(w workload, hook datapath.Hook) (cost ProgramCost, err error) {
	cost = ProgramCost{Name: w.name, Hook: hook, Rules: len(w.pipeline.Rules), Flows: min(len(w.frames), sampleCount)}
	devices, err := s.devices(w)
	if err != nil {
		return cost, err
	}
	dir, in := filepath.Join(s.pins, "node"), uint32(devices[w.port].Index)
	fast, err := datapath.Open(dir)
	if err != nil {
		return cost, err
	}
	defer func() { err = errors.Join(err, fast.Close(), datapath.Detach(dir), os.RemoveAll(dir)) }()
	start := time.Now()
	if err := fast.Install(hook, w.pipeline.Rules, devices); err != nil {
		return cost, err
	}
	cost.LoadMillis = time.Since(start).Seconds() * 1e3
	program, err := attached(hook, int(in))
	if err != nil {
		return cost, err
	}
	defer program.Close()
	cost.Instructions, err = instructions(program)
	if err != nil {
		return cost, err
	}
	s.feeder.hook = hook
	if err := errors.Join(s.feeder.fill(w.frames, int(in)), s.bare.NextHop.Put(in, in), s.bare.NextDevice.Put(in, in)); err != nil {
		return cost, err
	}
	defer func() { err = errors.Join(err, s.bare.NextHop.Delete(in), s.bare.NextDevice.Delete(in)) }()
	bare := s.bare.BareTc
	if hook == datapath.XDP {
		bare = s.bare.BareXdp
	}
	costs, err := s.feeder.costs(s.rounds, program, bare)
	if err != nil {
		return cost, err
	}
	cost.Nanoseconds, cost.Bare, cost.Empty, cost.Ratio = costs[0], costs[1], costs[2], costs[0]/costs[1]
	counters, err := fast.Counters()
	if sent := uint64(s.rounds * passes * sampleCount); err == nil && counters.Forwarded < sent || counters.Missed+uint64(len(counters.Dropped)) > 0 {
		err = fmt.Errorf("the fast path should have forwarded %d frames, and counts %+v", sent, counters)
	}
	return cost, err
}

func instructions(program *ebpf.Program) (int, error) {
	info, err := program.Info()
	if err != nil {
		return 0, err
	}
	size, err := info.TranslatedSize()
	return size / 8, err
}

// roundsPerRound is how many runs under BPF_PROG_RUN, of milliseconds each, stand for one end to end.
const roundsPerRound = 8

// Programs times each scheme's work and each policy at TC and at XDP, and weighs the policies.
func Programs(ctx context.Context, sets []RuleSet, opt DatapathOptions) (costs []ProgramCost, memory []PolicyMemory, err error) {
	opt.Progress("planning", 0)
	workloads, err := schemeWorkloads(ctx)
	if err != nil {
		return nil, nil, err
	}
	for i, set := range sets {
		open, err1 := policyWorkload(ctx, "host, no policy", nil, set.Allowed)
		policed, err2 := policyWorkload(ctx, "host, policy "+set.Name, set.Policy, set.Allowed)
		if err := cmp.Or(err1, err2); err != nil {
			return nil, nil, err
		}
		weights, err := weigh(set.Name, policed.pipeline.Rules)
		if err != nil {
			return nil, nil, err
		}
		if i == 0 {
			workloads = append(workloads, open)
		}
		workloads, memory = append(workloads, policed), append(memory, weights...)
	}
	err = withStand(opt.Rounds*roundsPerRound, func(s *stand) error {
		for i, w := range workloads {
			opt.Progress("timing programs", float64(i)/float64(len(workloads)))
			for _, hook := range []datapath.Hook{datapath.Clsact, datapath.XDP} {
				cost, err := s.measure(w, hook)
				if err := cmp.Or(ctx.Err(), err); err != nil {
					return fmt.Errorf("measure %s at %s: %w", w.name, hook, err)
				}
				costs = append(costs, cost)
			}
		}
		return nil
	})
	return costs, memory, err
}
