package energy

import (
	"math"
	"slices"
	"time"
)

// Measures describe a routing.
type Measures struct {
	// AwakeArcs counts arcs between switches only.
	AwakeArcs int `json:"awake_arcs"`
	// Stretch and DelayMillis are over the demands. DelayMillis is zero where some delay is unknown.
	Stretch     Distribution `json:"stretch"`
	DelayMillis Distribution `json:"delay_millis,omitzero"`
	// Utilisation is over the awake arcs between switches that have a capacity, and zero without any.
	Utilisation Distribution `json:"utilisation,omitzero"`
}

// Distribution sums up some numbers.
type Distribution struct {
	Mean   float64 `json:"mean"`
	Median float64 `json:"median"`
	P95    float64 `json:"p95"`
	Max    float64 `json:"max"`
}

func distribution(values []float64) Distribution {
	if len(values) == 0 {
		return Distribution{}
	}
	slices.Sort(values)
	count, sum := float64(len(values)), 0.0
	for _, x := range values {
		sum += x
	}
	quantile := func(share float64) float64 { return values[int(math.Ceil(share*count))-1] }
	return Distribution{Mean: sum / count, Median: quantile(0.5), P95: quantile(0.95), Max: quantile(1)}
}

func (p *problem) delayOf(path []arcID) (delay time.Duration) {
	for _, a := range path {
		delay += p.arcs[a].delay
	}
	return delay
}

func (p *problem) measure() Measures {
	var stretches, delays, utilisations []float64
	for i := range p.flows {
		f, path := &p.flows[i], p.path(i)
		ends := p.hostArcs(f)
		stretches = append(stretches, float64(max(1, int32(len(path))-ends))/float64(max(1, f.fewest-ends)))
		if p.hasDelays {
			delays = append(delays, float64(p.stubDelay(f)+p.delayOf(path))/float64(time.Millisecond))
		}
	}
	for _, a := range p.trunks {
		if capacity := p.fabric.Links[a/2].Capacity; capacity > 0 && p.awake[a] {
			utilisations = append(utilisations, p.load[a]/capacity)
		}
	}
	return Measures{
		AwakeArcs:   p.awakeTrunks,
		Stretch:     distribution(stretches),
		DelayMillis: distribution(delays),
		Utilisation: distribution(utilisations),
	}
}

// measureAllOn measures the present paths as if no link slept.
func (p *problem) measureAllOn() Measures {
	defer func(was power) { p.power = was }(p.power)
	p.power = newPower(p.network)
	return p.measure()
}
