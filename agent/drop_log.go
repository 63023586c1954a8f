package agent

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// dropLog counts the frames that the agent itself gives up, and copies them while someone is watching.
type dropLog struct {
	// mu guards the fields below.
	mu     sync.Mutex
	counts map[flow.Reason]uint64
	// copies is nil unless someone is watching.
	copies map[flow.Reason][]inspect.Drop
}

func newDropLog() *dropLog { return &dropLog{counts: map[flow.Reason]uint64{}} }

// add takes frames with the source that the node gave them as it handed them over.
func (l *dropLog) add(why flow.Reason, lost ...[]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, frame := range lost {
		l.counts[why]++
		if l.copies != nil && len(l.copies[why]) < 2*largestBatch {
			l.copies[why] = append(l.copies[why], inspect.Drop{
				Time: time.Now(), Port: int(frames.Src(frame)), Reason: why, Frame: slices.Clone(frame[:min(len(frame), inspect.SnapLength)]), Length: len(frame),
			})
		}
	}
}

func (l *dropLog) counted() map[flow.Reason]uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.counts)
}

func (l *dropLog) watch(on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.copies = nil
	if on {
		l.copies = map[flow.Reason][]inspect.Drop{}
	}
}

func (l *dropLog) take() ([]inspect.Drop, map[flow.Reason]uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer clear(l.copies)
	return slices.Concat(slices.Collect(maps.Values(l.copies))...), maps.Clone(l.counts), nil
}
