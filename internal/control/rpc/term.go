package rpc

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// LeaderPath answers a GET with 200 on the planner that leads, and with 503 on the others.
	LeaderPath = "/leader"
	// StandbyHeader marks the refusal of a planner that does not lead. It has not acted on the request.
	StandbyHeader = "Tinyfib-Standby"
	// TermHeader holds a leader's [Term]. A planner with a state file has none.
	TermHeader = "Tinyfib-Term"
)

// termMemory is for how long a lower term is refused. A deposed leader stops within its lease, which is shorter;
// so one that goes on for longer leads on an etcd that was set back to a snapshot.
const termMemory = 90 * time.Second

// Term is one planner's time as the leader. Numbers grow, but only within one store.
type Term struct {
	Store  string
	Number int64
}

func (t Term) String() string { return fmt.Sprintf("%s/%d", t.Store, t.Number) }

// terms remembers the highest term.
type terms struct {
	mu            sync.Mutex
	highest       Term
	refusingSince time.Time
}

// admit reports an answer from a planner that has been deposed.
func (t *terms) admit(from Address, header http.Header) error {
	store, number, found := strings.Cut(header.Get(TermHeader), "/")
	if !found {
		return nil
	}
	term := Term{Store: store}
	var err error
	term.Number, err = strconv.ParseInt(number, 10, 64)
	if err != nil {
		return fmt.Errorf("%s names no valid term: %w", from, err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if term.Store == t.highest.Store && term.Number < t.highest.Number {
		if t.refusingSince.IsZero() {
			t.refusingSince = time.Now()
		}
		if time.Since(t.refusingSince) < termMemory {
			return fmt.Errorf("%s was deposed: it has term %d, and another planner has had %d", from, term.Number, t.highest.Number)
		}
	}
	t.highest, t.refusingSince = term, time.Time{}
	return nil
}
