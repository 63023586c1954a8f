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

// checkpointer keeps the last pipeline on disk. The zero value keeps nothing.
type checkpointer struct {
	files *stateFiles
	log   *slog.Logger
	// last is what an earlier process left, until it is installed or the planner has spoken.
	last   *savedState
	warned bool
	// restoreDue fires when it is time to look at last, and saveDue when it is time to save.
	restoreDue, saveDue <-chan time.Time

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

func openCheckpointer(config Config) (*checkpointer, error) {
	if config.StateDir == "" {
		return &checkpointer{}, nil
	}
	files, err := openState(config.StateDir, config.Bridge.Name)
	if err != nil {
		return nil, err
	}
	c := &checkpointer{files: files, log: config.Log}
	switch last, err := files.read(); {
	case errors.Is(err, errLaterState):
		c.log.Warn("keeping no state, and leaving the file as it is; remove it to keep one again", "error", err)
		return c, nil
	case err != nil:
		c.log.Warn("starting without the last state, which is damaged; see that the planner is reachable, as its rules will replace it", "error", err)
	case last != nil && last.Node != config.Node:
		c.log.Warn("starting without the last state, which is another node's", "file", files.path, "of", last.Node)
	case last != nil:
		c.last, c.restoreDue = last, time.After(plannerGrace)
	}
	c.queue, c.hurry, c.writer = make(chan *savedState, 1), make(chan struct{}), make(chan struct{})
	go c.write()
	return c, nil
}

func (c *checkpointer) write() {
	defer close(c.writer)
	logged := ""
	for state := range c.queue {
		began := time.Now()
		if err := c.files.write(state); err == nil {
			logged = ""
		} else if err.Error() != logged {
			logged = err.Error()
			c.log.Warn("cannot save the state; after a reboot the node may need its planner", "error", err)
		}
		select {
		case <-c.hurry:
		case <-time.After(min(writerRest*time.Since(began), checkInterval)):
		}
	}
}

// close returns once all is saved.
func (c *checkpointer) close(n *node) {
	if c.queue != nil {
		c.save(n)
		close(c.queue)
		close(c.hurry)
		<-c.writer
	}
	if c.files != nil {
		c.files.close()
	}
}

// lastLearnt returns what an earlier process had added to its pipeline.
func (c *checkpointer) lastLearnt() learnt {
	if c.last == nil {
		return learnt{}
	}
	return c.last.Learnt
}

// begin is called before anything of a pipeline is installed.
func (c *checkpointer) begin(pipeline *flow.Pipeline) {
	if c.files == nil || pipeline == c.stamped {
		return
	}
	var err error
	c.stamp, err = c.files.restamp()
	if err != nil {
		// Without a stamp, the state could pass for current.
		c.log.Warn("cannot mark the state as old, and so removing it", "error", errors.Join(err, os.Remove(c.files.path)))
	}
	c.stamped, c.last, c.restoreDue = pipeline, nil, nil
}

// done is called once all of that pipeline is.
func (c *checkpointer) done(n *node, generation uint64, added learnt) {
	if c.queue == nil || c.newest.Stamp == c.stamp && c.newest.Generation == generation && c.changes == n.changes {
		return
	}
	if generation != c.newest.Generation {
		c.saveDue = time.After(0)
	} else if c.saveDue == nil {
		c.saveDue = time.After(saveDelay)
	}
	c.newest, c.changes = savedState{Version: stateVersion, Node: n.Node, Generation: generation, Stamp: c.stamp, Learnt: added, pipeline: c.stamped}, n.changes
	c.unsaved = new(c.newest)
}

func (c *checkpointer) save(n *node) {
	if c.unsaved != nil {
		c.unsaved.Cookies = n.flows.Cookies()
		replace(c.queue, c.unsaved)
	}
	c.unsaved, c.saveDue = nil, nil
}

// restore returns the last state, unless newer rules may be running. Those can go, so it then looks again later.
func (c *checkpointer) restore(ctx context.Context, n *node) *savedState {
	c.restoreDue = time.After(retryInterval)
	running, err := n.runningCookies(ctx)
	if err != nil {
		return nil
	}
	slices.Sort(c.last.Cookies)
	unknown := slices.ContainsFunc(running, func(cookie uint64) bool {
		_, saved := slices.BinarySearch(c.last.Cookies, cookie)
		return !saved
	})
	if unknown || !c.files.hasStamp(c.last.Stamp) && (len(running) > 0 || datapath.Attached(n.PinDir)) {
		if !c.warned {
			c.warned = true
			c.log.Warn("the rules that run are newer than the last state, and stay until the planner speaks")
		}
		return nil
	}
	last := c.last
	if c.files.hasStamp(last.Stamp) {
		c.stamp, c.stamped = last.Stamp, last.pipeline
	}
	c.last, c.restoreDue = nil, nil
	return last
}
