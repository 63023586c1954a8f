package main

import (
	"context"
	"errors"
	"math"

	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/topology"
)

const sourceHelp = `SOURCE is a file (a fabric file, GraphML, GML, SNDlib, REPETITA, Graphviz or containerlab) or
a generator: fattree:k=4[,hosts=N], leafspine:spines=S,leaves=L,hosts=N, vl2:da=A,di=I,t=T,
bcube:n=N,l=L, dcell:n=N,l=L or random:switches=N,links=M.`

// sourceFlags change a fabric as it is read.
type sourceFlags struct {
	set             *pflag.FlagSet
	tableSize       int
	demands         string
	capacity, scale float64
	// omitted is what the source that was last read leaves unsaid.
	omitted []topology.Omission
}

func (s *sourceFlags) register(set *pflag.FlagSet) {
	s.set = set
	set.IntVar(&s.tableSize, "table-size", 0, "rules that every switch can hold (default: as in the source, else no limit)")
	set.StringVar(&s.demands, "demands", "", "`all` pairs, or a file of demands (default: the source's own, else all)")
	set.Float64Var(&s.capacity, "capacity", 0, "capacity of every link between switches, in the demands' unit; demands must fit it")
	set.Float64Var(&s.scale, "scale", 1, "multiply the demands")
}

func (s *sourceFlags) load(ctx context.Context, source string) (*fabric.Fabric, error) {
	return interruptible(ctx, func() (*fabric.Fabric, error) { return s.read(source) })
}

func (s *sourceFlags) read(source string) (*fabric.Fabric, error) {
	positive := func(x float64) bool { return x > 0 && !math.IsInf(x, 0) }
	switch {
	case s.set.Changed("table-size") && s.tableSize < 1:
		return nil, badInput(errors.New("--table-size must be at least 1; leave it out for no limit"))
	case s.set.Changed("capacity") && !positive(s.capacity), !positive(s.scale):
		return nil, badInput(errors.New("--capacity and --scale must be numbers above 0"))
	}
	loaded, err := topology.LoadSource(source)
	warnAll(loaded.Warnings)
	if err != nil {
		return nil, badInput(err)
	}
	f := loaded.Fabric
	s.omitted = loaded.Omitted
	if s.demands == "all" {
		f.Demands = nil
	} else if s.demands != "" {
		var warnings []string
		f.Demands, warnings, err = topology.LoadDemands(s.demands, f)
		warnAll(warnings)
		if err != nil {
			return nil, badInput(err)
		}
	}
	for i, node := range f.Nodes {
		if node.Role == fabric.Switch && s.tableSize > 0 {
			f.Nodes[i].TableSize = s.tableSize
		}
	}
	if s.capacity > 0 {
		for i, link := range f.Links {
			if f.JoinsSwitches(link) {
				f.Links[i].Capacity = s.capacity
			}
		}
	}
	lists := [][]fabric.Demand{f.Demands}
	for _, period := range f.Schedule {
		lists = append(lists, period.Demands)
	}
	for _, demands := range lists {
		for i := range demands {
			demands[i].Load *= s.scale
			if math.IsInf(demands[i].Load, 0) {
				return nil, badInput(errors.New("--scale makes a demand infinite"))
			}
		}
	}
	return f, nil
}

func readText(ctx context.Context, path string) (*userfile.File, error) {
	file, err := interruptible(ctx, func() (*userfile.File, error) { return userfile.Read(path) })
	return file, badInput(err)
}

// interruptible lets Ctrl-C abandon work that leaves nothing to clean up, such as reading from a terminal.
func interruptible[T any](ctx context.Context, work func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
