package agent

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	queryInterval = time.Minute
	// answerTime covers the second that a query allows.
	answerTime = 1500 * time.Millisecond
	// membershipTime outlasts two lost answers.
	membershipTime = 3*queryInterval + answerTime
	// maxGroups bounds the groups of one endpoint.
	maxGroups = 256
	// querier is the source of the queries: a locally administered MAC that is neither a label nor a tag.
	querier fabric.MAC = 0xc2_00_00_00_00_01
)

// snooper is the IGMP and MLD querier of a node's endpoints, and knows which groups they have joined.
// Each endpoint has a port to itself, so one that leaves is believed at once.
type snooper struct {
	// changed is signalled when the memberships have.
	changed chan struct{}
	// due fires when it is time for the next tick. Only the caller of tick uses it.
	due <-chan time.Time

	mu sync.Mutex
	// expiry is by the endpoint's label, and then by group.
	expiry map[fabric.MAC]map[netip.Addr]time.Time
	// queried is when each endpoint was last asked, by label and interface.
	queried map[[2]uint64]time.Time
	// learnt is when the first query's answers are all in; zero until that is sent.
	learnt time.Time
}

func newSnooper() *snooper {
	return &snooper{changed: make(chan struct{}, 1), expiry: map[fabric.MAC]map[netip.Addr]time.Time{}, queried: map[[2]uint64]time.Time{}}
}

func (s *snooper) hear(source fabric.MAC, records []frames.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.expiry[source] == nil {
		s.expiry[source] = map[netip.Addr]time.Time{}
	}
	groups := s.expiry[source]
	for _, record := range records {
		_, was := groups[record.Group]
		switch {
		case record.Interest == frames.Leaves:
			delete(groups, record.Group)
		case record.Interest == frames.Narrows && was:
			// It stays a member only if it says so when it is asked, which the next tick does.
			groups[record.Group] = time.Now().Add(retryInterval + answerTime)
			maps.DeleteFunc(s.queried, func(key [2]uint64, _ time.Time) bool { return key[0] == uint64(source) })
		case record.Interest == frames.Joins && (was || len(groups) < maxGroups):
			groups[record.Group] = time.Now().Add(membershipTime)
		}
		if _, is := groups[record.Group]; is != was {
			signal(s.changed)
		}
	}
}

// tick asks the endpoints whose turn it is, and forgets what has expired or is of a port that is down.
// It does nothing unless the pipeline routes groups.
func (s *snooper) tick(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, queried, present := time.Now(), map[[2]uint64]time.Time{}, map[fabric.MAC]bool{}
	var queries []outgoing
	if slices.ContainsFunc(pipeline.Rules, func(rule flow.Rule) bool { return rule.Table == flow.TableGroup }) {
		s.learnt, s.due = cmp.Or(s.learnt, now.Add(answerTime)), time.After(retryInterval)
		for port, own := range senders(pipeline) {
			if !devices[port].up {
				continue
			}
			key := [2]uint64{uint64(own.label), uint64(devices[port].Index)}
			if present[own.label], queried[key] = true, s.queried[key]; now.Sub(queried[key]) >= queryInterval {
				queried[key] = now
				for _, query := range frames.Queries(querier) {
					queries = append(queries, outgoing{devices[port].Index, query})
				}
			}
		}
	}
	s.queried = queried
	for source, groups := range s.expiry {
		if maps.DeleteFunc(groups, func(_ netip.Addr, expiry time.Time) bool { return now.After(expiry) }); !present[source] {
			delete(s.expiry, source)
		}
	}
	return sendFrames(queries)
}

func (s *snooper) memberships() *api.Memberships {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := &api.Memberships{}
	for _, source := range slices.Sorted(maps.Keys(s.expiry)) {
		for _, group := range slices.SortedFunc(maps.Keys(s.expiry[source]), netip.Addr.Compare) {
			all.Joined = append(all.Joined, gate{source, group}.message())
		}
	}
	all.Complete = !s.learnt.IsZero() && time.Now().After(s.learnt)
	return all
}
