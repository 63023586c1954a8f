package bench

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/energy"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// CapacityOrigin says where a benchmark's capacity comes from.
type CapacityOrigin string

// The origins, in the order in which they are tried.
const (
	CapacityGiven CapacityOrigin = "given"
	// CapacityInFile holds where every link has one, and the demands fit.
	CapacityInFile CapacityOrigin = "file"
	// CapacityByRule is twice the peak load of shortest paths with all links on, rounded up to two digits.
	CapacityByRule CapacityOrigin = "rule"
)

// EnergyOptions say how to run [Energy].
type EnergyOptions struct {
	// Capacity is for every arc between switches; 0 leaves it to the file or the rule.
	Capacity float64
	// TableSize includes one reserved rule; 0 means no limit.
	TableSize int
	Links     bool
	Seed      uint64
	Progress  func(done float64)
}

// EnergySaving is one network at one scale of its demands.
type EnergySaving struct {
	Network string `json:"network"`
	Arcs    int    `json:"arcs"`
	// Capacity is the largest, where the file gives several.
	Capacity float64        `json:"capacity"`
	Origin   CapacityOrigin `json:"capacity_from"`
	Scale    float64        `json:"scale"`
	// Paper has a run for each of its compressors, or just one if no table can fill.
	Paper []EnergyRun `json:"paper"`
	Ours  EnergyRun   `json:"ours"`
	Bound int         `json:"bound"`
}

// EnergyRun is one method's result.
type EnergyRun struct {
	Compressor compress.Method `json:"compressor,omitempty"`
	AwakeArcs  int             `json:"awake_arcs"`
	Seconds    float64         `json:"seconds"`
	// Refused is set if the demands do not fit, or the method does not attempt so many.
	Refused string `json:"refused,omitempty"`
}

// Energy runs the paper's method and ours on a fabric's own demands, by night and by day. It changes
// the fabric's capacities and table sizes.
func Energy(ctx context.Context, name string, f *fabric.Fabric, opt EnergyOptions) (rows []EnergySaving, err error) {
	row := EnergySaving{Network: name, Arcs: 2 * len(trunksOf(f))}
	row.Capacity, row.Origin, err = chooseCapacity(ctx, f, opt.Capacity)
	if err != nil {
		return nil, err
	}
	setTableSizes(f, opt.TableSize)
	compressors := []compress.Method{compress.Default, compress.Direction, compress.Greedy}
	if opt.TableSize == 0 || len(f.Demands) < opt.TableSize {
		compressors = []compress.Method{""}
	}
	scales := []float64{0.3, 1}
	for done, scale := range scales {
		demands := slices.Clone(f.Demands)
		for i := range demands {
			demands[i].Load *= scale
		}
		row.Scale, row.Paper, row.Bound = scale, nil, 0
		run := func(method energy.Method, compressor compress.Method) (EnergyRun, error) {
			opt.Progress((float64(done) + float64(len(row.Paper))/float64(len(compressors)+1)) / float64(len(scales)))
			start := time.Now()
			result, err := energy.Plan(ctx, f, demands, energy.Options{
				Arcs: !opt.Links, Method: method, Compressor: compressor, Seed: opt.Seed, Reserved: func(fabric.NodeID) int { return 1 },
			})
			measured := EnergyRun{Compressor: compressor, AwakeArcs: result.Routed.AwakeArcs, Seconds: time.Since(start).Seconds()}
			if _, unfit := errors.AsType[*energy.UnfitError](err); unfit {
				measured.Refused, err = "unfit", nil
			} else if errors.Is(err, energy.ErrTooLarge) {
				measured.Refused, err = "too large", nil
			}
			row.Bound = max(row.Bound, result.Bound)
			return measured, err
		}
		for _, compressor := range compressors {
			measured, err := run(energy.Paper, compressor)
			if err != nil {
				return nil, err
			}
			row.Paper = append(row.Paper, measured)
		}
		row.Ours, err = run(energy.Best, "")
		if err != nil {
			return nil, err
		}
		rows = append(rows, row)
	}
	return rows, nil
}

func trunksOf(f *fabric.Fabric) (trunks []*fabric.Link) {
	for i, link := range f.Links {
		if f.Nodes[link.A.Node].Role == fabric.Switch && f.Nodes[link.B.Node].Role == fabric.Switch {
			trunks = append(trunks, &f.Links[i])
		}
	}
	return trunks
}

func chooseCapacity(ctx context.Context, f *fabric.Fabric, given float64) (float64, CapacityOrigin, error) {
	trunks := trunksOf(f)
	setAll := func(capacity float64) float64 {
		for _, link := range trunks {
			link.Capacity = capacity
		}
		return capacity
	}
	if given > 0 {
		return setAll(given), CapacityGiven, nil
	}
	least, most, total := math.Inf(1), 0.0, 1.0
	for _, link := range trunks {
		least, most = min(least, link.Capacity), max(most, link.Capacity)
	}
	if least > 0 {
		if _, err := energy.AllOn(ctx, f, f.Demands, energy.Options{}); err == nil {
			return most, CapacityInFile, nil
		}
	}
	for _, d := range f.Demands {
		total += d.Load
	}
	setAll(total)
	allOn, err := energy.AllOn(ctx, f, f.Demands, energy.Options{})
	if err != nil {
		return 0, "", err
	}
	capacity := max(1, 2*allOn.Utilisation.Max*total)
	digit := math.Pow(10, math.Floor(math.Log10(capacity))-1)
	return setAll(math.Ceil(capacity/digit) * digit), CapacityByRule, nil
}
