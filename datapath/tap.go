package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// captures are the maps of bpf/drop.h. All of a process's programs share them, so a change of program
// interrupts no tap. They are not pinned: nothing in them should outlast the process.
type captures struct {
	ring       *ebpf.Map
	allowances *region
}

func newCaptures(object *ebpf.CollectionSpec) (c captures, err error) {
	c.allowances, err = newRegion(fastpathVarAllowances, 8*int(fastpathCounterCOUNTER_COUNT))
	if err != nil {
		return c, err
	}
	c.ring, err = ebpf.NewMap(object.Maps[fastpathMapCaptures])
	if err != nil {
		c.allowances.close()
		return c, fmt.Errorf("make the fast path's ring buffer, which needs Linux 5.18 or later: %w", err)
	}
	return c, nil
}

func (c captures) close() error {
	c.allowances.close()
	return c.ring.Close()
}

// Tap gets copies of the frames that the fast path drops. It may be used beside its [FastPath], by one
// goroutine, and must be closed first.
type Tap struct {
	fast   *FastPath
	reader *ringbuf.Reader
}

// Tap opens one, which copies nothing before [Tap.Allow]. There can be only one at a time.
func (f *FastPath) Tap() (*Tap, error) {
	reader, err := ringbuf.NewReader(f.captures.ring)
	if err != nil {
		return nil, fmt.Errorf("read the fast path's drops: %w", err)
	}
	t := &Tap{f, reader}
	if _, _, err := t.Take(); err != nil { // what an earlier tap has left
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

// Allow has the next so many drops of each of some reasons copied, and no others.
func (t *Tap) Allow(reasons inspect.Reasons, each int) {
	allowances := view[uint64](t.fast.captures.allowances.memory)
	for why := range flow.LastReason() + 1 {
		var frames uint64
		if reasons.Has(why) {
			frames = uint64(each)
		}
		atomic.StoreUint64(&allowances[reasonCounter(why)], frames)
	}
}

// Take returns the drops that were copied since the last call, with interface indexes for ports. The
// counts are of all drops there ever were.
func (t *Tap) Take() (drops []inspect.Drop, dropped map[flow.Reason]uint64, err error) {
	var uptime unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &uptime); err != nil {
		return nil, nil, err
	}
	boot := time.Now().Add(-time.Duration(uptime.Nano()))
	t.reader.SetDeadline(boot) // it is past, so the reader takes what is there and does not wait
	for {
		record, err := t.reader.Read()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			counters, err := readCounters(t.fast.counters)
			return drops, counters.Dropped, err
		}
		if err != nil {
			return nil, nil, fmt.Errorf("read the fast path's drops: %w", err)
		}
		drops = append(drops, readAt[fastpathCapture](record.RawSample, 0).drop(boot))
	}
}

func (c fastpathCapture) drop(boot time.Time) inspect.Drop {
	frame, length := c.Frame[:min(int(c.Length), len(c.Frame))], int(c.Length)
	// TC keeps the tag beside the frame.
	if macs := 12; c.TagType != 0 && len(frame) >= macs {
		frame, length = slices.Concat(frame[:macs], binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, c.TagType), c.Tci), frame[macs:]), length+4
	}
	return inspect.Drop{
		Time: boot.Add(time.Duration(c.Nanoseconds)), Port: int(c.Ifindex), Reason: counterReason(uint32(c.Reason)), Counter: c.RuleCounter,
		Frame: frame[:min(len(frame), inspect.SnapLength)], Length: length,
	}
}

// Close ends the copying.
func (t *Tap) Close() error {
	t.Allow(0, 0)
	return t.reader.Close()
}
