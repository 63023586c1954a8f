package planner

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/store"
)

// portSettleTime gathers reports that come together into one generation.
const portSettleTime = 50 * time.Millisecond

// generation never changes; the next one replaces it.
type generation struct {
	number  uint64
	applied *applied // nil until the first apply
	up      storedUp
	isUp    map[string]bool
	// replaced is closed when there is a next one.
	replaced chan struct{}
}

func newGeneration(number uint64, fabric *applied, reported storedUp) *generation {
	g := &generation{number, fabric, storedUp{}, map[string]bool{}, make(chan struct{})}
	if fabric == nil {
		return g
	}
	// Only an endpoint's own node speaks for it.
	for _, endpoint := range fabric.Fabric.Endpoints {
		if node := fabric.Fabric.Nodes[endpoint.Node].Name; slices.Contains(reported[node], endpoint.Name) {
			g.up[node], g.isUp[endpoint.Name] = append(g.up[node], endpoint.Name), true
		}
	}
	return g
}

func (g *generation) pipeline(node string) (flow.Pipeline, bool) {
	return g.applied.pipeline(node, func(endpoint string) bool { return g.isUp[endpoint] })
}

type server struct {
	api.UnimplementedPlannerHandler
	log   *slog.Logger
	store store.Store
	// revisions is shared by the traffic of all generations.
	revisions *revisions

	applying   sync.Mutex // held from planning to committing, as each plan builds on the last
	committing sync.Mutex // held while writing, so that mu never waits for the disk

	mu       sync.Mutex
	current  *generation
	sessions map[string]*session
	reports  map[string]*api.Report
	reported storedUp
	// portNews counts the changes to reported, and portsCommitted those that current has taken in.
	portNews, portsCommitted uint64
	portsChanged             chan struct{}
	power                    governor
}

func newServer(db store.Store, log *slog.Logger) *server {
	return &server{
		log: log, store: db, revisions: newRevisions(), current: newGeneration(0, nil, nil),
		sessions: map[string]*session{}, reports: map[string]*api.Report{}, reported: storedUp{},
		portsChanged: make(chan struct{}, 1), power: governor{entering: map[string]float64{}},
	}
}

// run moves the fabric on until ctx ends. Nothing is written once it has returned.
func (s *server) run(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { s.followPorts(ctx) })
	loops.Go(func() { s.followPower(ctx) })
	loops.Wait()
	if current := s.generation().applied; current != nil && current.traffic != nil {
		_, thaw := current.traffic.freeze()
		thaw(true)
	}
}

func (s *server) generation() *generation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current
}

// commit stores and publishes a generation with a new fabric, or with the current one if that is
// nil. If nothing differs, the current generation stays. It returns the one that holds afterwards.
func (s *server) commit(fabric *applied) (_ *generation, err error) {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	old, reported, news := s.current, maps.Clone(s.reported), s.portNews
	s.mu.Unlock()

	var changed *storedApplied
	var traffic *storedTraffic
	if fabric == nil {
		fabric = old.applied
	} else if changed, err = fabric.toStore(); err != nil {
		return nil, err
	}
	if changed != nil && (old.applied == nil || fabric.traffic != old.applied.traffic) {
		var earlier storedTraffic
		if old.applied != nil && old.applied.traffic != nil {
			var thaw func(retire bool)
			earlier, thaw = old.applied.traffic.freeze()
			defer func() { thaw(err == nil) }()
			if old.applied.Summary.Scheme != fabric.Summary.Scheme {
				earlier = storedTraffic{}
			}
		}
		inherited, err := fabric.traffic.inherit(earlier)
		if err != nil {
			return nil, err
		}
		traffic = &inherited
	}
	next := newGeneration(old.number+1, fabric, reported)
	if changed == nil && maps.Equal(next.isUp, old.isUp) {
		next = old
	} else if err := s.save(next.number, next.up, changed, traffic); err != nil {
		return nil, err
	}
	if traffic != nil {
		// No agent speaks to the new traffic before it is current, so no later report is overwritten.
		s.mu.Lock()
		reports := maps.Clone(s.reports)
		s.mu.Unlock()
		fabric.traffic.resume(reports)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.portsCommitted = news
	if next != old {
		s.current = next
		close(old.replaced)
		s.log.Info("new generation", "generation", next.number, "applied", changed != nil, "endpoints_up", len(next.isUp))
	}
	return next, nil
}

// isCurrent reports whether a node is connected and has installed the current generation.
func (s *server) isCurrent(node string) bool {
	report := s.reports[node]
	return s.sessions[node] != nil && report.GetGeneration() == s.current.number && report.GetError() == ""
}

func (s *server) acknowledged() bool {
	return !slices.ContainsFunc(s.current.applied.Fabric.Nodes, func(node fabric.Node) bool { return !s.isCurrent(node.Name) })
}

// noteReport records what an agent says of its node.
func (s *server) noteReport(node string, report *api.Report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if problem := report.GetError(); problem != "" && problem != s.reports[node].GetError() {
		s.log.Warn("a node cannot install its rules", "node", node, "error", problem)
	}
	s.reports[node] = report
	s.revisions.acknowledge(node, report.GetRevision())
	if !slices.Equal(s.reported[node], report.GetEndpointsUp()) {
		s.reported[node] = report.GetEndpointsUp()
		s.portNews++
		signal(s.portsChanged)
	}
}

// followPorts makes a generation of each change in which endpoints are up, so that no one is told
// the label of an endpoint that is gone.
func (s *server) followPorts(ctx context.Context) {
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.portsChanged:
			if due == nil {
				due = time.After(portSettleTime)
			}
		case <-due:
			due = nil
			if _, err := s.commit(nil); err != nil {
				s.log.Error("cannot store the state; trying again", "error", err)
				due = time.After(time.Second)
			}
		}
	}
}
