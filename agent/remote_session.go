package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/internal/dataplane/openflow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// session is one connection to a remote switch. All that it knows of the switch ends with it.
type session struct {
	*openflow.Switch
	log     *slog.Logger
	watcher *linkwatch.Watcher
	// changed is signalled when the ports or the cables' health have.
	changed chan<- struct{}

	// tried is the pipeline that was last installed or refused, when the switch had the ports in numbers; nil has it done again.
	tried   *flow.Pipeline
	numbers []fabric.Port
	refused error
	// table is what is installed, and listening whether probes are heard under it.
	table     openflow.Table
	listening bool
	// damage is what the last refresh has found, until the next install.
	damage []inspect.Entry

	meter meter

	// mu keeps carrier events in order on their way to the watcher.
	mu     sync.Mutex
	cables []flow.Port
}

func openSession(ctx context.Context, config Config, target *openflow.Target, changed chan<- struct{}) (*session, error) {
	conn, err := target.Connect(ctx)
	if err != nil {
		return nil, err
	}
	s := &session{log: config.Log, changed: changed}
	s.watcher = linkwatch.New(linkwatch.Config{Node: config.Node, Interval: config.ProbeInterval, Send: func(port fabric.Port, frame []byte) { s.Send(port, frame) }})
	s.watcher.SetListening(false)
	s.watcher.SetFastReroute(false)
	s.Switch, err = openflow.Open(ctx, conn, openflow.Options{
		DatapathID: config.Remote.DatapathID, NoBundles: config.Remote.NoBundles, Receive: s.watcher.Receive,
		// A cut cable concerns the whole fabric, and cannot wait for a long change to end.
		PortsChanged: func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.cables != nil {
				s.tellWatcher()
				signal(s.changed)
			}
		},
	})
	return s, err
}

// tellWatcher needs mu.
func (s *session) tellWatcher() {
	ports, cables := s.Ports(), make([]linkwatch.Cable, len(s.cables))
	for i, cable := range s.cables {
		port, exists := ports[cable.Number]
		cables[i] = linkwatch.Cable{Port: cable, Carrier: exists && port.Up()}
	}
	s.watcher.SetCables(cables, true)
}

// watch probes the cables until the connection ends, and returns why it has.
func (s *session) watch(ctx context.Context) error {
	defer s.Close()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go s.watcher.Run(ctx)
	for {
		select {
		case <-s.watcher.Changed():
			signal(s.changed)
		case <-s.Done():
			return s.Err()
		}
	}
}

// refresh has the next install look for what has gone missing, and try again what was refused.
func (s *session) refresh() {
	damage, err := s.Refresh(s.table)
	if err != nil && s.Err() == nil {
		s.log.Warn("cannot check the switch", "error", err)
	}
	if s.tried != nil && s.refused == nil {
		s.damage = damage
	}
	s.tried = nil
}

// install makes the switch hold a pipeline, or else the last good one. One that was refused is not tried again
// before the next refresh, as each try disturbs the table.
func (s *session) install(pipeline, lastGood *flow.Pipeline) error {
	s.mu.Lock()
	s.cables = append([]flow.Port{}, pipeline.Ports...)
	s.tellWatcher()
	s.mu.Unlock()

	ports := s.Ports()
	numbers := slices.Sorted(maps.Keys(ports))
	if pipeline != s.tried || !slices.Equal(numbers, s.numbers) {
		s.tried, s.numbers, s.refused = pipeline, numbers, s.put(pipeline, ports)
		if s.refused != nil && lastGood != nil && lastGood != pipeline {
			_ = s.put(lastGood, ports) // it matters only if the switch has lost its flows, and the first error tells more
		}
	}
	return s.refused
}

func compileFor(pipeline *flow.Pipeline, ports map[fabric.Port]openflow.Port) (openflow.Table, error) {
	// A switch may refuse a flow that names a port which it lacks. Endpoints' rules stay, to be refused here.
	present := map[fabric.Port]fabric.Port{}
	for _, port := range pipeline.Ports {
		if _, exists := ports[port.Number]; exists || port.Endpoint != "" {
			present[port.Number] = port.Number
		}
	}
	return openflow.Compile(pipeline.Renumber(present).Rules)
}

func (s *session) put(pipeline *flow.Pipeline, ports map[fabric.Port]openflow.Port) error {
	table, err := compileFor(pipeline, ports)
	if err != nil {
		return err
	}
	outcome, err := s.Install(table, pipeline.TableSize)
	if err != nil {
		return err
	}
	if outcome.Early > 0 {
		s.log.Warn("the table was too full for a safe order, so some frames may have been lost: bundles would avoid that", "rules_deleted_early", outcome.Early)
	}
	s.table, s.listening = table, outcome.Listening
	s.watcher.SetListening(s.listening)
	return nil
}

// setPower sets down the ports that are to sleep, and sets up those that an agent set down and that no longer are.
func (s *session) setPower(cables []flow.Port, asleep map[fabric.Port]bool) (err error) {
	ports, wanted := s.Ports(), map[fabric.Port]bool{}
	for _, cable := range cables {
		wanted[cable.Number] = cable.Asleep
		if ports[cable.Number].Asleep() {
			asleep[cable.Number] = true
		}
	}
	for number, port := range ports {
		if wanted[number] && port.Disabled() || !wanted[number] && !asleep[number] {
			continue
		}
		if failure := s.SetAsleep(number, wanted[number]); failure != nil {
			err = errors.Join(err, failure)
		} else {
			asleep[number] = wanted[number]
		}
	}
	return err
}

// describe adds the state of the ports to a report.
func (s *session) describe(pipeline *flow.Pipeline, report *api.Report) {
	ports := s.Ports()
	var missing []fabric.Port
	for _, cable := range pipeline.Ports {
		port, exists := ports[cable.Number]
		if !exists {
			missing = append(missing, cable.Number)
		}
		if !cable.Asleep && (!exists || !port.Up()) {
			report.PortsDown = append(report.PortsDown, uint32(cable.Number))
		}
	}
	describeCables(s.watcher.View(), report)
	var warnings []string
	if missing != nil {
		warnings = append(warnings, fmt.Sprintf("lacks the OpenFlow ports %v: give the fabric file the switch's own port numbers", missing))
	}
	if !s.listening && s.refused == nil {
		warnings = append(warnings, "has no room for the rule that hears LLDP, so it cannot check its cables or pass on the state of others: it needs one slot more than the plan")
	}
	report.Rules, report.Warning = uint32(len(pipeline.Rules)), strings.Join(warnings, "\n")
}

func (s *session) receivedOn(cables []flow.Port) (map[byteCounter]uint64, error) {
	all, err := s.Received()
	received := map[byteCounter]uint64{}
	for _, cable := range cables {
		if bytes, counted := all[cable.Number]; counted {
			received[byteCounter{port: cable.Number}] = bytes
		}
	}
	return received, err
}
