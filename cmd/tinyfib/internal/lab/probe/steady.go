package probe

import (
	"context"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Steady is streams at a fixed rate.
type Steady struct {
	Streams
	stop    context.CancelFunc
	sending sync.WaitGroup
}

// StartSteady sends a datagram on each way at every interval, until [Steady.Close].
func StartSteady(ctx context.Context, ways []Way, interval time.Duration) (*Steady, error) {
	ctx, stop := context.WithCancel(ctx)
	s := &Steady{stop: stop}
	for _, way := range ways {
		stream, err := OpenStream(ctx, way)
		if err != nil {
			s.Close()
			return nil, err
		}
		s.Streams = append(s.Streams, stream)
	}
	s.sending.Go(func() {
		// Real guests do not wait for the processors of all the fabric's agents. The thread ends with the goroutine.
		runtime.LockOSThread()
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0) // without it, gaps only grow
		for ctx.Err() == nil {
			began := time.Now()
			for _, stream := range s.Streams {
				stream.Send()
			}
			_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(max(interval-time.Since(began), interval/2)))), nil) // an early end does no harm
		}
	})
	return s, nil
}

// Close ends the streams.
func (s *Steady) Close() {
	s.stop()
	s.sending.Wait()
	s.Streams.Close()
}
