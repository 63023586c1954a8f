package bench

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// Fault is what [Failover] does to a lab.
type Fault string

// The faults. NoFault shows what the machine's own delays add.
const (
	NoFault    Fault = "none"
	CutCable   Fault = "cable"
	DeadSwitch Fault = "switch"
	// HungSwitch is a plain switch that forwards nothing, and keeps its carriers.
	HungSwitch Fault = "hung"
)

const (
	steadyInterval = time.Millisecond
	// faultTime is long enough for all that the planner does about a fault, so the gaps which that causes count too.
	faultTime = time.Second
	// calmTime lets a repaired link be heard, its first damping end, and its flows and paths come to rest.
	calmTime = 2200 * time.Millisecond
)

// FailoverOptions steer [Failover].
type FailoverOptions struct {
	Fabric   *fabric.Fabric
	Scheme   plan.Scheme
	Datapath agent.Datapath
	// Trials is the number of each fault, and Streams that of the endpoints which send.
	Trials, Streams int
	// NICs has the lab use taps, and another link change just before each fault, after which Linux is slowest to announce it.
	NICs bool
	// Program is the tinyfib binary.
	Program  string
	Progress func(done float64)
}

// Outage is, over the trials of one fault, the longest that any stream went without a datagram.
type Outage struct {
	Scheme       plan.Scheme    `json:"scheme"`
	Datapath     agent.Datapath `json:"datapath"`
	Fault        Fault          `json:"fault"`
	Planner      bool           `json:"planner"`
	Trials       int            `json:"trials"`
	MedianMillis float64        `json:"median_ms"`
	MaxMillis    float64        `json:"max_ms"`
	// Stuck counts the trials in which a stream had not come back when the fault was repaired.
	Stuck int `json:"stuck"`
}

// failover is a lab under steady traffic.
type failover struct {
	*lab.Lab
	FailoverOptions
	steady *probe.Steady
	// used counts the failures of each cable and switch.
	used map[string]int
}

