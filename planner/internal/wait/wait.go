// Package wait has the ways in which the planner's goroutines wait for each other. All are made of channels and
// timers, so that a test's fake clock can run on while they wait.
package wait

import (
	"context"
	"sync"
	"time"
)

// Mutex is a lock that may be held across a write to the store. Those who wait for it get it in turn.
type Mutex chan struct{}

// NewMutex returns one that is not held.
func NewMutex() Mutex { return make(Mutex, 1) }

// Lock takes the mutex.
func (m Mutex) Lock() { m <- struct{}{} }

// Acquire takes the mutex, unless ctx ends first.
func (m Mutex) Acquire(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unlock gives the mutex up.
func (m Mutex) Unlock() { <-m }

// Signal tells one goroutine that there is work. Signals that it has not received yet count as one.
type Signal chan struct{}

// NewSignal returns one that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise does not block.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait returns once the signal is raised, or after a timeout. It reports whether ctx still lasts.
func (s Signal) Wait(ctx context.Context, timeout time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-s:
	case <-time.After(timeout):
	}
	return ctx.Err() == nil
}

// Broadcast wakes all who wait for something to change. The zero value is ready.
type Broadcast struct {
	mu      sync.Mutex // guards waiting
	waiting chan struct{}
}

// Next returns a channel that the next Notify closes. Call it before looking at what may change.
func (b *Broadcast) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting == nil {
		b.waiting = make(chan struct{})
	}
	return b.waiting
}

// Notify says that something has changed.
func (b *Broadcast) Notify() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting != nil {
		close(b.waiting)
		b.waiting = nil
	}
}

// Until returns once a condition holds. It looks again after each Notify.
func (b *Broadcast) Until(ctx context.Context, holds func() bool) error {
	for {
		changed := b.Next()
		if holds() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Sleep returns early, with an error, if ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

const shortestBackoff, longestBackoff = 10 * time.Millisecond, time.Second

// Backoff spaces the attempts at a job that keeps failing. The zero value allows one at once.
type Backoff struct {
	delay time.Duration
	next  time.Time
}

// Remaining returns the time until the next attempt is allowed, or 0.
func (b *Backoff) Remaining() time.Duration { return max(0, time.Until(b.next)) }

// Fail notes an attempt that has failed.
func (b *Backoff) Fail() {
	b.delay = min(max(2*b.delay, shortestBackoff), longestBackoff)
	b.next = time.Now().Add(b.delay)
}

// Reset notes one that has succeeded.
func (b *Backoff) Reset() { *b = Backoff{} }
