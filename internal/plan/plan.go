// Package plan takes a fabric to verified rules by the chosen scheme, and presents the result: as
// figures, as files, and as the trace of a frame.
package plan

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/labels"
)

// Scheme is the one scheme there is.
const Scheme = "labels"

// sampledPeerings is how much of level 0 is verified for a plan that no one is going to install.
const sampledPeerings = 50_000

// named is the most switches or demands that a summary names.
const named = 100

// ErrImpossible is wrapped by the errors of input that is understood but cannot be planned whole.
var ErrImpossible = labels.ErrImpossible

// Options steer [Compile].
type Options struct {
	*api.PlanOptions
	// Past is the history of the plan that this one replaces, if any.
	Past *labels.History
	// MaxPeerings, if set, has all of level 0 verified, and refuses a fabric that has more.
	MaxPeerings int
	// Progress, if set, is told what is being done and how much of it is, from 0 to 1.
	Progress func(step string, done float64)
}

// Plan is a fabric with verified rules.
type Plan struct {
	*labels.Plan
	Fabric  *fabric.Fabric
	Summary Summary
}

// Summary is the JSON of `tinyfib plan`.
type Summary struct {
	Scheme       string  `json:"scheme"`
	Construction string  `json:"construction"`
	Switches     int     `json:"switches"`
	Hosts        int     `json:"hosts"`
	Endpoints    int     `json:"endpoints"`
	Links        int     `json:"links"`
	Demands      int     `json:"demands"`
	Routed       int     `json:"routed"`
	MaxRules     int     `json:"max_rules"`
	MeanRules    float64 `json:"mean_rules"`
	TotalRules   int     `json:"total_rules"`

	PeakUtilisation float64 `json:"peak_utilisation,omitempty"`
	// Overfull and Unrouted name the first few of their kind.
	Overfull []Overfull `json:"overfull,omitempty"`
	Unrouted []Unrouted `json:"unrouted,omitempty"`

	overfull int
	// Rules holds the size of each switch's table, by node.
	Rules []int `json:"-"`
}

// Overfull is a switch whose rules do not fit.
type Overfull struct {
	Switch    string `json:"switch"`
	Rules     int    `json:"rules"`
	TableSize int    `json:"table_size"`
}

// Unrouted is a demand without a path.
type Unrouted struct {
	Src string `json:"src"`
	Dst string `json:"dst"`
	// Reason is "unreachable" or "capacity".
	Reason string `json:"reason"`
}

// CheckOptions reports a scheme or a method that there is not.
func CheckOptions(options *api.PlanOptions) error {
	if scheme := options.GetScheme(); scheme != "" && scheme != Scheme {
		return fmt.Errorf("this version has no scheme %q: use %s", scheme, Scheme)
	}
	return labels.Method(options.GetMethod()).Validate()
}

// Compile plans and verifies a valid fabric. Ask [Summary.Shortfall] whether the plan is whole.
func Compile(ctx context.Context, f *fabric.Fabric, opt Options) (*Plan, error) {
	if err := CheckOptions(opt.PlanOptions); err != nil {
		return nil, err
	}
	progress := opt.Progress
	if progress == nil {
		progress = func(string, float64) {}
	}
	labelled, err := labels.Assign(ctx, f, labels.Options{
		Method: labels.Method(opt.GetMethod()), Paths: int(opt.GetPaths()), Spread: opt.GetSpread(),
		Seed: opt.GetSeed(), WithinCapacity: opt.GetWithinCapacity(),
		Progress: func(done float64) { progress("assigning labels", done) },
	}, opt.Past)
	if err != nil {
		return nil, err
	}
	peerings := sampledPeerings
	if opt.MaxPeerings > 0 {
		if peerings = labelled.Peerings(); peerings > opt.MaxPeerings {
			return nil, fmt.Errorf("%w: the hosts would know %d peers between them, and the limit is %d: split the endpoints into smaller networks",
				ErrImpossible, peerings, opt.MaxPeerings)
		}
	}
	if err := labelled.Verify(ctx, peerings, func(done float64) { progress("verifying", done) }); ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, fmt.Errorf("%w: the verifier refused the rules, which is a fault in tinyfib: %w", ErrImpossible, err)
	}
	p := &Plan{Plan: labelled, Fabric: f}
	p.summarise()
	return p, nil
}

