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
	// replyTime covers the second that a query allows.
	replyTime = 1500 * time.Millisecond
	// membershipTime outlasts two lost replies.
	membershipTime = 3*queryInterval + replyTime
	// maxGroups bounds the groups of one endpoint.
	maxGroups = 256
	// querier is the source of the queries: a locally administered MAC that is neither a label nor a flood source id.
	querier fabric.MAC = 0xc2_00_00_00_00_01
)

// member is an endpoint on an interface.
type member struct {
	source  fabric.MAC
	ifindex int
}

// snooper is the IGMP and MLD querier of a node's endpoints, and knows which groups they have joined.
// Each endpoint has a port to itself, so one that leaves is believed at once.
type snooper struct {
	// changed is signalled when the memberships have.
	changed chan struct{}
	// due fires when it is time for the next tick. Only the caller of tick uses it.
	due <-chan time.Time

	// mu guards the fields below.
	mu sync.Mutex
	// expiry is by the endpoint's label, and then by group.
	expiry map[fabric.MAC]map[netip.Addr]time.Time
	// queried is when each endpoint was last asked.
	queried map[member]time.Time
	// learnt is when the first query's replies are all in; zero until that is sent.
	learnt time.Time
}

func newSnooper() *snooper {
	return &snooper{changed: make(chan struct{}, 1), expiry: map[fabric.MAC]map[netip.Addr]time.Time{}, queried: map[member]time.Time{}}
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
			groups[record.Group] = time.Now().Add(retryInterval + replyTime)
			maps.DeleteFunc(s.queried, func(key member, _ time.Time) bool { return key.source == source })
		case record.Interest == frames.Joins && (was || len(groups) < maxGroups):
			groups[record.Group] = time.Now().Add(membershipTime)
		}
		if _, is := groups[record.Group]; is != was {
			signal(s.changed)
		}
	}
}

// tick asks the endpoints that are due, and forgets what has expired or is of a port that is down.
// It does nothing unless the pipeline routes groups.
func (s *snooper) tick(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, queried, present := time.Now(), map[member]time.Time{}, map[fabric.MAC]bool{}
	var queries []outgoing
	if slices.ContainsFunc(pipeline.Endpoints, func(e flow.Endpoint) bool { return e.Snooped }) {
		s.learnt = cmp.Or(s.learnt, now.Add(replyTime))
		s.due = time.After(retryInterval)
	}
	for _, endpoint := range pipeline.Endpoints {
		d := devices[endpoint.Port]
		if !endpoint.Snooped || !d.up {
			continue
		}
		key := member{source: endpoint.Source, ifindex: d.Index}
		present[endpoint.Source] = true
		queried[key] = s.queried[key]
		if now.Sub(queried[key]) >= queryInterval {
			queried[key] = now
			for _, query := range frames.Queries(querier) {
				queries = append(queries, outgoing{ifindex: d.Index, frame: query})
			}
		}
	}
	s.queried = queried
	for source, groups := range s.expiry {
		maps.DeleteFunc(groups, func(_ netip.Addr, expiry time.Time) bool { return now.After(expiry) })
		if !present[source] {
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
			all.Joined = append(all.Joined, flowMessage(flow.Key{Label: source, Group: group}))
		}
	}
	all.Complete = !s.learnt.IsZero() && time.Now().After(s.learnt)
	return all
}
