package planner

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

// The planner looks at what is due whenever something happens, and else this often: while a change is under
// way, and while none is.
const stepInterval, restInterval = 10 * time.Millisecond, 250 * time.Millisecond

// generation never changes; the next one replaces it.
type generation struct {
	number  uint64
	applied *applied // nil until the first apply
	sightings
}

func (g *generation) pipeline(node string) (flow.Pipeline, bool) {
	if g == nil {
		return flow.Pipeline{}, false
	}
	return g.applied.pipeline(node, g.sightings)
}

// touch is the last generation that changed a node, and when it did.
type touch struct {
	generation uint64
	at         time.Time
}

type server struct {
	log   *slog.Logger
	store store.Store
	// senders bounds the heavy updates that are under way, and workers those that are being worked out.
	senders *semaphore.Weighted
	workers chan struct{}
	// stirred wakes the loop that takes steps, portsChanged the one that follows endpoints, and journalFull the one that compacts.
	stirred, portsChanged, journalFull chan struct{}
	// changes tells of each new generation, report, and agent that comes or goes.
	changes broadcast

	applying sync.Mutex // held from planning to committing, as each plan builds on the last
	// closing has the branches that were found closed at closedAt. It is guarded by applying.
	closing  map[branch]bool
	closedAt time.Time

	committing sync.Mutex // held while writing, so that mu never waits for the disk; it guards journal
	journal    []string   // the keys that are stored

	mu       sync.Mutex
	current  *generation
	sessions map[string]*session
	reports  map[string]*api.Report
	watchers []*watcher
	dumps    int // that are under way
	// wholeAt is the last generation that may have changed every node. touched has the later ones.
	wholeAt    uint64
	wholeSince time.Time
	// steppedAt is the last one that did more than follow endpoints. It is what a next step waits for.
	steppedAt uint64
	touched   map[string]touch
	// hurrying is set while a call of hurry is due.
	hurrying bool
	// unseen has the nodes whose reports of their endpoints, and claims the claims, that no generation has taken in yet.
	unseen    map[string][]string
	claims    map[virtual]string
	claimedAt map[virtual]time.Time
	// troubled has the nodes that report a trouble with a link, and linkNews counts the changes to those.
	troubled map[string]bool
	linkNews uint64
	faults   faults
	told     *api.Troubles
	pace     pace
	power    governor
	clock    rolloutClock
}

func newServer(db store.Store, log *slog.Logger) *server {
	return &server{
		log: log, store: db, current: &generation{}, workers: make(chan struct{}, runtime.GOMAXPROCS(0)), senders: semaphore.NewWeighted(mostHeavy),
		stirred: make(chan struct{}, 1), portsChanged: make(chan struct{}, 1), journalFull: make(chan struct{}, 1),
		sessions: map[string]*session{}, reports: map[string]*api.Report{}, touched: map[string]touch{},
		unseen: map[string][]string{}, claims: map[virtual]string{}, claimedAt: map[virtual]time.Time{},
		troubled: map[string]bool{}, power: governor{entering: map[string]float64{}}, clock: newRolloutClock(),
	}
}

// run moves the fabric on until ctx ends. Nothing is written once it has returned.
func (s *server) run(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { s.upon(ctx, s.portsChanged, "store which endpoints are up", s.commitSightings) })
	loops.Go(func() { s.upon(ctx, s.journalFull, "compact the stored state", s.compact) })
	loops.Go(func() { s.steer(ctx) })
	loops.Wait()
	if current := s.generation().applied; current != nil && current.traffic != nil {
		_, thaw := current.traffic.freeze()
		thaw(true)
	}
}

// upon does a job after each signal, and until it succeeds. Signals that come meanwhile share the next run.
func (s *server) upon(ctx context.Context, signals chan struct{}, what string, job func() error) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		if err := job(); err != nil && ctx.Err() == nil {
			s.log.Error("cannot "+what+"; trying again", "error", err)
			time.AfterFunc(time.Second, func() { signal(signals) })
		}
	}
}

// steer takes the fabric to the paths, the power and the tree that it should have, a step at a time.
func (s *server) steer(ctx context.Context) {
	for wait := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-s.stirred:
		case <-time.After(wait):
		}
		s.assess()
		if wait = stepInterval; !s.applying.TryLock() {
			continue
		}
		err := errors.Join(s.stepScheme(), s.stepRollout(false), s.stepFlood(), s.stepPower(ctx), s.stepRepair())
		if s.applying.Unlock(); err != nil && ctx.Err() == nil {
			s.log.Error("cannot change which links are used", "error", err)
			time.Sleep(time.Second)
		}
		s.mu.Lock()
		if a := s.current.applied; a == nil || s.atRest(a) && time.Since(s.faults.since) > 2*repairDelay {
			wait = restInterval
		}
		s.mu.Unlock()
	}
}

