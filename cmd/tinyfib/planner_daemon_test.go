package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// site runs tinyfib in a namespace, or in the test's own if that is empty.
type site struct {
	t  *testing.T
	ns nspace.Name
}

func (s site) within(f func() error) error {
	if s.ns == "" {
		return f()
	}
	return s.ns.Do(f)
}

func (s site) try(args ...string) (out string, err error) {
	err = s.within(func() (err error) {
		out, err = tinyfib(args...)
		return err
	})
	return out, err
}

func (s site) must(args ...string) string {
	s.t.Helper()
	out, err := s.try(args...)
	testenv.Check(s.t, err)
	return out
}

func (s site) refused(complaint string, args ...string) {
	s.t.Helper()
	if _, err := s.try(args...); err == nil || !strings.Contains(err.Error(), complaint) {
		s.t.Errorf("tinyfib %v: got %v, want %q", args, err, complaint)
	}
}

// awaitStatus polls `tinyfib status`.
func (s site) awaitStatus(holds func(fabricStatus) bool, flags ...string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		var status fabricStatus
		out, err := s.try(append([]string{"status", "--json"}, flags...)...)
		err = errors.Join(err, json.Unmarshal([]byte(out), &status))
		if err == nil && !holds(status) {
			err = fmt.Errorf("the status is still %s", out)
		}
		return err
	})
}

func anyStatus(fabricStatus) bool { return true }

// h1Has holds once h1's agent is connected and has installed a generation, or a later one.
func h1Has(generation uint64) func(fabricStatus) bool {
	return func(status fabricStatus) bool {
		for _, state := range status.Nodes {
			if state.Name == "h1" {
				return state.Connected && state.Generation >= generation
			}
		}
		return false
	}
}

// siteDaemon is a planner or an agent that lasts no longer than the test.
type siteDaemon struct {
	t       *testing.T
	process *os.Process
	log     string
	wait    func() error
}

func (s site) start(args ...string) siteDaemon {
	s.t.Helper()
	log, err := os.Create(filepath.Join(s.t.TempDir(), "log"))
	testenv.Check(s.t, err)
	defer log.Close()
	cmd := exec.Command("tinyfib", args...)
	cmd.Stdout, cmd.Stderr = log, log
	testenv.Check(s.t, s.within(cmd.Start))
	d := siteDaemon{s.t, cmd.Process, log.Name(), sync.OnceValue(cmd.Wait)}
	s.t.Cleanup(func() {
		d.kill()
		if s.t.Failed() {
			s.t.Logf("tinyfib %v said:\n%s", args, d.said())
		}
	})
	return d
}

// startAgent runs the real agent of h1, on an Open vSwitch of its own.
func (s site) startAgent(ovsDir string, flags ...string) siteDaemon {
	return s.start(append([]string{"agent", "--node", "h1", "--datapath", "ovs", "--ovs-userspace", "--ovs-rundir", ovsDir, "--state-dir", ovsDir, "--pin-dir", testenv.PinDir(s.t)}, flags...)...)
}

func (d siteDaemon) kill() { _, _ = d.process.Kill(), d.wait() } // it may have ended already

func (d siteDaemon) signal(signal syscall.Signal) { testenv.Check(d.t, d.process.Signal(signal)) }

func (d siteDaemon) said() string {
	text, err := os.ReadFile(d.log)
	testenv.Check(d.t, err)
	return string(text)
}

func (d siteDaemon) awaitLog(text string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		if !strings.Contains(d.said(), text) {
			return fmt.Errorf("the log lacks %q", text)
		}
		return nil
	})
}

// fabricOf has that many endpoints, so that each fabric differs from the last in the rules of h1.
func fabricOf(t *testing.T, endpoints int) string {
	text := "version: 1\nswitches: [s1]\nhosts: [h1, h2]\nlinks: [[h1, s1], [h2, s1]]\nendpoints:\n"
	for i := range endpoints {
		text += fmt.Sprintf("  - {name: e%d, host: h1, addresses: [10.0.0.%d/24]}\n", i, i+1)
	}
	return writeFabric(t, text)
}

// The command writes the file out again, with every section.
func TestApplyRefusesAFileThatWasCutShort(t *testing.T) {
	t.Parallel()
	s, dir := site{t: t}, testenv.ShortDir(t)
	at := "--planner=unix:" + dir + "/sock"
	s.start("planner", "--state", dir+"/db", "--listen", "unix:"+dir+"/sock")
	s.awaitStatus(anyStatus, at)
	s.must("apply", at, writeFabric(t, twoGuests))
	var cut string
	for _, end := range []string{"switches: [s1]\n", "links:", "endpoints:\n"} {
		before, _, _ := strings.Cut(twoGuests, end)
		cut = writeFabric(t, before+end)
		s.refused("would cut off a, b", "apply", at, cut)
		s.refused("would cut off a, b", "apply", at, cut, "--dry-run")
	}
	if out := s.must("apply", at, cut, "--force"); !strings.Contains(out, "- endpoint a\n") {
		t.Error(out)
	}
}
