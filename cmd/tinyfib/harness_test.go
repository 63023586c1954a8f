package main

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/frames"
	"github.com/tinyfib/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/probe"
	"github.com/tinyfib/tinyfib/internal/testenv"
)

var datapaths = []string{"ebpf", "xdp", "ovs"}

// tinyfib runs the command, and returns its standard output, or an error with all that it said.
func tinyfib(args ...string) (string, error) {
	cmd := exec.Command("tinyfib", args...)
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("tinyfib %s: %w\n%s%s", strings.Join(args, " "), err, out, &complaint)
	}
	return string(out), err
}

// testLab is a lab that is driven through the command line, as a user would.
type testLab struct {
	lab.Lab
	t *testing.T
}

func newLabName(t *testing.T) string {
	testenv.Need(t, lab.Possible())
	name := "test-" + rand.Text()[:8]
	t.Cleanup(func() { testenv.Check(t, lab.Down(lab.Name(name))) })
	return name
}

func startLab(t *testing.T, source string, flags ...string) testLab {
	t.Helper()
	l := testLab{t: t}
	l.Name = lab.Name(newLabName(t))
	l.lab(append([]string{"up", source, "--ovs-kernel=" + strconv.FormatBool(inVM)}, flags...)...)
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

// try runs a shell command in a node or an endpoint.
func (l testLab) try(in, command string) (string, error) {
	return tinyfib("lab", "--name", string(l.Name), "exec", in, "--", "sh", "-c", command)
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

func (l testLab) need(programs ...string) {
	for _, program := range programs {
		_, err := exec.LookPath(program)
		testenv.Need(l.t, err)
	}
}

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
	ctx, src, dst := l.t.Context(), l.endpoint(from), l.endpoint(to)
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

func (l testLab) counters(node string) nodeCounters {
	l.t.Helper()
	for _, state := range l.status("--counters").Nodes {
		if state.Name == node && state.Counters != nil {
			return *state.Counters
		}
	}
	l.t.Fatalf("no counters from %s", node)
	return nodeCounters{}
}

func (l testLab) taps() map[string]*testenv.Tap {
	taps := map[string]*testenv.Tap{}
	for _, endpoint := range l.Endpoints {
		taps[endpoint.Name] = testenv.NewTap(l.t, endpoint.Netns, lab.GuestInterface)
	}
	return taps
}

// stream pings at a high rate while something is done, and fails if one ping is lost or doubled.
func (l testLab) stream(from, to string, during func()) {
	l.t.Helper()
	pinger, err := probe.NewPinger(l.t.Context(), l.endpoint(from).Netns, netip.MustParseAddr(l.endpoint(to).IPv4))
	testenv.Check(l.t, err)
	defer pinger.Close()
	testenv.Check(l.t, pinger.Ping())
	echoes := func(in, counter string) string { return strings.Fields(l.sh(in, "nstat -asz "+counter))[2] }
	requestsBefore, repliesBefore := echoes(from, "IcmpOutEchos"), echoes(from, "IcmpInEchoReps")
	stop, stopped := make(chan struct{}), make(chan error)
	sent := 0
	go func() {
		for {
			select {
			case <-stop:
				stopped <- nil
				return
			case <-time.After(2 * time.Millisecond):
				if err := pinger.Ping(); err != nil {
					<-stop
					stopped <- err
					return
				}
				sent++
			}
		}
	}()
	during()
	close(stop)
	testenv.Check(l.t, <-stopped)
	// A lost ping is sent again, and a doubled one is answered twice: the kernel counts both.
	for counter, before := range map[string]string{"IcmpOutEchos": requestsBefore, "IcmpInEchoReps": repliesBefore} {
		if n, _ := strconv.Atoi(before); echoes(from, counter) != strconv.Itoa(n+sent) {
			l.t.Errorf("%s went from %s to %s over %d pings", counter, before, echoes(from, counter), sent)
		}
	}
}
