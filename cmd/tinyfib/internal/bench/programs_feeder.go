package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

//go:generate ../../../../bpf/generate.sh feeder -type size -type sample

const (
	sampleSize  = int(feederSizeFRAME_SIZE)
	sampleCount = int(feederSizeFRAME_COUNT)
	// passes makes a run last a few milliseconds, so that some are not interrupted.
	passes = 2
)

// feeder runs programs of one hook over many different frames.
type feeder struct {
	feederObjects
	hook    datapath.Hook
	ifindex uint32
}

// fill draws the samples from some frames, which are to arrive on an interface.
func (f *feeder) fill(from [][]byte, ifindex int) error {
	keys, samples := make([]uint32, sampleCount), make([]feederSample, sampleCount)
	for i, n := range rand.New(rand.NewPCG(1, 1)).Perm(sampleCount) {
		frame := from[n%len(from)]
		if vid := frames.VID(frame); vid != 0 && f.hook != datapath.XDP {
			frame, samples[i].Vid = slices.Concat(frame[:12], frame[16:]), uint64(vid)
		}
		padded := slices.Concat(frame, make([]byte, sampleSize))
		for w := range samples[i].Words {
			samples[i].Words[w] = binary.NativeEndian.Uint64(padded[8*w:])
		}
		keys[i] = uint32(i)
	}
	f.ifindex = uint32(ifindex)
	_, err := f.Samples.BatchUpdate(keys, samples, nil)
	return err
}

func (f *feeder) parts() (feed, empty *ebpf.Program, jump *ebpf.Map) {
	if f.hook == datapath.XDP {
		return f.FeedXdp, f.EmptyXdp, f.MeasuredXdp
	}
	return f.FeedTc, f.EmptyTc, f.MeasuredTc
}

// alone returns the nanoseconds that BPF_PROG_RUN takes to run a program once. The library does not give
// the kernel's own timing for a run with a context, and around an XDP run the kernel waits for milliseconds.
func (f *feeder) alone(program *ebpf.Program) (float64, error) {
	frame, context := slices.Concat(frames.Plain(2, 2), make([]byte, sampleSize)), []uint32{9: f.ifindex} // struct __sk_buff
	if f.hook == datapath.XDP {
		context = []uint32{1: uint32(sampleSize), 3: f.ifindex, 5: 0} // struct xdp_md
	}
	run := struct {
		program, verdict, size, _ uint32
		frame                     *byte
		_                         uint64
		repeat, nanoseconds       uint32
		contextSize, _            uint32
		context                   *uint32
	}{program: uint32(program.FD()), size: uint32(sampleSize), frame: &frame[0], repeat: passes * uint32(sampleCount), contextSize: 4 * uint32(len(context)), context: &context[0]}
	for {
		_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&run)), unsafe.Sizeof(run))
		if errno == 0 {
			return float64(run.nanoseconds), nil
		}
		if errno != unix.EINTR {
			return 0, fmt.Errorf("BPF_PROG_RUN: %w", errno)
		}
	}
}

// fed returns the nanoseconds that the feeder and a program take together.
func (f *feeder) fed(program *ebpf.Program) (float64, error) {
	feed, _, jump := f.parts()
	if err := jump.Put(uint32(0), program); err != nil {
		return 0, err
	}
	return f.alone(feed)
}

// costs returns what BPF_PROG_RUN would report for each program if it could vary the frame by itself:
// the time with the feeder, less what the feeder adds to an empty program. The last figure is the empty
// program's. The programs take turns, and each figure is the mean of the middle half of the rounds.
func (f *feeder) costs(rounds int, programs ...*ebpf.Program) ([]float64, error) {
	_, empty, _ := f.parts()
	times := make([][]float64, len(programs)+1)
	for range rounds {
		floor, err1 := f.alone(empty)
		feeding, err2 := f.fed(empty)
		err := errors.Join(err1, err2)
		for i, program := range programs {
			elapsed, failure := f.fed(program)
			times[i], err = append(times[i], elapsed-feeding+floor), errors.Join(err, failure)
		}
		times[len(programs)] = append(times[len(programs)], floor)
		if err != nil {
			return nil, err
		}
	}
	costs := make([]float64, len(times))
	for i, all := range times {
		middle := slices.Sorted(slices.Values(all))[rounds/4 : rounds-rounds/4]
		for _, elapsed := range middle {
			costs[i] += elapsed / float64(len(middle))
		}
	}
	return costs, nil
}
