package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

var datapaths = []string{"ebpf", "xdp", "ovs"}

// usually returns the kinds of lab at some indexes, or all under `make test ALL=1`. Each kind costs a lab, and where
// processes start slowly the whole matrix takes too long for every commit. Between them, the tests' choices cover all.
func usually[T any](all []T, indexes ...int) (some []T) {
	if os.Getenv("TINYFIB_TEST_ALL") != "" {
		return all
	}
	for _, i := range indexes {
		some = append(some, all[i])
	}
	return some
}

// nicsFlag asks for a lab of NICs and taps if the test does, or TINYFIB_TEST_NICS.
func nicsFlag(wanted bool) string {
	return "--nics=" + strconv.FormatBool(wanted || os.Getenv("TINYFIB_TEST_NICS") != "")
}

// tinyfib runs the command, and returns its standard output, or an error with all that it said.
func tinyfib(args ...string) (string, error) { return outputOf(exec.Command("tinyfib", args...)) }

func outputOf(cmd *exec.Cmd) (string, error) {
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", strings.Join(cmd.Args, " "), err, out, &complaint)
	}
	return string(out), err
}

// testLab is a lab that is driven through the command line, as a user would.
type testLab struct {
	lab.Lab
	t *testing.T
}

// needLab skips the test under -short, and where no lab can run.
func needLab(t *testing.T) {
	t.Helper()
	testenv.Slow(t)
	testenv.Need(t, lab.Possible())
}

func newLabName(t *testing.T) string {
	needLab(t)
	name := "test-" + rand.Text()[:8]
	t.Cleanup(func() { testenv.Check(t, lab.Down(lab.Name(name))) })
	return name
}

func startLab(t *testing.T, source string, flags ...string) testLab {
	t.Helper()
	return currentProgram.startLab(t, source, flags...)
}

// startLab builds a lab whose planner and agents are this program.
func (p program) startLab(t *testing.T, source string, flags ...string) testLab {
	t.Helper()
	l := testLab{t: t}
	l.Name = lab.Name(newLabName(t))
	if p == currentProgram {
		flags = append([]string{nicsFlag(false)}, flags...)
	}
	p.must(t, append([]string{"lab", "--name", string(l.Name), "up", source, "--ovs-kernel=" + strconv.FormatBool(inVM)}, flags...)...)
	l.refresh()
	return l
}

func (l *testLab) refresh() {
	testenv.Check(l.t, json.Unmarshal([]byte(l.lab("show", "--json")), &l.Lab))
}

func writeFabric(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "fabric.yaml")
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

func (l testLab) must(args ...string) string {
	l.t.Helper()
	out, err := tinyfib(args...)
	testenv.Check(l.t, err)
	return out
}

func (l testLab) lab(args ...string) string {
	l.t.Helper()
	return l.must(append([]string{"lab", "--name", string(l.Name)}, args...)...)
}

func (l testLab) apply(file string, flags ...string) {
	l.t.Helper()
	l.must(append([]string{"apply", file, "--lab", string(l.Name), "--wait", "60s"}, flags...)...)
}

// pingAll fails unless all pairs talk.
func (l testLab) pingAll() string {
	l.t.Helper()
	return l.lab("pingall", "--wait", testenv.Timeout.String())
}

// try runs a shell command in a node or an endpoint, as `lab exec` does but with a process less.
func (l testLab) try(in, command string) (string, error) {
	cmd, err := l.Command(context.Background(), in, "sh", "-c", command)
	if err != nil {
		return "", err
	}
	return outputOf(cmd)
}

func (l testLab) sh(in, command string) string {
	l.t.Helper()
	out, err := l.try(in, command)
	testenv.Check(l.t, err)
	return out
}

// await repeats a command until its output has a text.
func (l testLab) await(in, command, text string) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if out, err := l.try(in, command); !strings.Contains(out, text) {
			return fmt.Errorf("%s in %s says %q, want %q: %w", command, in, out, text, err)
		}
		return nil
	})
}

func (l testLab) need(programs ...string) { testenv.NeedPrograms(l.t, programs...) }

func (l testLab) endpoint(name string) lab.Endpoint {
	for _, endpoint := range l.Endpoints {
		if endpoint.Name == name {
			return endpoint
		}
	}
	l.t.Fatalf("no endpoint %s", name)
	return lab.Endpoint{}
}

func (l testLab) party(name string) frames.Party {
	mac, err := fabric.ParseMAC(l.endpoint(name).MAC)
	testenv.Check(l.t, err)
	return frames.Party{MAC: mac, Addr: netip.MustParseAddr(l.endpoint(name).IPv4), Port: 9}
}

