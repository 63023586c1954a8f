package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func packagingFile(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join(testenv.Root(), "packaging", name))
	testenv.Check(t, err)
	return string(text)
}

// isRestarted reports whether systemd would start a daemon again that has ended so.
func isRestarted(t *testing.T, daemon string, ended error) bool {
	exit, failed := errors.AsType[*exec.ExitError](ended)
	if !failed {
		t.Fatalf("the %s has ended with %v", daemon, ended)
	}
	unit := packagingFile(t, "tinyfib-"+daemon+".service")
	prevented := strings.Fields(regexp.MustCompile(`(?m)^RestartPreventExitStatus=(.*)`).FindStringSubmatch(unit)[1])
	return strings.Contains(unit, "\nRestart=always\n") && !slices.Contains(prevented, strconv.Itoa(exit.ExitCode()))
}

// The runtime ends on these signals by the way that it takes for a panic.
func TestACrashIsRestartedAndBadUsageIsNot(t *testing.T) {
	t.Parallel()
	testenv.Slow(t)
	ns, ovsDir := testenv.OVS(t)
	s := site{t, ns}
	for _, signal := range []syscall.Signal{syscall.SIGSEGV, syscall.SIGQUIT} {
		dir := testenv.ShortDir(t)
		address := "unix:" + dir + "/sock"
		planner, agent := s.start("planner", "--state", dir+"/db", "--listen", address), s.startAgent(ovsDir, "--planner", address)
		s.awaitStatus(anyStatus, "--planner", address)
		s.must("apply", fabricOf(t, 1), "--planner", address)
		s.awaitStatus(h1Has(1), "--planner", address)
		for name, daemon := range map[string]siteDaemon{"planner": planner, "agent": agent} {
			testenv.Check(t, noCore(daemon.process.Pid))
			daemon.signal(signal)
			if ended := daemon.wait(); !isRestarted(t, name, ended) || !strings.Contains(daemon.said(), "goroutine ") {
				t.Errorf("on %v the %s ends with %v, and must leave its stacks and be restarted", signal, name, ended)
			}
		}
	}
	for _, args := range [][]string{{"planner", "--nonsense"}, {"planner", "--listen", "nowhere"}, {"agent", "--datapath", "dpdk"}, {"agent", "extra"}} {
		if _, ended := tinyfib(args...); isRestarted(t, args[0], ended) {
			t.Errorf("would be restarted: %v", ended)
		}
	}
}

func noCore(pid int) error { return unix.Prlimit(pid, unix.RLIMIT_CORE, &unix.Rlimit{}, nil) }

func TestAlerts(t *testing.T) {
	t.Parallel()
	rules, cases, pages := packagingFile(t, "alerts.yml"), packagingFile(t, "alerts_test.yml"), manual(t)
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		if !strings.Contains(cases, alert[1]) || !strings.Contains(pages["docs/metrics.md"], alert[1]) {
			t.Errorf("%s lacks a test, or its row in the manual", alert[1])
		}
	}
	for _, metric := range regexp.MustCompile(`tinyfib_(\w+)`).FindAllStringSubmatch(rules, -1) {
		if !strings.Contains(pages["docs/metrics.md"], "`"+metric[1]+"`") {
			t.Errorf("the manual has no metric %s", metric[0])
		}
	}
	testenv.NeedPrograms(t, "promtool")
	_, err := outputOf(exec.Command("promtool", "test", "rules", filepath.Join(testenv.Root(), "packaging", "alerts_test.yml")))
	testenv.Check(t, err)
}
