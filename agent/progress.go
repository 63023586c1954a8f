package agent

import (
	"cmp"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// goal is what the planner last sent.
type goal struct {
	generation, revision    uint64
	idleTimeout             time.Duration
	measure, byFlow, urgent bool
	pipeline                *flow.Pipeline // nil if this version cannot read it
	unreadable              error
	// restored is set if it is the last state from disk, and not the planner's.
	restored bool
}

// progress is how far a node, local or remote, has got towards its goal. It tells the planner, the log and the metrics.
type progress struct {
	planner *plannerClient
	health  *health

	goal, installed goal
	sent            *api.Report
	logged          string
}

// aim takes a goal from the planner, whose stream may be a new one.
func (p *progress) aim(next goal) {
	p.goal = next
	p.sent = nil
}

// wanted returns the pipeline to install, if there is any.
func (p *progress) wanted() *flow.Pipeline { return cmp.Or(p.goal.pipeline, p.installed.pipeline) }

// conclude ends an attempt to install the goal.
func (p *progress) conclude(report *api.Report, began time.Time, err error) {
	if err != nil {
		report.Error = err.Error()
		p.health.failures.Inc()
	} else {
		if p.goal.pipeline != p.installed.pipeline {
			p.health.installs.Observe(time.Since(began).Seconds())
		}
		p.installed = p.goal
	}
	report.Generation, report.Revision = p.installed.generation, p.installed.revision
	p.send(report)
}

func (p *progress) send(report *api.Report) {
	p.health.state.Store(&nodeState{report: report, pipeline: p.installed.pipeline})
	if proto.Equal(report, p.sent) {
		return
	}
	p.sent = report
	hasGoal := p.goal.pipeline != nil || p.goal.unreadable != nil
	// An acknowledgement from disk may be of another planner's generation.
	if hasGoal && !p.goal.restored {
		replace(p.planner.reports, report)
	}
	// Flows come and go too often to be logged.
	state := fmt.Sprint(report.GetGeneration(), report.GetError(), report.GetWarning(), report.GetPortsDown(), report.GetPortsSilent(), report.GetPortsDamped(), report.GetMiscabled(),
		report.GetNarrow())
	switch log := p.planner.log; {
	case state == p.logged:
	case report.GetError() != "":
		log.Error("cannot install", "generation", p.goal.generation, "error", report.GetError())
	case !hasGoal:
		log.Info("waiting for the planner; the switch keeps its flows")
	default:
		log.Info("installed", "generation", report.GetGeneration(), "datapath", report.GetDatapath(),
			"ports_down", len(report.GetPortsDown()), "silent", report.GetPortsSilent(), "damped", report.GetPortsDamped(),
			"miscabled", len(report.GetMiscabled()), "narrow", len(report.GetNarrow()), "warning", report.GetWarning())
	}
	p.logged = state
}