// talk moves checked TCP and UDP payloads to an endpoint, over both families.
func (l testLab) talk(from, to string) {
	l.t.Helper()
	ctx, cancel := context.WithTimeout(l.t.Context(), testenv.Timeout)
	defer cancel()
	src, dst := l.endpoint(from), l.endpoint(to)
	responder, err := probe.Respond(ctx, dst.Netns)
	testenv.Check(l.t, err)
	defer responder.Close()
	for _, addr := range []netip.Addr{netip.MustParseAddr(dst.IPv4), netip.MustParseAddr(dst.IPv6)} {
		testenv.Check(l.t, responder.TCP(ctx, src.Netns, addr, 200_000))
		testenv.Check(l.t, responder.UDP(ctx, src.Netns, addr, 1200))
		testenv.Check(l.t, responder.UDP(ctx, src.Netns, addr, 12_000)) // in fragments
	}
}

// cached returns the MAC that an endpoint has for an address.
func (l testLab) cached(in, addr string) string {
	l.t.Helper()
	_, after, _ := strings.Cut(l.sh(in, "ip neigh show "+addr), "lladdr ")
	mac, _, _ := strings.Cut(after, " ")
	return mac
}

func (l testLab) status(flags ...string) (status fabricStatus) {
	l.t.Helper()
	testenv.Check(l.t, json.Unmarshal([]byte(l.must(append([]string{"status", "--json", "--lab", string(l.Name)}, flags...)...)), &status))
	return status
}

// counters asks again if the agent was too slow for the planner.
func (l testLab) counters(node string) (counters nodeCounters) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		for _, state := range l.status("--counters").Nodes {
			if state.Name == node && state.Counters != nil {
				counters = *state.Counters
				return nil
			}
		}
		return fmt.Errorf("no counters from %s", node)
	})
	return counters
}

// postMortem says where frames were dropped, and what the planner last did.
func (l testLab) postMortem() (text string) {
	for _, node := range l.status("--counters").Nodes {
		if node.Counters != nil && len(node.Counters.Dropped) > 0 {
			text += fmt.Sprintf("%s dropped %v\n", node.Name, node.Counters.Dropped)
		}
	}
	log, _ := os.ReadFile(l.PlannerLog)
	return text + string(log[max(0, len(log)-1500):])
}

func (l testLab) taps() map[string]*testenv.Tap {
	taps := map[string]*testenv.Tap{}
	for _, endpoint := range l.Endpoints {
		taps[endpoint.Name] = testenv.NewTap(l.t, endpoint.Netns, lab.GuestInterface)
	}
	return taps
}

// repeat calls f at an interval until it fails, or until stop, which returns the failure. The test's end stops it too.
func repeat(t *testing.T, interval time.Duration, f func() error) (stop func() error) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	var err error
	running.Go(func() {
		for ticks := time.Tick(interval); err == nil && ctx.Err() == nil; <-ticks {
			err = f()
		}
	})
	t.Cleanup(running.Wait)
	return func() error {
		cancel()
		running.Wait()
		return err
	}
}

// stream pings at a high rate while something is done, and fails if one ping is lost or doubled.
func (l testLab) stream(from, to string, during func()) {
	l.t.Helper()
	pinger, err := probe.NewPinger(l.t.Context(), l.endpoint(from).Netns, netip.MustParseAddr(l.endpoint(to).IPv4))
	testenv.Check(l.t, err)
	defer pinger.Close()
	pings := 0
	ping := func(how func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(l.t.Context(), testenv.Timeout)
		defer cancel()
		pings++
		return how(ctx)
	}
	// The second comes back behind all answers to the first.
	testenv.Check(l.t, cmp.Or(ping(pinger.Ping), ping(pinger.PingOnce)))
	surplus := func() int {
		replies, err := strconv.Atoi(strings.Fields(l.sh(from, "nstat -asz IcmpInEchoReps"))[2])
		testenv.Check(l.t, err)
		return replies - pings
	}
	before := surplus()
	stop := repeat(l.t, 2*time.Millisecond, func() error { return ping(pinger.PingOnce) })
	during()
	testenv.Check(l.t, stop())
	if doubled := surplus() - before; doubled != 0 {
		l.t.Errorf("%d pings from %s got %d answers too many", pings, from, doubled)
	}
}

// load sends about that many Mbit/s between two endpoints, and makes up for a while that it was held back.
func (l testLab) load(from, to lab.Endpoint, megabits float64) (stop func() error) {
	conn, err := probe.Dial(l.t.Context(), from.Netns, "udp", to.IPv4+":9")
	testenv.Check(l.t, err)
	l.t.Cleanup(func() { testenv.Check(l.t, conn.Close()) })
	datagram, last := make([]byte, 1400), time.Now()
	return repeat(l.t, 2*time.Millisecond, func() error {
		due := min(time.Since(last), 50*time.Millisecond).Seconds() * megabits * 1e6 / 8
		for last = time.Now(); due > 0; due -= float64(len(datagram)) {
			_, _ = conn.Write(datagram) // no one listens there, and now and then the socket says so
		}
		return nil
	})
}
