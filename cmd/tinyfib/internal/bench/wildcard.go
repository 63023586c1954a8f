package bench

import (
	"context"
	"fmt"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard"
)

// maxWildcardFlows is about as many flows as two GiB hold.
const maxWildcardFlows = 8_000_000

// WildcardRouting is the outcome of routing a network's demands through small tables.
type WildcardRouting struct {
	WildcardCase
	Prefixes bool `json:"prefixes"`
	Demands  int  `json:"demands"`
	Routed   int  `json:"routed"`
	// MaxRules and MeanRules leave out the rule that each switch reserves, as the paper has none.
	MaxRules     int     `json:"max_rules"`
	MeanRules    float64 `json:"mean_rules"`
	Compressions int     `json:"compressions"`
	MeanStretch  float64 `json:"mean_stretch"`
	MaxStretch   float64 `json:"max_stretch"`
	PeakLoad     float64 `json:"peak_load"`
	// EvenPeakLoad is the peak if every node splits all traffic evenly among its shortest next hops.
	EvenPeakLoad float64 `json:"even_peak_load"`
	Seconds      float64 `json:"seconds"`
	// Speedup is the time of a plain Dijkstra, over that of routing a flow with its share of all
	// set-up and compression.
	Speedup float64 `json:"speedup"`
	// Skipped says why nothing was measured.
	Skipped string `json:"skipped,omitempty"`
}

// Wildcard routes a fabric's demands, or all pairs of its hosts, with one rule of each table reserved.
// It sets the size of every table to that of the case.
func Wildcard(ctx context.Context, c WildcardCase, f *fabric.Fabric, opt wildcard.Options, progress func(done float64)) (WildcardRouting, error) {
	row := WildcardRouting{WildcardCase: c, Prefixes: !opt.NoPrefixes}
	var hosts, switches []fabric.NodeID
	for id, node := range f.Nodes {
		if node.Role == fabric.Host {
			hosts = append(hosts, fabric.NodeID(id))
		} else {
			switches, f.Nodes[id].TableSize = append(switches, fabric.NodeID(id)), c.TableSize
		}
	}
	demands := f.Demands
	if len(demands) == 0 {
		row.Demands = len(hosts) * (len(hosts) - 1)
		if row.Demands > maxWildcardFlows {
			row.Skipped = fmt.Sprintf("the router keeps every flow, and more than %d take over 2 GiB", maxWildcardFlows)
			return row, nil
		}
		demands = allPairs(hosts)
	}
	row.Demands = len(demands)
	if len(demands) == 0 || len(switches) == 0 {
		row.Skipped = "there is nothing to route"
		return row, nil
	}
	opt.Reserved = func(fabric.NodeID) int { return 1 }
	began := time.Now()
	router := wildcard.NewRouter(f, opt)
	if _, err := router.AddAll(ctx, demands, progress); err != nil {
		return row, err
	}
	row.Seconds = time.Since(began).Seconds()
	row.Speedup = dijkstraSeconds(router, demands) * float64(len(demands)) / row.Seconds

	stats := router.Stats()
	row.Routed, row.Compressions, row.PeakLoad = stats.Flows, stats.Compressions, stats.PeakLoad
	row.MeanStretch, row.MaxStretch, row.EvenPeakLoad = stats.MeanStretch, stats.MaxStretch, evenPeakLoad(f, demands)
	for _, sw := range switches {
		rules := len(router.Table(sw))
		row.MaxRules, row.MeanRules = max(row.MaxRules, rules), row.MeanRules+float64(rules)/float64(len(switches))
	}
	return row, nil
}

func allPairs(hosts []fabric.NodeID) []fabric.Demand {
	demands := make([]fabric.Demand, 0, len(hosts)*len(hosts))
	for _, dst := range hosts {
		for _, src := range hosts {
			if src != dst {
				demands = append(demands, fabric.Demand{Src: src, Dst: dst, Load: 1})
			}
		}
	}
	return demands
}

// dijkstraSeconds is the mean time of a plain search, on the loads and tables that the router has now.
func dijkstraSeconds(router *wildcard.Router, demands []fabric.Demand) float64 {
	samples, began := min(len(demands), 199), time.Now()
	for i := range samples {
		router.Dijkstra(demands[i*len(demands)/samples])
	}
	return time.Since(began).Seconds() / float64(samples)
}
