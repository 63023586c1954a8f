package planner

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// world is a planner with its real loops, and a model of all around it: a disk, agents, cables and guests.
// It runs in a synctest bubble. Only the test's goroutine touches it, unless a field says otherwise.
type world struct {
	t      *testing.T
	random *rand.Rand
	began  time.Time

	// timers is in order of time, and woken is signalled when the planner has sent something or a call has returned.
	timers []timer
	woken  wait.Signal

	site   site
	agents []*simAgent
	// bridges are the plain switches, which only forward.
	bridges []*simAgent
	// fences are those that a planner last had.
	fences rollout.Fences
	// rulesChanged is set if some node or cable has changed since frames were last followed.
	rulesChanged bool

	disk    *simDisk
	planner *simPlanner // nil while it is down
	calls   []*call
	// placed has the node of each guest that the API has added, as far as the planner has acknowledged that.
	placed map[string]placement

	mu      sync.Mutex // guards history and failure, which the planner's goroutines write too
	history []string
	failure error
}

type timer struct {
	at  time.Time
	run func()
}

type simPlanner struct {
	*server
	ctx  context.Context
	stop func()
}

func newWorld(t *testing.T, seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 1))
	w := &world{t: t, random: random, began: time.Now(), woken: wait.NewSignal(), site: newSite(random), placed: map[string]placement{}}
	w.disk = &simDisk{memory: memory{store.State{}}, latency: w.upTo(4 * time.Millisecond)}
	for _, name := range slices.Concat(w.site.switches, w.site.hosts) {
		w.agents = append(w.agents, &simAgent{world: w, name: name})
	}
	t.Cleanup(func() {
		w.stopPlanner()
		time.Sleep(time.Minute) // for whatever still sleeps
		if t.Failed() {
			t.Log("what happened:\n" + strings.Join(w.history, "\n"))
		}
	})
	w.startPlanner()
	for _, a := range w.agents {
		a.connect()
	}
	return w
}

func (w *world) upTo(most time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(most)))
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (w *world) logf(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history = append(w.history, fmt.Sprintf("%8.3f ", time.Since(w.began).Seconds())+fmt.Sprintf(format, args...))
}

// Write takes the planner's log.
func (w *world) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(strings.TrimSpace(string(line)), "msg=")
	w.logf("    planner: %s", text)
	return len(line), nil
}

// fail may be called from any goroutine. The test ends at its next step.
func (w *world) fail(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure == nil {
		w.failure = err
	}
	w.woken.Raise()
}

func (w *world) check(err error) {
	w.t.Helper()
	w.mu.Lock()
	err = errors.Join(w.failure, err)
	w.mu.Unlock()
	if err != nil {
		w.t.Fatalf("at %.3f: %v", time.Since(w.began).Seconds(), err)
	}
}

func (w *world) after(d time.Duration, run func()) {
	at := time.Now().Add(d)
	place := slices.IndexFunc(w.timers, func(t timer) bool { return t.at.After(at) })
	if place < 0 {
		place = len(w.timers)
	}
	w.timers = slices.Insert(w.timers, place, timer{at, run})
}

// run lets time pass. After every event it checks what must always hold.
func (w *world) run(d time.Duration) {
	over := false
	w.after(d, func() { over = true })
	for !over {
		synctest.Wait()
		for _, a := range w.agents {
			a.receive()
		}
		w.finishCalls()
		w.check(w.checkReports())
		if due := w.timers[0]; !due.at.After(time.Now()) {
			w.timers = w.timers[1:]
			due.run()
			w.check(w.checkFrames())
			continue
		}
		select {
		case <-w.woken:
		case <-time.After(time.Until(w.timers[0].at)):
		}
	}
}

// within runs the world until a condition holds, and fails if that takes longer than a limit.
func (w *world) within(limit time.Duration, what string, holds func() error) {
	w.t.Helper()
	deadline := time.Now().Add(limit)
	for err := holds(); err != nil; err = holds() {
		if time.Now().After(deadline) {
			w.check(fmt.Errorf("%s took over %s: %w", what, limit, err))
		}
		w.run(70 * time.Millisecond)
	}
}