// atRest reports whether no next generation is on its way, but for what endpoints may do.
func (s *server) atRest(a *applied) bool {
	assessed := s.faults.news == s.linkNews && s.faults.of == a
	return assessed && !a.inSteps() && !s.faults.treeIsCut(a) && s.powerSettled(a)
}

func (s *server) generation() *generation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current
}

// commit stores and publishes a generation that may differ on every node. The caller holds s.applying.
func (s *server) commit(next *applied) (err error) {
	var change store.Change
	old := s.generation().applied
	replanned := old == nil || next.durable().Plan != old.durable().Plan
	if replanned {
		err = next.durable().snapshot(&change)
		change.Clear = []store.Section{store.Journal}
	}
	if err = errors.Join(err, next.storeProgress(&change, ""), next.storeRollout(&change, old)); err != nil {
		return err
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	newTraffic := old == nil || next.traffic != old.traffic
	if newTraffic {
		var earlier storedTraffic
		if old != nil && old.traffic != nil {
			var thaw func(retire bool)
			earlier, thaw = old.traffic.freeze()
			defer func() { thaw(err == nil) }()
			if old.Summary.Scheme != next.Summary.Scheme {
				earlier = storedTraffic{}
			}
		}
		inherited, err := next.traffic.inherit(earlier)
		if err != nil {
			return err
		}
		inherited.replace(&change)
	}
	g := *s.generation()
	g.number, g.applied = g.number+1, next
	if err := s.save(&g, change); err != nil {
		return err
	}
	if replanned {
		s.journal = nil
	}
	if newTraffic {
		// No agent speaks to the new traffic before it is current, so no later report is overwritten.
		s.mu.Lock()
		reports := maps.Clone(s.reports)
		s.mu.Unlock()
		next.traffic.resume(reports)
	}
	s.mu.Lock()
	s.steppedAt = g.number
	s.mu.Unlock()
	s.publish(&g, nil)
	s.log.Info("new generation", "generation", g.number)
	return nil
}

// publish makes a stored generation the current one. It differs from the one before only on the nodes that there
// is news for, or on any if that is nil. The caller holds s.committing.
func (s *server) publish(next *generation, changed map[fabric.NodeID]news) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.changes.notify()
	old := s.current
	if s.current = next; next.applied != old.applied {
		signal(s.stirred)
	}
	if changed == nil {
		s.wholeAt, s.wholeSince = next.number, time.Now()
		clear(s.touched)
		for name, own := range s.sessions {
			own.post(old, news{whole: true})
			if _, known := next.applied.node(name); known {
				s.clock.await(name)
			}
		}
	}
	for node, n := range changed {
		name := next.applied.name(node)
		if s.touched[name] = (touch{next.number, time.Now()}); s.sessions[name] != nil {
			s.sessions[name].post(old, n)
			s.clock.await(name)
		}
		if n.unhurried && !s.hurrying {
			s.hurrying = true
			time.AfterFunc(portPatience, s.hurry)
		}
	}
	s.clock.expect(next.applied.inSteps())
}

// needs returns the generation that has a node's current rules.
func (s *server) needs(node string) uint64 { return max(s.wholeAt, s.touched[node].generation) }

// has reports whether a node is connected, and has installed a generation or a later one.
func (s *server) has(node string, generation uint64) bool {
	report := s.reports[node]
	return s.sessions[node] != nil && report.GetGeneration() >= generation && report.GetGeneration() <= s.current.number && report.GetError() == ""
}

func (s *server) isCurrent(node string) bool { return s.has(node, s.needs(node)) }

func (s *server) hasStepped(node string) bool { return s.has(node, s.steppedAt) }

// noteReport records what an agent says of its node.
func (s *server) noteReport(node string, report *api.Report) {
	up := slices.Sorted(slices.Values(report.GetEndpointsUp()[:min(len(report.GetEndpointsUp()), fabric.MaxEndpointsPerNode)]))
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.changes.notify()
	before, same := s.reports[node], report.GetSameEndpoints()
	if same {
		report.EndpointsUp, report.SameEndpoints = before.GetEndpointsUp(), false
	}
	if problem := report.GetError(); problem != "" && problem != before.GetError() {
		s.log.Warn("a node cannot install its rules", "node", node, "error", problem)
	}
	if s.reports[node] = report; s.isCurrent(node) {
		s.clock.excuse(node)
	}
	if state := linkState(report); before == nil || !slices.Equal(state, linkState(before)) {
		if s.troubled[node] = true; len(state) == 0 {
			delete(s.troubled, node)
		}
		s.noteLinkNews()
	}
	if _, pending := s.unseen[node]; !same && (pending || !slices.Equal(s.current.up[node], up)) {
		s.unseen[node] = up
		signal(s.portsChanged)
	}
}

func (s *server) noteLinkNews() {
	s.linkNews++
	signal(s.stirred)
}
