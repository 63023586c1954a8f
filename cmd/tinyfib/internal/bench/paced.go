package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/model/classbench"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	// The most frames on their way: what a veth's ring or a packet socket holds, and half of an AF_XDP socket's ring.
	kernelWindow, afxdpWindow = 256, 1024
	// lostAfter is how long a full window may stand still before its frames count as lost.
	lostAfter = 20 * time.Millisecond
	// firstFrameWait allows for a switch that has just been resumed on a busy machine.
	firstFrameWait = 5 * time.Second
)

// cable is a tap on each guest of a contender.
type cable struct{ out, in tap }

func (c *contender) openCable() (cable, error) {
	r := c.route()
	out, err := openTap(r.from, noFrames)
	if err != nil {
		return cable{}, err
	}
	in, err := openTap(r.to, allFrames)
	if err != nil {
		return cable{}, errors.Join(err, out.Close())
	}
	// A bridge floods until it has heard from the receiver.
	both := cable{out, in}
	if _, err := in.send(messagesOf([][]byte{frames.Plain(c.fabric.Endpoints[1].MAC, c.fabric.Endpoints[0].MAC)})); err != nil {
		return cable{}, errors.Join(err, both.Close())
	}
	return both, nil
}

func (c cable) Close() error { return errors.Join(c.out.Close(), c.in.Close()) }

func (c *contender) frames(flows []classbench.Header) [][]byte {
	list := make([][]byte, len(flows))
	for i, flow := range flows {
		list[i] = flow.Frame(c.fabric.Endpoints[0].MAC, c.fabric.Endpoints[1].MAC)
	}
	return list
}

// frameRate is the frames that arrived.
type frameRate struct{ perSecond, perCPUSecond float64 }

// pace sends the flows' frames in rotation, as fast as they arrive. A forwarder in the kernel holds its sender
// back by itself. One in user space does not, and would be charged for the CPU time of every frame that it drops.
func (c *contender) pace(ctx context.Context, flows []classbench.Header, duration time.Duration) (frameRate, error) {
	taps, err := c.openCable()
	if err != nil {
		return frameRate{}, err
	}
	defer taps.Close()
	list := c.frames(flows)
	for len(list) < batchSize {
		list = append(list, list...)
	}
	p := pacer{cable: taps, messages: messagesOf(list), window: kernelWindow}
	if c.afxdp != "" {
		p.window = afxdpWindow
	}
	if _, err := p.run(ctx, duration/4); err != nil { // to warm the caches
		return frameRate{}, err
	}
	before, err1 := busyTime()
	began := time.Now()
	arrived, err2 := p.run(ctx, duration)
	elapsed := time.Since(began)
	after, err3 := busyTime()
	return frameRate{float64(arrived) / elapsed.Seconds(), float64(arrived) / max(after-before, clockTick).Seconds()}, errors.Join(err1, err2, err3)
}

// pacer keeps a window of frames on their way.
type pacer struct {
	cable
	messages               []message
	window, next, inFlight int
}

// run returns how many frames arrived. It goes on past the duration until one has.
func (p *pacer) run(ctx context.Context, duration time.Duration) (total int, err error) {
	began := time.Now()
	for moved := began; ctx.Err() == nil; {
		arrived, err := p.in.arrived()
		if err != nil {
			return 0, err
		}
		now := time.Now()
		total += arrived
		p.inFlight = max(0, p.inFlight-arrived)
		if arrived > 0 {
			moved = now
		}
		switch {
		case total > 0 && now.Sub(began) >= duration:
			return total, nil
		case now.Sub(began) > duration+firstFrameWait:
			return 0, errors.New("nothing arrived")
		case p.inFlight+batchSize <= p.window:
			sent, err := p.out.send(p.messages[p.next:min(p.next+batchSize, len(p.messages))])
			if err != nil {
				return 0, err
			}
			p.next, p.inFlight = (p.next+sent)%len(p.messages), p.inFlight+sent
		case now.Sub(moved) > lostAfter:
			p.inFlight, moved = 0, now
		default:
			// The runtime's timers may take a millisecond, in which the window would run empty.
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 50_000}, nil) // waking early does no harm
		}
	}
	return 0, ctx.Err()
}

// clockTick is the unit of /proc/stat.
const clockTick = 10 * time.Millisecond

// busyTime returns the time that all CPUs have worked. Forwarding runs in interrupts, so no process's own time would do.
func busyTime() (time.Duration, error) {
	text, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	var user, nice, system, idle, waiting, hardIRQ, softIRQ time.Duration
	if _, err := fmt.Sscanf(string(text), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &hardIRQ, &softIRQ); err != nil {
		return 0, fmt.Errorf("read /proc/stat: %w", err)
	}
	return (user + nice + system + hardIRQ + softIRQ) * clockTick, nil
}
