package planner

import (
	"context"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/members"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// The planner's loops look at what is due whenever something happens, and else this often: while a change is
// under way, and while none is.
const stepInterval, restInterval = 10 * time.Millisecond, 250 * time.Millisecond

// generation never changes; the next one replaces it.
type generation struct {
	number  uint64
	applied *applied // nil until the first apply
	endpointStatus
}

func (g *generation) pipeline(node string) (flow.Pipeline, bool) {
	if g == nil {
		return flow.Pipeline{}, false
	}
	return g.applied.pipeline(node, g.endpointStatus)
}

// server is the planner of one term. Its locks are taken in the order of its fields.
type server struct {
	log   *slog.Logger
	store store.Store
	// senders bounds the heavy updates that are under way, and workers those that are being worked out.
	senders *semaphore.Weighted
	workers chan struct{}
	// Each signal wakes one of the loops.
	stepDue, linksChanged, statusChanged, underlaysChanged, journalFull wait.Signal
	loops                                                               sync.WaitGroup
	// changes tells of each new generation, report, and agent that comes or goes.
	changes wait.Broadcast

	// admitting is held from looking at the tokens and keys in members until a change of them is stored. No loop takes it.
	admitting wait.Mutex
	members   members.Registry

	// Applies, dry runs and edits of endpoints each take turns among themselves. No loop takes these.
	applying, previewing, editing wait.Mutex

	// committing is held from deciding on a generation until it is published, so that mu never waits for the disk.
	// No one compiles, or waits for a node, while holding it. It guards the next three.
	committing wait.Mutex
	journal    []string // the keys that are stored
	progress   rollout.Progress
	tree       treeChange

	mu       sync.Mutex // guards the rest
	current  *generation
	sessions map[string]*session
	reports  map[string]*api.Report
	clashes  map[string]clash
	watchers []*watcher
	dumps    int // that are under way
	milestones
	// holds counts the compiles that keep edits off, and waiting the requests that wait for a rollout.
	holds, waiting int
	// Of those, replacing counts the ones whose labels fit beside the rollout's old ones, and displacing those that need it to end.
	replacing, displacing int
	// flushing is set while a call of flush is due.
	flushing bool
	// pendingUp has the nodes' reports of their endpoints, and claims the claims, that no generation has taken in yet.
	pendingUp map[string][]string
	claims    map[virtual]string
	claimedAt map[virtual]time.Time
	// addressClaims are those for made-up addresses, in the order of their arrival.
	addressClaims []addressClaim
	// toldUnderlays has the nodes' reports of those. underlayReviews counts the reasons to look at them again.
	toldUnderlays   map[string][]*api.Underlay
	underlayReviews int
	// faulty has the nodes that report a fault of a link, and linkChanges counts the changes to those.
	faulty      map[string]bool
	linkChanges uint64
	faults      faults
	told        *api.Troubles
	power       governor
	clock       rolloutClock
}

func newServer(db store.Store, log *slog.Logger) *server {
	return &server{
		log: log, store: db, workers: make(chan struct{}, runtime.GOMAXPROCS(0)), senders: semaphore.NewWeighted(mostHeavy),
		stepDue: wait.NewSignal(), linksChanged: wait.NewSignal(), statusChanged: wait.NewSignal(), journalFull: wait.NewSignal(),
		admitting: wait.NewMutex(), applying: wait.NewMutex(), previewing: wait.NewMutex(), editing: wait.NewMutex(), committing: wait.NewMutex(),
		current: &generation{}, sessions: map[string]*session{}, reports: map[string]*api.Report{}, clashes: map[string]clash{},
		milestones: milestones{nodeAt: map[string]uint64{}, endpointAt: map[string]stamp{}},
		pendingUp:  map[string][]string{}, claims: map[virtual]string{}, claimedAt: map[virtual]time.Time{},
		toldUnderlays: map[string][]*api.Underlay{}, underlaysChanged: wait.NewSignal(),
		faulty: map[string]bool{}, power: governor{entering: map[string]float64{}}, clock: newRolloutClock(),
	}
}

// run moves the fabric on until ctx ends. Nothing is written once it has returned.
func (s *server) run(ctx context.Context) {
	s.loops.Go(func() { s.upon(ctx, s.statusChanged, "store which endpoints are up", s.commitStatus) })
	s.loops.Go(func() { s.upon(ctx, s.underlaysChanged, "store the hosts' addresses", s.commitUnderlays) })
	s.loops.Go(func() { s.upon(ctx, s.journalFull, "compact the stored state", s.compact) })
	s.loops.Go(func() { s.watchLinks(ctx) })
	s.loops.Go(func() { s.control(ctx) })
	s.loops.Wait()
	if a := s.generation().applied; a != nil {
		_, thaw := a.flows.Freeze()
		thaw(true)
	}
}

// upon does a job after each signal, and until it succeeds. Signals that come meanwhile share the next run.
func (s *server) upon(ctx context.Context, signal wait.Signal, what string, job func() error) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signal:
		}
		var backoff wait.Backoff
		for err := job(); err != nil && ctx.Err() == nil; err = job() {
			s.log.Error("cannot "+what+"; trying again", "error", err)
			backoff.Fail()
			if wait.Sleep(ctx, backoff.Remaining()) != nil {
				return
			}
		}
	}
}

func (s *server) generation() *generation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current
}
