package bench

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
	"github.com/tinyfib/tinyfib/topology"
)

// DatapathOptions steer [Chains] and [Policed].
type DatapathOptions struct {
	// Switches is the number of switches between the two hosts.
	Switches int
	// Flows is the number of flows that are drawn from a policy's rules.
	Flows  int
	Rounds int
	// Duration is the length of each measurement.
	Duration time.Duration
	// Program is the tinyfib binary.
	Program  string
	Progress func(step string, done float64)
	// Skip is told of each peer that this machine cannot run, and how to fix that.
	Skip func(why string)
}

// Forwarder is the medians of one way of forwarding. A ratio is the median of those of the rounds.
type Forwarder struct {
	Name      string  `json:"name"`
	TCPGbps   float64 `json:"tcp_gbit_per_s"`
	SmallKpps float64 `json:"small_kpps"`
	RTTMicros float64 `json:"rtt_us"`
	// TCPRatio is the TC path's throughput divided by this one's.
	TCPRatio float64 `json:"tc_tcp_ratio"`
	// PacedKpps is the rate of small frames from a sender that goes no faster than they arrive.
	PacedKpps float64 `json:"paced_kpps"`
	// PerCPU is thousands of those frames per CPU-second of the whole machine, guests included.
	PerCPU float64 `json:"kpackets_per_cpu_s"`
	// PerCPURatio is the XDP path's PerCPU divided by this one's.
	PerCPURatio float64 `json:"xdp_per_cpu_ratio"`
}

// ChainResults is the forwarders without a policy. All but OneHop are equally long chains.
type ChainResults struct {
	// Labels has tinyfib's three datapaths under that scheme, and the kernel's own ways to forward.
	Labels  []Forwarder `json:"results,omitempty"`
	Schemes []Forwarder `json:"schemes,omitempty"`
	AFXDP   []Forwarder `json:"af_xdp,omitempty"`
	// OneHop has two guests on one host, where a polling switch can have a core to itself.
	OneHop []Forwarder `json:"one_hop,omitempty"`
}

// Chains measures every scheme and datapath, and their peers.
func Chains(ctx context.Context, opt DatapathOptions) (results ChainResults, err error) {
	long, err := chain(opt.Switches)
	if err != nil {
		return results, err
	}
	labels := []design{tinyfibTC, bareTC, bridges, tinyfibXDP, tinyfibOVS}
	// A tag is the one thing that XDP handles otherwise than TC, so of the other schemes it runs only port stacks.
	schemes := []design{tinyfibTC.under(plan.Wildcard), tinyfibTC.under(plan.PortStack), tinyfibTC.under(plan.PerHop), tinyfibXDP.under(plan.PortStack)}
	// Threads that never sleep would only take the cores from each other on a chain.
	rows, err := raceChains(ctx, opt, "chains", long, slices.Concat(labels, schemes, []design{afxdpWoken, afxdpSleeping}))
	if err != nil {
		return results, err
	}
	results.Labels, results.Schemes, results.AFXDP = rows[:len(labels)], rows[len(labels):][:len(schemes)], rows[len(labels)+len(schemes):]
	short, err := oneHost()
	if err != nil {
		return results, err
	}
	results.OneHop, err = raceChains(ctx, opt, "one hop", short, []design{tinyfibTC, tinyfibXDP, afxdpWoken, afxdpSleeping, afxdpPolling})
	return results, err
}

// chainSamples has a value for each round.
type chainSamples struct{ rtt, tcp, small, paced, perCPU []float64 }

// sampleChains returns the samples by the designs' names. One that this machine cannot run has none.
func sampleChains(ctx context.Context, opt DatapathOptions, step string, f *fabric.Fabric, designs []design) (map[string]*chainSamples, error) {
	var entries []entry
	samples := map[string]*chainSamples{}
	for _, d := range designs {
		s := &chainSamples{}
		samples[d.name] = s
		entries = append(entries, entry{
			design: d, fabric: f,
			// The first round trip also sets up the pair's flows, under the schemes that have any.
			check:   func(c *contender) error { _, err := c.route().roundTrip(ctx, 0); return err },
			measure: func(c *contender) error { return s.take(ctx, c, opt.Duration) },
		})
	}
	return samples, race(ctx, opt, step, entries)
}

func raceChains(ctx context.Context, opt DatapathOptions, step string, f *fabric.Fabric, designs []design) (rows []Forwarder, err error) {
	samples, err := sampleChains(ctx, opt, step, f, designs)
	if err != nil {
		return nil, err
	}
	for _, d := range designs {
		if s := samples[d.name]; len(s.tcp) > 0 {
			rows = append(rows, Forwarder{
				Name: d.name, TCPGbps: median(s.tcp) / 1e9, SmallKpps: median(s.small) / 1e3, RTTMicros: median(s.rtt) * 1e6,
				TCPRatio:  medianRatio(samples[tinyfibTC.name].tcp, s.tcp),
				PacedKpps: median(s.paced) / 1e3, PerCPU: median(s.perCPU) / 1e3, PerCPURatio: medianRatio(samples[tinyfibXDP.name].perCPU, s.perCPU),
			})
		}
	}
	return rows, nil
}

func (s *chainSamples) take(ctx context.Context, c *contender, duration time.Duration) error {
	r := c.route()
	// The paced frames come first, while no queue holds what a sender at full tilt has left.
	if err := s.takePaced(ctx, c, duration); err != nil {
		return err
	}
	for _, m := range []struct {
		run  func(context.Context, time.Duration) (float64, error)
		into *[]float64
	}{{r.roundTrip, &s.rtt}, {r.throughput, &s.tcp}, {r.packetRate, &s.small}} {
		value, err := m.run(ctx, duration)
		if err != nil {
			return err
		}
		*m.into = append(*m.into, value)
	}
	return nil
}

func (s *chainSamples) takePaced(ctx context.Context, c *contender, duration time.Duration) error {
	// No one reads this socket. Without it, the guest would answer that the port is closed.
	sink, err := c.route().listenUDP()
	if err != nil {
		return err
	}
	defer sink.Close()
	to := netip.MustParseAddrPort(sink.LocalAddr().String())
	flow := classbench.Header{Src: netip.MustParseAddr(c.lab.Endpoints[0].IPv4), Dst: to.Addr(), SrcPort: to.Port(), DstPort: to.Port(), Protocol: uint8(fabric.UDP)}
	got, err := c.pace(ctx, []classbench.Header{flow}, duration)
	s.paced, s.perCPU = append(s.paced, got.perSecond), append(s.perCPU, got.perCPUSecond)
	return err
}

func chain(switches int) (*fabric.Fabric, error) {
	names := []string{"h1"}
	for i := range switches {
		names = append(names, fmt.Sprint("s", i+1))
	}
	file := fmt.Sprintf("version: 1\nhosts: [h1, h2]\nswitches: [%s]\nlinks:\n", strings.Join(names[1:], ", "))
	for i, next := range append(slices.Clone(names[1:]), "h2") {
		file += fmt.Sprintf("  - [%s, %s]\n", names[i], next)
	}
	f, _, err := topology.Parse("chain", []byte(file))
	return f, err
}

// oneHost returns the shortest chain: a single node between the two guests.
func oneHost() (*fabric.Fabric, error) {
	f, err := chain(1)
	if err != nil {
		return nil, err
	}
	f.Nodes, f.Links = []fabric.Node{f.Nodes[f.Endpoints[0].Node]}, nil
	for i := range f.Endpoints {
		f.Endpoints[i].Node, f.Endpoints[i].Interface = 0, fmt.Sprint("guest", i+1)
	}
	return f, f.Validate()
}