// Failover cuts cables and kills switches that streams are crossing. Guests keep the MACs that they learnt at first.
// Under labels it does it all again without the planner.
func Failover(ctx context.Context, opt FailoverOptions) ([]Outage, error) {
	rows := []Outage{{Fault: NoFault, Planner: true}, {Fault: CutCable, Planner: true}, {Fault: DeadSwitch, Planner: true}}
	if opt.Scheme == plan.Labels {
		rows = append(rows, Outage{Fault: CutCable}, Outage{Fault: DeadSwitch})
	}
	if slices.ContainsFunc(opt.Fabric.Nodes, func(n fabric.Node) bool { return n.Kind == fabric.Plain }) {
		rows = append(rows, Outage{Fault: HungSwitch, Planner: true}, Outage{Fault: HungSwitch})
	}
	for i := range rows {
		run := failover{FailoverOptions: opt, used: map[string]int{}}
		run.Progress = func(done float64) { opt.Progress((float64(i) + done) / float64(len(rows))) }
		if err := run.inNewLab(ctx, &rows[i]); err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// inNewLab keeps the faults of other rows from having links damped.
func (r *failover) inNewLab(ctx context.Context, row *Outage) (err error) {
	options := labOptions("failover", r.Program, r.FailoverOptions.Datapath, r.Scheme)
	options.NICs = r.FailoverOptions.NICs
	r.Lab, err = lab.Up(ctx, r.FailoverOptions.Fabric, options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lab.Down(r.Name)) }()
	if err := r.start(ctx); err != nil {
		return err
	}
	defer r.steady.Close()
	if err := sleep(ctx, calmTime); err != nil {
		return err
	}
	if !row.Planner {
		if err := r.StopPlanner(); err != nil {
			return err
		}
	}
	return r.measure(ctx, row)
}

// start has some endpoints, spread over the lab, send to those half way round it.
func (r *failover) start(ctx context.Context) (err error) {
	n := len(r.Endpoints)
	if n < 2 {
		return errors.New("the fabric needs two endpoints")
	}
	var ways []probe.Way
	for i := range min(r.Streams, n) {
		from := i * n / min(r.Streams, n)
		src, dst := r.Endpoints[from], r.Endpoints[(from+n/2)%n]
		addr, err := netip.ParseAddr(dst.IPv4)
		if err != nil {
			return fmt.Errorf("endpoint %s needs an IPv4 address", dst.Name)
		}
		if err := errors.Join(probe.Ping(ctx, src.Netns, addr), src.PinNeighbours()); err != nil {
			return fmt.Errorf("%s to %s: %w", src.Name, dst.Name, err)
		}
		ways = append(ways, probe.Way{From: src.Netns, To: dst.Netns, Addr: addr})
	}
	r.steady, err = probe.StartSteady(ctx, ways, steadyInterval)
	return err
}

func (r *failover) measure(ctx context.Context, row *Outage) error {
	row.Scheme, row.Datapath, row.Trials = r.Scheme, r.FailoverOptions.Datapath, r.Trials
	setRealTime(true)
	defer setRealTime(false)
	var gaps []float64
	for trial := range r.Trials {
		r.Progress(float64(trial) / float64(r.Trials))
		set, err := r.choose(ctx, row.Fault)
		if err != nil {
			return err
		}
		if r.Lab.NICs {
			if err := errors.Join(r.LaySpareCable(ctx, trial), sleep(ctx, 100*time.Millisecond)); err != nil {
				return err
			}
		}
		r.steady.Gaps()
		if err := set(false); err != nil {
			return err
		}
		if err := sleep(ctx, faultTime); err != nil {
			return err
		}
		longest, silent := r.steady.Gaps()
		if slices.Max(silent) > faultTime/2 {
			row.Stuck++
		}
		gaps = append(gaps, max(slices.Max(longest), slices.Max(silent)).Seconds()*1e3)
		err = set(true)
		if err == nil && row.Fault != NoFault {
			err = sleep(ctx, calmTime)
		}
		if err != nil {
			return err
		}
	}
	row.MedianMillis, row.MaxMillis = median(gaps), slices.Max(gaps)
	return nil
}

// choose returns what makes and repairs a fault which a stream will meet. A host's only cable and its only switch
// cannot be done without, and are spared.
func (r *failover) choose(ctx context.Context, fault Fault) (set func(works bool) error, err error) {
	if fault == NoFault {
		return func(bool) error { return nil }, nil
	}
	busy, err := r.BusyCables(ctx, 200*time.Millisecond, 100)
	if err != nil {
		return nil, err
	}
	cables, needed := map[string]int{}, map[string]bool{}
	for _, link := range r.Links {
		cables[link.A]++
		cables[link.B]++
	}
	isOnlyCable := func(link lab.Link) bool { return cables[link.A] == 1 || cables[link.B] == 1 }
	for _, link := range r.Links {
		if isOnlyCable(link) {
			needed[link.A], needed[link.B] = true, true
		}
	}
	choices := map[string]func(bool) error{}
	for _, link := range busy {
		for _, node := range []*lab.Node{r.Node(link.A), r.Node(link.B)} {
			switch {
			case needed[node.Name] || node.Role != fabric.Switch.String():
			case fault == DeadSwitch:
				choices[node.Name] = func(works bool) error { return r.SetSwitch(node, works) }
			case fault == HungSwitch && node.Kind == fabric.Plain.String():
				choices[node.Name] = func(works bool) error { return r.SetForwarding(node, works) }
			}
		}
		if fault == CutCable && !isOnlyCable(link) {
			choices[link.A+":"+link.AIf] = func(works bool) error { return r.SetCable(link, works) }
		}
	}
	if len(choices) == 0 {
		return nil, fmt.Errorf("no stream crosses a %s that could be done without: give a fabric with two ways between its hosts, or more --streams", fault)
	}
	names := slices.Sorted(maps.Keys(choices))
	rand.New(rand.NewPCG(uint64(len(r.used)), 0)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	name := slices.MinFunc(names, func(a, b string) int { return r.used[a] - r.used[b] })
	r.used[name]++
	return choices[name], nil
}
