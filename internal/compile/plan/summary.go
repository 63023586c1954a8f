package plan

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// named is the most switches or demands that a summary names.
const named = 100

var lacks = map[level0.Lack]string{
	level0.Unreachable: "unreachable, as no cables join them",
	level0.NoCapacity:  "no path has the capacity left",
	level0.NoTableRoom: "every path has a switch whose table is full",
}

// Summary is the JSON of `tinyfib plan`.
type Summary struct {
	Scheme Scheme `json:"scheme"`
	// Reason says why the scheme was chosen, if that was left open.
	Reason       string  `json:"reason,omitempty"`
	Construction string  `json:"construction,omitempty"`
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
	// PeakLoad is that of the busiest direction of a link between switches. Labels leave it out for very many pairs.
	PeakLoad     float64        `json:"peak_load,omitempty"`
	MeanStretch  float64        `json:"mean_stretch"`
	MaxStretch   float64        `json:"max_stretch"`
	Compressions int            `json:"compressions,omitempty"`
	Energy       *EnergySummary `json:"energy,omitempty"`
	// Plain lists the plain switches, which hold MACs and count in none of the figures for rules.
	Plain []PlainSwitch `json:"plain_switches,omitempty"`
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
	// Plain is set if the rules are MACs that it must learn.
	Plain bool `json:"plain,omitempty"`
}

// String says what the switch lacks.
func (o Overfull) String() string {
	entries := "rules"
	if o.Plain {
		entries = "MAC entries"
	}
	return fmt.Sprintf("switch %s needs %d %s, and its table holds %d", o.Switch, o.Rules, entries, o.TableSize)
}

// Unrouted is a demand without a path.
type Unrouted struct {
	Src    string      `json:"src"`
	Dst    string      `json:"dst"`
	Reason level0.Lack `json:"reason"`
}

// count returns the size of a fabric, with only the links between switches.
func count(f *fabric.Fabric) (switches, hosts, links int) {
	for _, node := range f.Nodes {
		if node.Role == fabric.Host {
			hosts++
		}
	}
	for _, link := range f.Links {
		if f.JoinsSwitches(link) {
			links++
		}
	}
	return len(f.Nodes) - hosts, hosts, links
}

func (p *Plan) summarise() {
	f := p.Fabric
	s := &p.Summary
	s.Switches, s.Hosts, s.Links = count(f)
	s.Endpoints, s.Rules = len(f.Endpoints), make([]int, len(f.Nodes))
	programmed := 0
	for id, node := range f.Nodes {
		if node.Role == fabric.Host || !node.HasAgent() {
			continue
		}
		programmed++
		rules := len(p.Table(fabric.NodeID(id)))
		s.Rules[id] = rules
		s.MaxRules, s.TotalRules = max(s.MaxRules, rules), s.TotalRules+rules
		if node.TableSize > 0 && rules > node.TableSize {
			s.Overfull = append(s.Overfull, Overfull{Switch: node.Name, Rules: rules, TableSize: node.TableSize})
		}
	}
	s.Overfull = append(s.Overfull, p.summarisePlain()...)
	slices.SortStableFunc(s.Overfull, func(a, b Overfull) int { return (b.Rules - b.TableSize) - (a.Rules - a.TableSize) })
	s.overfull, s.Overfull = len(s.Overfull), s.Overfull[:min(len(s.Overfull), named)]
	s.MeanRules = float64(s.TotalRules) / float64(max(programmed, 1))
	s.Demands, s.Routed = p.Demands()
	for demand, lack := range p.Unrouted() {
		unrouted := Unrouted{f.Nodes[demand.Src].Name, f.Nodes[demand.Dst].Name, lack}
		s.Unrouted = append(s.Unrouted, unrouted)
		if len(s.Unrouted) == named {
			break
		}
	}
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
			fmt.Fprintf(&text, "\n  %s", table)
		}
		more(s.overfull)
		if slices.ContainsFunc(s.Overfull, func(o Overfull) bool { return o.Plain }) {
			text.WriteString("\nA plain switch needs an entry for each endpoint, and for each path to it through programmed switches.")
		}
		if s.Scheme == Labels && slices.ContainsFunc(s.Overfull, func(o Overfull) bool { return !o.Plain }) {
			text.WriteString("\nA switch needs a rule for each port in use, and one to flood; beyond that, --paths 1 needs the fewest.")
		}
	}
	if s.Routed < s.Demands {
		fmt.Fprintf(&text, "\n%d of %d demands have no route:", s.Demands-s.Routed, s.Demands)
		for _, demand := range s.Unrouted[:min(len(s.Unrouted), shown)] {
			fmt.Fprintf(&text, "\n  %s to %s: %s", demand.Src, demand.Dst, lacks[demand.Reason])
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
