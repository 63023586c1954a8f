package agent

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/flow"
)

const (
	// plannerGrace is how long a new agent waits for its planner before it turns to its last state.
	plannerGrace = time.Second
	// saveDelay keeps writing out of the way of new flows, which come in bursts.
	saveDelay = 500 * time.Millisecond
	// The writer rests this many times as long as it has worked.
	writerRest = 10
)

// memory keeps the last pipeline on disk. The zero value keeps nothing.
type memory struct {
	files *stateFiles
	log   *slog.Logger
	// last is what an earlier process left, until it is installed or the planner has spoken.
	last   *savedState
	warned bool
	// recall fires when it is time to look at last, and due when it is time to save.
	recall, due <-chan time.Time

	// stamp is in the lock file, and stands for stamped.
	stamp   string
	stamped *flow.Pipeline
	// unsaved lacks its cookies. newest is it, or the last one that went to the writer.
	unsaved *savedState
	newest  savedState
	changes uint64

	queue         chan *savedState
	hurry, writer chan struct{}
}

func openMemory(config Config) (*memory, error) {
	if config.StateDir == "" {
		return &memory{}, nil
	}
	files, err := openState(config.StateDir, config.Bridge.Name)
	if err != nil {
		return nil, err
	}
	m := &memory{files: files, log: config.Log}
	switch last, err := files.read(); {
	case errors.Is(err, errLaterState):
		m.log.Warn("keeping no state, and leaving the file as it is; remove it to keep one again", "error", err)
		return m, nil
	case err != nil:
		m.log.Warn("starting without the last state", "error", err)
	case last != nil && last.Node != config.Node:
		m.log.Warn("starting without the last state, which is another node's", "file", files.path, "of", last.Node)
	case last != nil:
		m.last, m.recall = last, time.After(plannerGrace)
	}
	m.queue, m.hurry, m.writer = make(chan *savedState, 1), make(chan struct{}), make(chan struct{})
	go m.write()
	return m, nil
}

func (m *memory) write() {
	defer close(m.writer)
	logged := ""
	for state := range m.queue {
		began := time.Now()
		if err := m.files.write(state); err == nil {
			logged = ""
		} else if err.Error() != logged {
			logged = err.Error()
			m.log.Warn("cannot save the state; after a reboot the node may need its planner", "error", err)
		}
		select {
		case <-m.hurry:
		case <-time.After(min(writerRest*time.Since(began), checkInterval)):
		}
	}
}

// close returns once all is saved.
func (m *memory) close(n *node) {
	if m.queue != nil {
		m.save(n)
		close(m.queue)
		close(m.hurry)
		<-m.writer
	}
	if m.files != nil {
		m.files.close()
	}
}

// begin is called before anything of a pipeline is installed.
func (m *memory) begin(pipeline *flow.Pipeline) {
	if m.files == nil || pipeline == m.stamped {
		return
	}
	var err error
	if m.stamp, err = m.files.restamp(); err != nil {
		// Without a stamp, the state could pass for current.
		m.log.Warn("cannot mark the state as old, and so removing it", "error", errors.Join(err, os.Remove(m.files.path)))
	}
	m.stamped, m.last, m.recall = pipeline, nil, nil
}

// done is called once all of that pipeline is.
func (m *memory) done(n *node, generation uint64) {
	if m.queue == nil || m.newest.Stamp == m.stamp && m.newest.Generation == generation && m.changes == n.changes {
		return
	}
	if generation != m.newest.Generation {
		m.due = time.After(0)
	} else if m.due == nil {
		m.due = time.After(saveDelay)
	}
	m.newest, m.changes = savedState{Version: stateVersion, Node: n.Node, Generation: generation, Stamp: m.stamp, pipeline: m.stamped}, n.changes
	m.unsaved = new(m.newest)
}

func (m *memory) save(n *node) {
	if m.unsaved != nil {
		m.unsaved.Cookies = n.flows.Cookies()
		replace(m.queue, m.unsaved)
	}
	m.unsaved, m.due = nil, nil
}

// restore returns the last state, unless newer rules may be running. Those can go, so it then looks again later.
func (m *memory) restore(ctx context.Context, n *node) *savedState {
	m.recall = time.After(retryInterval)
	running, err := n.runningCookies(ctx)
	if err != nil {
		return nil
	}
	slices.Sort(m.last.Cookies)
	strange := slices.ContainsFunc(running, func(cookie uint64) bool {
		_, saved := slices.BinarySearch(m.last.Cookies, cookie)
		return !saved
	})
	if strange || !m.files.hasStamp(m.last.Stamp) && (len(running) > 0 || datapath.Attached(n.PinDir)) {
		if !m.warned {
			m.warned = true
			m.log.Warn("the rules that run are newer than the last state, and stay until the planner speaks")
		}
		return nil
	}
	last := m.last
	if m.files.hasStamp(last.Stamp) {
		m.stamp, m.stamped = last.Stamp, last.pipeline
	}
	m.last, m.recall = nil, nil
	return last
}
