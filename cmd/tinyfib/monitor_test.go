package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

var watchedPolicy = withPolicy("allow", "name: closed, action: deny, protocol: udp, dst_port: 7005")

func TestMonitorAndDump(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 0, 2) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			shared := startLab(t, writeFabric(t, watchedPolicy), "--datapath", datapath)
			shared.need("tcpdump")
			for _, step := range []struct {
				name string
				run  func(testLab)
			}{
				{"drops are named, filtered and recorded", dropsAreNamed},
				{"a flood is counted and harms nothing", floodIsCounted},
				{"no scheme gives a false alarm", noFalseAlarms},
				{"changes by hand show", changesByHandShow},
				{"a watch ends with whoever is killed", watchEndsWithItsOwners},
			} {
				t.Run(step.name, func(t *testing.T) { step.run(testLab{shared.Lab, t}) })
			}
		})
	}
}

// watching is a monitor that runs, with its output in files.
type watching struct {
	*exec.Cmd
	t   *testing.T
	dir string
}

// monitor returns once the nodes are watched.
func (l testLab) monitor(flags ...string) watching {
	l.t.Helper()
	w := watching{exec.Command("tinyfib", append([]string{"monitor", "--lab", string(l.Name)}, flags...)...), l.t, l.t.TempDir()}
	create := func(name string) *os.File {
		file, err := os.Create(filepath.Join(w.dir, name))
		testenv.Check(l.t, err)
		l.t.Cleanup(func() { testenv.Check(l.t, file.Close()) })
		return file
	}
	w.Dir, w.Stdout, w.Stderr = w.dir, create("stdout"), create("stderr")
	testenv.Check(l.t, w.Start())
	l.t.Cleanup(func() { _, _ = w.Process.Kill(), w.Wait() }) // it has mostly ended
	w.await("stderr", "watching ")
	return w
}

// monitorAll also waits for agents that were too slow for the planner's first word.
func (l testLab) monitorAll(flags ...string) watching {
	l.t.Helper()
	w := l.monitor(flags...)
	w.await("stderr", fmt.Sprintf("watching %d nodes", len(l.Nodes)))
	return w
}

func (w watching) read(file string) string {
	text, err := os.ReadFile(filepath.Join(w.dir, file))
	testenv.Check(w.t, err)
	return string(text)
}

func (w watching) await(file, text string) {
	w.t.Helper()
	testenv.Eventually(w.t, func() error {
		if got := w.read(file); !strings.Contains(got, text) {
			return fmt.Errorf("%s lacks %q:\n%.2000s\n%s", file, text, got, w.read("stderr"))
		}
		return nil
	})
}

func (w watching) expectEnd(status int) {
	w.t.Helper()
	defer time.AfterFunc(testenv.Timeout, func() { _ = w.Process.Kill() }).Stop()
	_ = w.Wait()
	if w.ProcessState.ExitCode() != status {
		w.t.Fatalf("want status %d, got %s: %s", status, w.ProcessState, w.read("stderr"))
	}
}

func (w watching) interrupt() {
	w.t.Helper()
	testenv.Check(w.t, w.Process.Signal(os.Interrupt))
	w.expectEnd(0)
}

type monitored struct {
	Drops []shownDrop
	monitorSummary
}

func (w watching) result() (result monitored) {
	testenv.Check(w.t, json.Unmarshal([]byte(w.read("stdout")), &result))
	return result
}

func (w watching) tcpdump(file string) string {
	out, err := outputOf(exec.Command("tcpdump", "-enr", filepath.Join(w.dir, file)))
	testenv.Check(w.t, err)
	return out
}

// denied is a datagram that watchedPolicy stops. Its payload would clear a terminal.
func (l testLab) denied(from, to string) []byte {
	target := l.party(to)
	target.Port = 7005
	return frames.UDP(l.party(from), target, []byte(strings.Repeat("\x1b[2J", 100)))
}

