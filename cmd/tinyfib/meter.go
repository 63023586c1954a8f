package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

// meter shows on a terminal what a long job is doing. A short job shows nothing.
type meter struct {
	// mu guards step and done.
	mu   sync.Mutex
	step string
	done float64

	stopping, stopped chan struct{}
}

func startMeter() *meter {
	m := &meter{step: "planning", stopping: make(chan struct{}), stopped: make(chan struct{})}
	go func() {
		defer close(m.stopped)
		if term.IsTerminal(int(os.Stderr.Fd())) {
			m.draw()
		}
	}()
	return m
}

func (m *meter) draw() {
	const clearLine = "\r\x1b[K"
	began, ticks := time.Now(), time.NewTicker(250*time.Millisecond)
	defer ticks.Stop()
	for drawn := false; ; drawn = true {
		select {
		case <-m.stopping:
			if drawn {
				fmt.Fprint(os.Stderr, clearLine)
			}
			return
		case <-ticks.C:
			m.mu.Lock()
			fmt.Fprintf(os.Stderr, "%s%s: %.0f%% (%.0f s)", clearLine, m.step, 100*m.done, time.Since(began).Seconds())
			m.mu.Unlock()
		}
	}
}

func (m *meter) show(step string, done float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.step, m.done = step, done
}

func (m *meter) stop() {
	close(m.stopping)
	<-m.stopped
}
