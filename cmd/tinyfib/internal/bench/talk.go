package bench

import (
	"cmp"
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
)

// replyTimeout is longer than an agent holds a frame.
const replyTimeout = 15 * time.Second

// talk is a growing number of streams between a lab's endpoints.
type talk struct {
	stop func()

	mu      sync.Mutex
	streams probe.Streams
}

// startTalk sends two datagrams at every interval: one on each stream in turn, and one on the newest.
func startTalk(ctx context.Context, interval time.Duration) *talk {
	ctx, cancel := context.WithCancel(ctx)
	var sending sync.WaitGroup
	t := &talk{stop: func() {
		cancel()
		sending.Wait()
	}}
	sending.Go(func() {
		for turn, ticks := 0, time.Tick(interval); ctx.Err() == nil; turn++ {
			<-ticks
			if streams := t.begun(); len(streams) > 0 {
				streams[turn%len(streams)].Send()
				streams[len(streams)-1].Send()
			}
		}
	})
	return t
}

func (t *talk) begun() probe.Streams {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.streams
}

func (t *talk) close() {
	t.stop()
	t.begun().Close()
}

// openPair returns a stream from a to b, and one back. They use the other family only if an endpoint lacks this one.
func openPair(ctx context.Context, a, b lab.Endpoint, ipv6 bool) (pair probe.Streams, err error) {
	for _, ends := range [][2]lab.Endpoint{{a, b}, {b, a}} {
		from, to := ends[0], ends[1]
		text := cmp.Or(to.IPv4, to.IPv6)
		if ipv6 {
			text = cmp.Or(to.IPv6, to.IPv4)
		}
		addr, _ := netip.ParseAddr(text) // without one, opening fails
		stream, err := probe.OpenStream(ctx, probe.Way{From: from.Netns, To: to.Netns, Addr: addr})
		if err != nil {
			pair.Close()
			return nil, err
		}
		pair = append(pair, stream)
	}
	return pair, nil
}

// begin takes over a pair, and starts the stream back once the first datagram is there. It returns how long it took
// until that one's was, too.
func (t *talk) begin(ctx context.Context, pair probe.Streams) (took time.Duration, answered bool) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	began := time.Now()
	for _, stream := range pair {
		t.mu.Lock()
		t.streams = append(t.streams, stream)
		t.mu.Unlock()
		stream.Send()
		select {
		case <-stream.First():
		case <-ctx.Done():
		}
	}
	return time.Since(began), ctx.Err() == nil
}

// finish stops sending, and counts once all has arrived or nothing more does.
func (t *talk) finish(ctx context.Context) (tally probe.Tally, err error) {
	t.stop()
	streams := t.begun()
	for tries := 0; err == nil && (tries == 0 || tally.Lost > 0 && tries < 20); tries++ {
		err = sleep(ctx, 250*time.Millisecond)
		tally = streams.Tally(make([]int, len(streams)), streams.Mark())
	}
	return tally, err
}