func (w *world) startPlanner() {
	db := &simStore{disk: w.disk}
	ctx, cancel := context.WithCancel(context.Background())
	s := newServer(db, slog.New(slog.NewTextHandler(w, nil)))
	w.disk.setFailing(false)
	testenv.Check(w.t, s.restore(ctx, w.disk.read()))
	go s.run(ctx)
	w.planner = &simPlanner{server: s, ctx: ctx, stop: func() {
		db.detach()
		cancel()
	}}
}

// stopPlanner is a crash: nothing more reaches the disk or an agent.
func (w *world) stopPlanner() {
	if w.planner == nil {
		return
	}
	w.planner.stop()
	w.planner = nil
	for _, a := range w.agents {
		a.disconnect()
	}
}

// simDisk outlasts planners. It is safe for concurrent use.
type simDisk struct {
	latency time.Duration

	mu      sync.Mutex
	memory  memory
	failing bool
}

func (d *simDisk) read() store.State {
	d.mu.Lock()
	defer d.mu.Unlock()
	state := store.State{}
	for section, values := range d.memory.state {
		state[section] = maps.Clone(values)
	}
	return state
}

func (d *simDisk) get(section store.Section, key string) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.memory.state[section][key]
}

func (d *simDisk) generation() uint64 {
	number, _ := strconv.ParseUint(string(d.get(store.Root, keyGeneration)), 10, 64) // 0 if there is none
	return number
}

func (d *simDisk) setFailing(failing bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failing = failing
}

var errDisk = errors.New("the disk has failed")

// simStore is one planner's hold on the disk.
type simStore struct {
	disk     *simDisk
	detached bool // guarded by the disk's mutex
}

func (s *simStore) detach() {
	s.disk.mu.Lock()
	defer s.disk.mu.Unlock()
	s.detached = true
}

func (s *simStore) Close() error { return nil }

// Commit takes time before and after the write, so a crash may come at either side of it.
func (s *simStore) Commit(change store.Change) error {
	time.Sleep(s.disk.latency / 2)
	defer time.Sleep(s.disk.latency / 2)
	s.disk.mu.Lock()
	defer s.disk.mu.Unlock()
	if s.detached || s.disk.failing {
		return errDisk
	}
	return s.disk.memory.Commit(change)
}

// call is a request to the API, which runs beside the world.
type call struct {
	what     string
	deadline time.Time
	result   chan error
	done     func(error)
}

// call fails the test if the request takes longer than a limit, or fails for another reason than a crash or the disk.
func (w *world) call(what string, limit time.Duration, request func(context.Context, *server) error, done func(error)) {
	w.logf("%s", what)
	p, c := w.planner, &call{what: what, deadline: time.Now().Add(limit), result: make(chan error, 1), done: done}
	w.calls = append(w.calls, c)
	w.after(limit+time.Millisecond, func() {})
	go func() {
		err := request(p.ctx, p.server)
		if err != nil && p.ctx.Err() == nil && !errors.Is(err, errDisk) {
			w.fail(fmt.Errorf("%s: %w", what, err))
		}
		c.result <- err
		w.woken.Raise()
	}()
}

func (w *world) finishCalls() {
	w.calls = slices.DeleteFunc(w.calls, func(c *call) bool {
		select {
		case err := <-c.result:
			w.logf("    %s returns %v", c.what, err)
			c.done(err)
			return true
		default:
		}
		if time.Now().After(c.deadline) {
			w.check(fmt.Errorf("%s has not returned in time", c.what))
		}
		return false
	})
}

// slowCompile makes a compile take time, which it otherwise does not on a fake clock: the verifier asks its context
// whether to go on, and the first answer is late.
type slowCompile struct {
	context.Context
	delay func()
}

func withSlowCompile(ctx context.Context, d time.Duration) context.Context {
	late := make(chan time.Duration, 1)
	late <- d
	close(late)
	return slowCompile{ctx, func() { time.Sleep(<-late) }}
}

func (c slowCompile) Err() error {
	c.delay()
	return c.Context.Err()
}
