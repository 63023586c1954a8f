package bench

import (
	"cmp"
	"context"
	"math"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/simulate"
	"github.com/tinyfib/tinyfib/fabric"
)

// paperGroupSize is the number of receivers in the JumpFlow paper's multicast groups.
const paperGroupSize = 80

// PortstackPoint is what each scheme makes of the same arrivals.
type PortstackPoint struct {
	Rate float64 `json:"rate"`
	// Results are in the order of [simulate.Schemes].
	Results []simulate.Result `json:"results"`
}

// Of returns one scheme's result.
func (p PortstackPoint) Of(scheme simulate.Scheme) simulate.Result {
	return p.Results[slices.Index(simulate.Schemes(), scheme)]
}

// AcceptedRatio is what a scheme accepts, over what per-hop rules do. It is NaN if they accept nothing.
func (p PortstackPoint) AcceptedRatio(scheme simulate.Scheme) float64 {
	return ratioOrNaN(float64(p.Of(scheme).Accepted()), float64(p.Of(simulate.PerHop).Accepted()))
}

// MessageRatio is like AcceptedRatio, for the control messages per accepted flow.
func (p PortstackPoint) MessageRatio(scheme simulate.Scheme) float64 {
	return ratioOrNaN(p.Of(scheme).MessagesPerFlow(), p.Of(simulate.PerHop).MessagesPerFlow())
}

func ratioOrNaN(a, b float64) float64 {
	if b == 0 {
		return math.NaN()
	}
	return a / b
}

// PortstackSweep is the JumpFlow paper's evaluation on one network.
type PortstackSweep struct {
	Source  string           `json:"source"`
	Unicast []PortstackPoint `json:"unicast"`
	// HalfRate is the unicast rate that was added because MaxHop should reject about half there, or 0.
	HalfRate  float64          `json:"half_rate,omitempty"`
	Members   int              `json:"members"`
	Multicast []PortstackPoint `json:"multicast"`
	// PlacementsPerSecond is on one core, for routes that are known already.
	PlacementsPerSecond float64 `json:"placements_per_second"`
}

// PortstackCase is a sweep to be run.
type PortstackCase struct {
	Source string
	// Fabric has a limit on every table.
	Fabric *fabric.Fabric
	// Config gives the traffic; the sweep sets its scheme, rate and members.
	Config simulate.Config
	// Rates and GroupRates are nil for ones that suit the size of the tables.
	Rates, GroupRates []float64
}

func (c PortstackCase) entries() (total float64) {
	for _, node := range c.Fabric.Nodes {
		total += float64(node.TableSize)
	}
	return total
}

// series returns the unicast runs and the multicast runs, each by rising rate.
func (c PortstackCase) series() (unicast, multicast []simulate.Config) {
	// At this rate, one entry for each arrival would just fill the tables.
	filling := c.entries() / (float64(c.Config.MinDuration+c.Config.MaxDuration) / 2)
	list := func(members int, rates []float64, loads ...float64) (configs []simulate.Config) {
		if rates == nil {
			for _, load := range loads {
				rates = append(rates, twoDigits(load*filling/float64(max(1, members))))
			}
		}
		for _, rate := range slices.Compact(slices.Sorted(slices.Values(rates))) {
			config := c.Config
			config.Rate, config.Members = rate, members
			configs = append(configs, config)
		}
		return configs
	}
	members := max(1, min(paperGroupSize, len(simulate.Terminals(c.Fabric))/2))
	return list(0, c.Rates, 0.1, 0.2, 0.4, 0.8, 1.4), list(members, c.GroupRates, 0.25, 0.5, 1, 2)
}

func twoDigits(x float64) float64 {
	exponent := int(math.Floor(math.Log10(x))) - 1
	if exponent < 0 {
		return math.Round(x*math.Pow10(-exponent)) / math.Pow10(-exponent)
	}
	return math.Round(x/math.Pow10(exponent)) * math.Pow10(exponent)
}

// Check says why a case cannot be run.
func (c PortstackCase) Check() error {
	unicast, multicast := c.series()
	for _, config := range append(unicast, multicast...) {
		if err := config.Check(c.Fabric); err != nil {
			return err
		}
	}
	return nil
}

// Portstack runs a case that passes its Check.
func Portstack(ctx context.Context, c PortstackCase, progress func(step string, done float64)) (sweep PortstackSweep, err error) {
	unicast, multicast := c.series()
	sweep = PortstackSweep{Source: c.Source, Members: multicast[0].Members}
	measure := func(step string, configs ...simulate.Config) ([]PortstackPoint, error) {
		return compareSchemes(ctx, c.Fabric, configs, func(done float64) { progress(c.Source+", "+step, done) })
	}
	sweep.Unicast, err = measure("flows", unicast...)
	if err != nil {
		return sweep, err
	}
	if half := unicast[0]; c.Rates == nil {
		half.Rate = halfRate(sweep.Unicast)
		if half.Rate > 0 {
			extra, err := measure("flows where MaxHop rejects half", half)
			if err != nil {
				return sweep, err
			}
			points := slices.DeleteFunc(sweep.Unicast, func(p PortstackPoint) bool { return p.Rate == half.Rate })
			sweep.HalfRate, sweep.Unicast = half.Rate, slices.Concat(points, extra)
			slices.SortFunc(sweep.Unicast, func(a, b PortstackPoint) int { return cmp.Compare(a.Rate, b.Rate) })
		}
	}
	sweep.Multicast, err = measure("groups", multicast...)
	if err != nil {
		return sweep, err
	}
	sweep.PlacementsPerSecond = placementSpeed(c)
	return sweep, nil
}

// halfRate interpolates the rate at which MaxHop rejects half, or returns 0 if the sweep does not span it.
func halfRate(points []PortstackPoint) float64 {
	for i := 1; i < len(points); i++ {
		below, above := points[i-1].Of(simulate.MaxHop), points[i].Of(simulate.MaxHop)
		if low, high := below.RejectedPercent(), above.RejectedPercent(); low < 50 && high >= 50 {
			return twoDigits(below.Rate * math.Pow(above.Rate/below.Rate, (50-low)/(high-low)))
		}
	}
	return 0
}

// compareSchemes runs every scheme on every configuration. The runs share nothing, so their results
// do not depend on how many go at once.
func compareSchemes(ctx context.Context, f *fabric.Fabric, configs []simulate.Config, progress func(done float64)) ([]PortstackPoint, error) {
	schemes, points := simulate.Schemes(), make([]PortstackPoint, len(configs))
	runs, ctx := errgroup.WithContext(ctx)
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i, config := range configs {
		points[i] = PortstackPoint{config.Rate, make([]simulate.Result, len(schemes))}
		for j, scheme := range schemes {
			run := config
			run.Scheme = scheme
			runs.Go(func() (err error) {
				points[i].Results[j], err = simulate.Run(ctx, f, run, nil)
				return err
			})
			progress(float64(i*len(schemes)+j) / float64(len(configs)*len(schemes)))
		}
	}
	return points, runs.Wait()
}
