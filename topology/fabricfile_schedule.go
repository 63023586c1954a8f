package topology

import (
	"cmp"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
)

const hoursAndMinutes = "15:04"

// namedPeriod is a period whose demands are as a file spells them.
type namedPeriod struct {
	fabric.Period
	traffic []namedDemand
	line    int
}

func (r *fabricReader) readSchedule(section *yaml.Node) []namedPeriod {
	var periods []namedPeriod
	for _, n := range r.list(section, "schedule") {
		name, fields := r.entry(n, "a period", "name", "start", "scale", "demands")
		start, ok := parseTimeOfDay(r.text(fields["start"], "start"))
		if !ok {
			r.failf(n, "period %.140q needs a start from \"00:00\" to \"23:59:59\", in UTC", name)
		}
		period := fabric.Period{Name: name, Start: start, Scale: r.readAmount(fields["scale"], "scale", 1)}
		periods = append(periods, namedPeriod{Period: period, traffic: r.readDemands(fields["demands"]), line: n.Line})
	}
	slices.SortStableFunc(periods, func(a, b namedPeriod) int { return cmp.Compare(a.Start, b.Start) })
	return periods
}

func parseTimeOfDay(text string) (time.Duration, bool) {
	for _, layout := range [...]string{hoursAndMinutes, time.TimeOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t.Sub(t.Truncate(24 * time.Hour)), true
		}
	}
	return 0, false
}

func (d *draft) resolveSchedule() (err error) {
	for _, p := range d.periods {
		p.Demands, _, err = resolveDemands(d.file, &d.Fabric, p.traffic)
		if err != nil {
			return err
		}
		d.Schedule = append(d.Schedule, p.Period)
		d.lines[fabric.PartPeriod] = append(d.lines[fabric.PartPeriod], p.line)
	}
	return nil
}
