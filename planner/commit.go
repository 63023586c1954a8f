package planner

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/scheduler"
)

// stamp is a generation, and when it was published.
type stamp struct {
	generation uint64
	at         time.Time
}

// milestones are the generations that something waits for the nodes to install.
type milestones struct {
	// wholeAt is the last that may have changed every node. nodeAt has the later ones that changed some.
	wholeAt uint64
	nodeAt  map[string]uint64
	// plannedAt is the last step of a change of paths, scheme or power.
	plannedAt uint64
	// steppedAt is the last that did more than follow endpoints.
	steppedAt uint64
	// fabricAt is the last that may have changed every endpoint. endpointAt has those that changed one, or found it up.
	fabricAt   stamp
	endpointAt map[string]stamp
}

// scope is how much a generation changes that may differ on every node.
type scope uint8

const (
	// keepsPaths is for a change of the broadcast tree, or of one endpoint. No rollout waits for it.
	keepsPaths scope = iota
	changesPaths
)

// commitWhole stores and publishes a generation that may differ on every node. The change is from [applied.encodeAfter],
// and edited names the endpoints that it is made for. The caller holds s.committing.
func (s *server) commitWhole(next *applied, change store.Change, how scope, edited ...string) (err error) {
	old := s.generation()
	newTraffic := old.applied == nil || next.flows != old.applied.flows
	if newTraffic {
		var earlier scheduler.Stored
		if old.applied != nil {
			var thaw func(stop bool)
			earlier, thaw = old.applied.flows.Freeze()
			defer func() { thaw(err == nil) }()
			if old.applied.Summary.Scheme != next.Summary.Scheme {
				earlier = nil
			}
		}
		inherited, err := next.flows.Inherit(earlier)
		if err != nil {
			return err
		}
		inherited.Replace(&change)
	}
	g := &generation{number: old.number + 1, applied: next, endpointStatus: old.withUp(next, old.up, &change)}
	s.members.AddAdmission(next.hasHost, &change)
	if err := s.save(g, change); err != nil {
		return err
	}
	_ = s.members.Follow(change) // it reads what it has written
	if next.needsSnapshot(old.applied) {
		s.journal = nil
	}
	if newTraffic {
		// No agent speaks to the new scheduler before it is current, so no later report is overwritten. Each reports
		// again for the new generation.
		s.mu.Lock()
		reports := maps.Clone(s.reports)
		s.mu.Unlock()
		next.flows.Start(reports)
	} else {
		next.flows.Follow(next.Plan)
	}
	s.publishWhole(g, how, edited)
	s.log.Info("new generation", "generation", g.number)
	return nil
}

// commitProgress stores a fabric that has the same plan and tree. That is a new generation only if some node's
// fences may have changed, or whom some hosts can reach. The caller holds s.committing.
func (s *server) commitProgress(next *applied, hosts []fabric.NodeID) error {
	var change store.Change
	if err := next.storeProgress(&change, ""); err != nil {
		return err
	}
	old := s.generation()
	g := *old
	g.applied = next
	deltas := reachDeltas(old, &g, hosts)
	if was, is := old.applied.fencing(), next.fencing(); !slices.Equal(was, is) {
		for _, node := range slices.Concat(was, is) {
			deltas[node] = nodeDelta{whole: true}
		}
	}
	if len(deltas) > 0 {
		g.number++
	}
	if err := s.save(&g, change); err != nil {
		return err
	}
	s.publish(&g, deltas, nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.steppedAt = g.number
	s.noteLinkChangeLocked()
	return nil
}

func (s *server) save(g *generation, change store.Change) error {
	change.Put(store.Root, keyGeneration, strconv.AppendUint(nil, g.number, 10))
	return s.store.Commit(change)
}

// publishWhole makes a stored generation the current one, and has every node's pipeline worked out again.
func (s *server) publishWhole(next *generation, how scope, edited []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.current
	s.wholeAt, s.steppedAt = next.number, next.number
	clear(s.nodeAt)
	if how == changesPaths {
		s.plannedAt = next.number
	}
	newFabric := old.applied == nil || next.applied.leading().Fabric != old.applied.leading().Fabric
	if newFabric && len(edited) == 0 {
		s.fabricAt = stamp{generation: next.number, at: time.Now()}
		maps.DeleteFunc(s.endpointAt, func(_ string, since stamp) bool { return time.Since(since.at) > readyTimeout })
	}
	for node, own := range s.sessions {
		own.post(old, nodeDelta{whole: true})
		if _, known := next.applied.node(node); known {
			s.clock.await(node)
		}
	}
	s.setCurrentLocked(next, edited)
	for node := range s.reports {
		s.forgetIfGoneLocked(node)
	}
	if len(next.underlays)+len(s.toldUnderlays) > 0 {
		s.reviewUnderlaysLocked()
	}
	s.linksChanged.Raise()
	s.stepDue.Raise()
}

// publish makes a stored generation the current one. It differs from the one before only by some nodes' deltas,
// and is made for some endpoints. The caller holds s.committing.
func (s *server) publish(next *generation, deltas map[string]nodeDelta, endpoints []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A delta knows nothing of fences.
	for _, node := range next.applied.fencing() {
		if _, changes := deltas[node]; changes {
			deltas[node] = nodeDelta{whole: true}
		}
	}
	for node, delta := range deltas {
		s.nodeAt[node] = next.number
		if own := s.sessions[node]; own != nil {
			own.post(s.current, delta)
			s.clock.await(node)
		}
		if delta.unhurried && !s.flushing {
			s.flushing = true
			time.AfterFunc(portTimeout, s.flush)
		}
	}
	s.setCurrentLocked(next, endpoints)
}

func (s *server) setCurrentLocked(next *generation, endpoints []string) {
	s.current = next
	for _, name := range endpoints {
		s.endpointAt[name] = stamp{generation: next.number, at: time.Now()}
	}
	s.clock.expect(next.applied.inSteps())
	s.changes.Notify()
}
