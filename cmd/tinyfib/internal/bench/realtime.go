package bench

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// setRealTime puts all of this process ahead of the lab's daemons, or back beside them. Guests and faults do not wait
// for the processors of a fabric's agents. One thread would not do, as it waits for the runtime's others. Without
// the right to do this, gaps only grow.
func setRealTime(on bool) {
	attr := &unix.SchedAttr{Policy: unix.SCHED_NORMAL}
	if on {
		attr = &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}
	}
	// A thread that is started meanwhile takes after its parent.
	for done, more := map[int]bool{}, true; more; {
		threads, _ := os.ReadDir("/proc/self/task")
		more = false
		for _, thread := range threads {
			if id, _ := strconv.Atoi(thread.Name()); !done[id] {
				done[id], more = true, true
				_ = unix.SchedSetAttr(id, attr, 0)
			}
		}
	}
}
