package bench

import (
	"context"
	"errors"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/labels"
)

// Labelling is the verified tables that one method gives for one network.
type Labelling struct {
	Source   string        `json:"source"`
	Switches int           `json:"switches"`
	Method   labels.Method `json:"method"`
	// Ports is the most cables on one switch.
	Ports     int     `json:"ports"`
	MaxRules  int     `json:"max_rules,omitempty"`
	MeanRules float64 `json:"mean_rules,omitempty"`
	Seconds   float64 `json:"seconds"`
	// Refused says why the method gave no tables.
	Refused string `json:"refused,omitempty"`
}

// Labels plans a fabric by each method.
func Labels(ctx context.Context, source string, f *fabric.Fabric, paths uint32, progress func(step string, done float64)) (results []Labelling, err error) {
	network := Labelling{Source: source}
	for node, plugs := range cabling.New(f) {
		if f.Nodes[node].Role == fabric.Switch {
			network.Switches, network.Ports = network.Switches+1, max(network.Ports, len(plugs))
		}
	}
	for _, method := range []labels.Method{labels.Best, labels.Greedy, labels.Exact} {
		began, result := time.Now(), network
		p, err := plan.Compile(ctx, f, plan.Options{
			PlanOptions: &api.PlanOptions{Method: string(method), Paths: paths, Seed: 1},
			Progress:    func(step string, done float64) { progress(source+", "+string(method)+": "+step, done) },
		})
		result.Method, result.Seconds = method, time.Since(began).Seconds()
		switch {
		case errors.Is(err, plan.ErrImpossible):
			result.Refused = err.Error()
		case err != nil:
			return nil, err
		default:
			result.MaxRules, result.MeanRules = p.Summary.MaxRules, p.Summary.MeanRules
		}
		results = append(results, result)
	}
	return results, nil
}