func dropsAreNamed(l testLab) {
	all, byEndpoint := l.monitorAll("--json", "--pcap", "all.pcap", "--reason", "denied,spoofed_ip,no_rule"), l.monitorAll("--endpoint", "near", "--reason", "denied")
	byNode := l.monitor("--node", "s1", "--count", "1", "--pcap", "-")
	byNode.await("stderr", "watching 1 node")
	taps, forged := l.taps(), l.party("a")
	forged.Addr = forged.Addr.Next()
	taps["a"].Send(l.denied("a", "b"))
	taps["a"].Send(frames.TCP(forged, l.party("b")))
	taps["b"].Send(l.denied("b", "near"))
	testenv.NewTap(l.t, l.Node("h1").Netns, "p1").Send(frames.Plain(2, 4))
	want := []string{
		"h1:ep-a denied by rule 1 (closed) of red (a > b): " + l.endpoint("a").MAC + " > " + l.endpoint("b").MAC + " udp 10.0.0.1:9 > 10.0.0.2:7005, 442 bytes",
		"h1:ep-a spoofed_ip (a > b): " + l.endpoint("a").MAC + " > " + l.endpoint("b").MAC + " tcp 10.0.0.2:9 > 10.0.0.2:9 +syn, 60 bytes",
		"h2:ep-b denied by rule 1 (closed) of red (b > near): " + l.endpoint("b").MAC + " > " + l.endpoint("near").MAC + " udp 10.0.0.2:9 > 10.0.0.3:7005, 442 bytes",
		"s1:p1 no_rule: 00:00:00:00:00:02 > 00:00:00:00:00:04 type_0x88b5, 60 bytes",
	}
	for _, text := range []string{`"to":"b","reason":"denied"`, `"reason":"spoofed_ip"`, `"to":"near","reason":"denied"`, `"reason":"no_rule"`} {
		all.await("stdout", text)
	}
	all.interrupt()
	var got []string
	for _, drop := range all.result().Drops {
		_, line, _ := strings.Cut(drop.String(), " ")
		got = append(got, line)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		l.t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	if out := all.tcpdump("all.pcap"); !strings.Contains(out, "length 442: 10.0.0.1.9 > 10.0.0.2.7005") || strings.Count(out, "ethertype") != all.result().Shown {
		l.t.Errorf("of %d frames, tcpdump shows\n%s", all.result().Shown, out)
	}
	if info, err := os.Stat(filepath.Join(all.dir, "all.pcap")); err != nil || info.Mode().Perm() != 0o600 {
		l.t.Errorf("others can read the pcap: %v", err)
	}

	byEndpoint.await("stdout", want[2])
	byEndpoint.interrupt()
	if strings.Count(byEndpoint.read("stdout"), "\n") != 1 {
		l.t.Errorf("the filter passes\n%s", byEndpoint.read("stdout"))
	}
	byNode.expectEnd(0)
	if !strings.Contains(byNode.tcpdump("stdout"), "00:00:00:00:00:02 > 00:00:00:00:00:04") {
		l.t.Error(byNode.tcpdump("stdout"))
	}
}

func floodIsCounted(l testLab) {
	var w watching
	before := l.policyDropsAt("h1")
	tap, frame, sent := l.taps()["a"], l.denied("a", "b"), uint64(0)
	l.stream("near", "b", func() {
		w = l.monitorAll("--json", "--reason", "denied")
		testenv.Eventually(l.t, func() error {
			// So few fit the socket of a userspace Open vSwitch, and the counter says when they have left it.
			for range 130 {
				tap.Send(frame)
				sent++
			}
			testenv.Eventually(l.t, func() error {
				if counted := l.policyDropsAt("h1") - before; counted != sent {
					return fmt.Errorf("%d of %d drops are counted", counted, sent)
				}
				return nil
			})
			if !strings.Contains(w.read("stderr"), "h1 drops more than it may send") {
				return errors.New("nothing is left out")
			}
			return nil
		})
		w.interrupt()
	})
	if result := w.result(); result.Shown == 0 || result.LeftOut["h1"] == 0 || uint64(result.Shown)+result.LeftOut["h1"] > sent {
		l.t.Errorf("%d were sent: %+v", sent, result.monitorSummary)
	}
}

func (l testLab) policyDropsAt(node string) uint64 { return l.counters(node).Dropped["denied"] }

func watchEndsWithItsOwners(l testLab) {
	tapped := func(want string) {
		l.t.Helper()
		l.await("h1", "ovs-ofctl -O OpenFlow15 dump-flows "+lab.Bridge+" | grep -q cookie=0x7f1c && echo yes || echo no", want)
	}
	w := l.monitorAll()
	tapped("yes")
	l.expectAsPlanned("h1")
	testenv.Check(l.t, w.Process.Kill())
	tapped("no")

	w = l.monitorAll("--json", "--pcap", "drops.pcap")
	testenv.Check(l.t, syscall.Kill(l.Node("h2").AgentPID, syscall.SIGKILL))
	w.await("stderr", "h2: no agent is connected")
	if _, err := tinyfib("dump", "h2", "--lab", string(l.Name)); err == nil || !strings.Contains(err.Error(), "h2 has no agent connected") {
		l.t.Errorf("got %v", err)
	}
	l.lab("restart", "h2")
	tap := l.taps()["b"]
	stop := repeat(l.t, 50*time.Millisecond, func() error {
		tap.Send(l.denied("b", "a"))
		return nil
	})
	w.await("stdout", `"from":"b","to":"a","reason":"denied"`)
	testenv.Check(l.t, errors.Join(stop(), syscall.Kill(l.PlannerPID, syscall.SIGKILL)))
	w.expectEnd(exitIncomplete)
	if !strings.Contains(w.result().Error, "the planner has ended the watch") || !strings.Contains(w.tcpdump("drops.pcap"), "10.0.0.1.7005") {
		l.t.Errorf("%+v", w.result())
	}
	tapped("no")
}
