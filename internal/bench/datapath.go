// Package bench measures tinyfib beside its peers in the same run, so that the ratios hold on any machine.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/topology"
)

// DatapathOptions steer [Datapath].
type DatapathOptions struct {
	// Switches is the number of switches between the two hosts.
	Switches int
	Rounds   int
	// Duration is the length of each measurement.
	Duration time.Duration
	// Program is the tinyfib binary.
	Program  string
	Progress func(done float64)
}

// Forwarder is the medians of one way of forwarding.
type Forwarder struct {
	Name      string  `json:"name"`
	TCPGbps   float64 `json:"tcp_gbit_per_s"`
	SmallKpps float64 `json:"small_kpps"`
	RTTMicros float64 `json:"rtt_us"`
	// TCPRatio is the median, over the rounds, of the TC path's throughput divided by this one's.
	TCPRatio float64 `json:"tc_tcp_ratio"`
}

// contender is a chain of forwarders between two guests.
type contender struct {
	name     string
	datapath agent.Datapath
	// forward, if set, takes the place of tinyfib on a node with two interfaces.
	forward func(a, b string) error

	lab             *lab.Lab
	tcp, small, rtt []float64
}

// Datapath measures five chains that are equally long. They take turns in each round, so that a
// change in the machine's speed touches all alike.
func Datapath(ctx context.Context, opt DatapathOptions) (results []Forwarder, err error) {
	f, err := chain(opt.Switches)
	if err != nil {
		return nil, err
	}
	contenders := []*contender{
		{name: "tinyfib TC", datapath: agent.EBPF},
		{name: "bare TC redirect", datapath: agent.EBPF, forward: bareRedirect},
		{name: "Linux bridges", datapath: agent.EBPF, forward: linuxBridge},
		{name: "tinyfib XDP", datapath: agent.XDP},
		{name: "tinyfib OVS", datapath: agent.OVS},
	}
	for i, c := range contenders {
		options := lab.Options{Name: lab.Name(fmt.Sprintf("bench-%d-%d", os.Getpid(), i)), Datapath: c.datapath, Program: opt.Program}
		build := lab.Up
		if c.forward != nil {
			build = lab.Wire
		}
		if c.lab, err = build(ctx, f, options); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, lab.Down(options.Name)) }()
		for n := 0; c.forward != nil && n < len(c.lab.Nodes); n++ {
			ports := interfacesOf(f, fabric.NodeID(n))
			if err := c.lab.Nodes[n].Netns.Do(func() error { return c.forward(ports[0], ports[1]) }); err != nil {
				return nil, fmt.Errorf("set up %s: %w", c.name, err)
			}
		}
	}
	for round := range opt.Rounds {
		for i, c := range contenders {
			opt.Progress(float64(round*len(contenders)+i) / float64(opt.Rounds*len(contenders)))
			if err := c.measure(ctx, opt.Duration); err != nil {
				return nil, cmp.Or(ctx.Err(), fmt.Errorf("measure %s: %w", c.name, err))
			}
		}
	}
	for _, c := range contenders {
		var ratios []float64
		for round, own := range c.tcp {
			ratios = append(ratios, contenders[0].tcp[round]/own)
		}
		results = append(results, Forwarder{c.name, median(c.tcp) / 1e9, median(c.small) / 1e3, median(c.rtt) * 1e6, median(ratios)})
	}
	return results, nil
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

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
