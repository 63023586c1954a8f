package simulate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/portstack"
)

// Scheme is a way to install flows.
type Scheme string

// The first three are as the paper has them: one width for all switches, and one route for a pair.
const (
	PerHop    Scheme = "perhop"
	MaxHop    Scheme = "maxhop"
	JumpFlow  Scheme = "jumpflow"
	PortStack Scheme = "portstack"
)

// Schemes lists the baselines first.
func Schemes() []Scheme { return []Scheme{PerHop, MaxHop, JumpFlow, PortStack} }

// Pattern says how the ends of flows are drawn.
type Pattern string

const (
	// Uniform draws every node alike.
	Uniform Pattern = "uniform"
	// Skewed ranks the nodes at random, and draws the one of rank k in proportion to 1/k.
	Skewed Pattern = "skewed"
)

// FirstContact is the node that loads a flow's first stack.
type FirstContact string

const (
	// Ingress is the paper's model: the first switch holds an entry for every flow.
	Ingress FirstContact = "ingress"
	// Host is what a running fabric does.
	Host FirstContact = "host"
)

// Limits of one run.
const (
	maxSlots = 1_000_000
	// maxReceivers bounds the arrivals that are expected, times the members of each.
	maxReceivers = 100_000_000
)

// Config describes a run. The arrivals depend on neither Scheme nor FirstContact.
type Config struct {
	Scheme       Scheme
	FirstContact FirstContact
	Traffic      Pattern
	// Rate is the mean number of arrivals in a slot.
	Rate  float64
	Slots int
	// A flow lasts from MinDuration to MaxDuration slots.
	MinDuration, MaxDuration int
	// Members is the number of receivers of a multicast group, or 0 for unicast flows.
	Members int
	Seed    uint64
}

// Defaults lacks only a rate. The paper gives the number of slots, but not the durations.
func Defaults() Config {
	return Config{Scheme: PortStack, FirstContact: Ingress, Traffic: Uniform, Slots: 200, MinDuration: 1, MaxDuration: 100, Seed: 1}
}

// Check says what is wrong with a configuration, in terms of the command line.
func (c Config) Check(f *fabric.Fabric) error {
	switch terminals := len(Terminals(f)); {
	case !slices.Contains(Schemes(), c.Scheme):
		return fmt.Errorf("there is no scheme %.40q to simulate: choose perhop, maxhop, jumpflow or portstack", c.Scheme)
	case c.FirstContact != Ingress && c.FirstContact != Host:
		return fmt.Errorf("--first-contact is ingress or host, not %.40q", c.FirstContact)
	case c.Traffic != Uniform && c.Traffic != Skewed:
		return fmt.Errorf("--traffic is uniform or skewed, not %.40q", c.Traffic)
	case c.Slots < 1 || c.Slots > maxSlots:
		return fmt.Errorf("--slots is from 1 to %d", maxSlots)
	case c.MinDuration < 1 || c.MinDuration > c.MaxDuration || c.MaxDuration > maxSlots:
		return fmt.Errorf("--min-duration and --max-duration are from 1 to %d slots, the first no more than the second", maxSlots)
	case !(c.Rate > 0):
		return errors.New("a rate is the mean number of arrivals in a slot, and must be above 0")
	case terminals < 2:
		return errors.New("traffic needs two nodes with endpoints, and the network has fewer")
	case c.Members < 0 || c.Members >= terminals:
		return fmt.Errorf("--members is from 0, for unicast, to %d, which is every node with endpoints but the sender", terminals-1)
	case c.Rate*float64(c.Slots)*float64(max(1, c.Members)) > maxReceivers:
		return fmt.Errorf("a rate of %g for %d slots is over the limit of %d flows or group members in one run: lower the rate or --slots",
			c.Rate, c.Slots, maxReceivers)
	}
	return nil
}

func (c Config) admission(f *fabric.Fabric) *portstack.Admission {
	opt := portstack.Options{Seed: c.Seed}
	switch c.Scheme {
	case PerHop:
		opt.Placement = portstack.PerHop
	case MaxHop:
		opt.Placement = portstack.MaxHop
	}
	paper := c.Scheme != PortStack
	return portstack.NewAdmission(f, opt, portstack.Model{IngressFirst: c.FirstContact == Ingress, FixedWidth: paper, FixedRoutes: paper})
}

// Terminals returns, in order, the nodes that traffic runs between: those with endpoints.
func Terminals(f *fabric.Fabric) []fabric.NodeID {
	nodes := make([]fabric.NodeID, len(f.Endpoints))
	for i, e := range f.Endpoints {
		nodes[i] = e.Node
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}