func (p *Plan) summarise() {
	f := p.Fabric
	s := Summary{
		Scheme: Scheme, Construction: p.Construction(), Endpoints: len(f.Endpoints),
		PeakUtilisation: p.PeakUtilisation(), Rules: make([]int, len(f.Nodes)),
	}
	for id, node := range f.Nodes {
		if node.Role == fabric.Host {
			s.Hosts++
			continue
		}
		rules := len(p.Table(fabric.NodeID(id)))
		s.Rules[id] = rules
		s.Switches, s.MaxRules, s.TotalRules = s.Switches+1, max(s.MaxRules, rules), s.TotalRules+rules
		if node.TableSize > 0 && rules > node.TableSize {
			s.Overfull = append(s.Overfull, Overfull{node.Name, rules, node.TableSize})
		}
	}
	slices.SortStableFunc(s.Overfull, func(a, b Overfull) int { return (b.Rules - b.TableSize) - (a.Rules - a.TableSize) })
	s.overfull, s.Overfull = len(s.Overfull), s.Overfull[:min(len(s.Overfull), named)]
	s.MeanRules = float64(s.TotalRules) / float64(max(s.Switches, 1))
	for _, link := range f.Links {
		if f.Nodes[link.A.Node].Role == fabric.Switch && f.Nodes[link.B.Node].Role == fabric.Switch {
			s.Links++
		}
	}
	s.Demands, s.Routed = p.Demands()
	for demand, cabled := range p.Unrouted() {
		unrouted := Unrouted{f.Nodes[demand.Src].Name, f.Nodes[demand.Dst].Name, "unreachable"}
		if cabled {
			unrouted.Reason = "capacity"
		}
		if s.Unrouted = append(s.Unrouted, unrouted); len(s.Unrouted) == named {
			break
		}
	}
	p.Summary = s
}

// Shortfall returns an error that wraps [ErrImpossible] unless every table fits and every demand has a path.
func (s Summary) Shortfall() error {
	const shown = 10
	var text strings.Builder
	more := func(all int) {
		if all > shown {
			fmt.Fprintf(&text, "\n  and %d more", all-shown)
		}
	}
	if s.overfull > 0 {
		fmt.Fprintf(&text, "\n%d of %d tables are too small:", s.overfull, s.Switches)
		for _, table := range s.Overfull[:min(len(s.Overfull), shown)] {
			fmt.Fprintf(&text, "\n  switch %s needs %d rules, and its table holds %d", table.Switch, table.Rules, table.TableSize)
		}
		more(s.overfull)
		text.WriteString("\nA switch needs a rule for each port in use, and one to flood; beyond that, --paths 1 needs the fewest.")
	}
	if s.Routed < s.Demands {
		fmt.Fprintf(&text, "\n%d of %d demands have no route:", s.Demands-s.Routed, s.Demands)
		for _, demand := range s.Unrouted[:min(len(s.Unrouted), shown)] {
			why := "unreachable, as no cables join them"
			if demand.Reason == "capacity" {
				why = "no shortest path has the capacity left"
			}
			fmt.Fprintf(&text, "\n  %s to %s: %s", demand.Src, demand.Dst, why)
		}
		more(s.Demands - s.Routed)
	}
	if text.Len() == 0 {
		return nil
	}
	return fmt.Errorf("the fabric %w whole.%s", ErrImpossible, text.String())
}

// PerHopRules returns, by node, the rules that a switch would need with one for each demand that crosses it.
func (p *Plan) PerHopRules(ctx context.Context) ([]int, error) {
	rules := make([]int, len(p.Fabric.Nodes))
	for route := range p.Routes() {
		for _, node := range route.Switches {
			rules[node]++
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return rules, nil
}
