package main

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestLiveTrace(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 0) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			shared := startLab(t, writeFabric(t, watchedPolicy), "--datapath", datapath)
			for _, step := range []struct {
				name string
				run  func(testLab)
			}{
				{"each scheme agrees", eachSchemeAgrees},
				{"a trace is neither counted nor seen by a monitor", liveTraceLeavesNoMark},
				{"flows added by hand are marked", flowsByHandAreMarked},
				{"bad input is refused", liveTraceRefusesBadInput},
				{"a node that cannot be asked says why", unaskedNodeSaysWhy},
				{"an agent of the release is too old", releasedAgentIsTooOld},
			} {
				t.Run(step.name, func(t *testing.T) { step.run(testLab{shared.Lab, t}) })
			}
		})
	}
}

// traceLive returns what `trace --live` prints, and its exit status.
func (l testLab) traceLive(args ...string) (out string, status int) {
	l.t.Helper()
	out, err := tinyfib(append([]string{"trace", "--live", "--lab", string(l.Name)}, args...)...)
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		return out, exit.ExitCode()
	}
	testenv.Check(l.t, err)
	return out, 0
}

// traceLiveJSON fails unless exactly one object is printed.
func (l testLab) traceLiveJSON(args ...string) (trace *api.TraceResponse, status int) {
	l.t.Helper()
	out, status := l.traceLive(append(args, "--json")...)
	trace = &api.TraceResponse{}
	if err := protojson.Unmarshal([]byte(out), trace); err != nil {
		l.t.Fatalf("%v has the status %d, and prints %q: %v", args, status, out, err)
	}
	return trace, status
}

// expectLive fails unless the text form has a status and some texts.
func (l testLab) expectLive(args string, wantStatus int, texts ...string) {
	l.t.Helper()
	out, status := l.traceLive(strings.Fields(args)...)
	lacks := slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(out, text) })
	if status != wantStatus || lacks {
		l.t.Errorf("%s: want the status %d and %q, got %d and\n%s", args, wantStatus, texts, status, out)
	}
}

// expectAgreement waits for it, as flows may come and go during a trace. It returns the trace.
func (l testLab) expectAgreement(args string, wantStatus int) (trace *api.TraceResponse) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		var status int
		trace, status = l.traceLiveJSON(strings.Fields(args)...)
		for _, hop := range allHops(trace) {
			live := hop.GetLive()
			if len(live.GetFlows()) == 0 || len(live.GetDifferences()) > 0 {
				return fmt.Errorf("%s: %s has %v", args, hop.GetNode(), hop)
			}
			sameFrames := slices.EqualFunc(live.GetSent(), hop.GetSent(), func(got *api.LiveOutput, want *api.Sent) bool {
				return got.GetPort() == want.GetPort() && got.GetDstMac() == want.GetDstMac() && got.GetVid() == want.GetVid()
			})
			if live.GetNote() == "" && (!sameFrames || live.GetDropped() != hop.GetDropped()) {
				return fmt.Errorf("%s: %s has a difference that is not marked: %v", args, hop.GetNode(), hop)
			}
		}
		if status != wantStatus {
			return fmt.Errorf("%s has the status %d: %v", args, status, trace)
		}
		return nil
	})
	return trace
}

func liveTracesAgree(l testLab) {
	for _, args := range []string{"a b", "b a -6 --tcp-flags syn,ack", "a b --protocol sctp", "a near -6 --protocol icmp"} {
		if trace := l.expectAgreement(args, 0); !trace.GetReached() {
			l.t.Errorf("%s does not arrive: %v", args, trace)
		}
	}
	l.expectAgreement("a 10.0.0.99", exitIncomplete)
}

func eachSchemeAgrees(l testLab) {
	for _, scheme := range []string{"wildcard", "portstack", "perhop", "labels"} {
		l.t.Log("under", scheme)
		l.apply(writeFabric(l.t, watchedPolicy), "--scheme", scheme)
		l.expectAgreement("a b", 0) // which goes to the agent, where flows need a path
		l.talk("a", "b")
		liveTracesAgree(l)
		l.expectAgreement("a b --dst-port 7005", exitIncomplete)
	}
	l.expectLive("a b", 0, "\n    Open vSwitch agrees:\n", "\ndelivered to b\n")
}

func liveTraceLeavesNoMark(l testLab) {
	w := l.monitorAll("--reason", "denied", "--json")
	l.expectAgreement("a b --dst-port 7005", exitIncomplete)
	w.interrupt()
	shown, counted := w.result().Drops, l.counters("h1").Dropped["denied"]
	if len(shown) > 0 || counted > 0 {
		l.t.Errorf("the monitor shows %+v, and %d drops are counted", shown, counted)
	}
}

// The flows have another owner's cookie, as the agent would at once repair its own.
func flowsByHandAreMarked(l testLab) {
	for _, c := range []struct{ node, actions, want string }{
		{"s1", "drop", "it sends nothing to port 2 (s2)"},
		{"s1", "in_port,output:2", "it sends an unplanned frame to port 1 (h1)"},
		{"s2", "set_field:10.9.9.9->ip_dst,output:1,output:2", "has nw_dst=10.9.9.9, and not 10.0.0.2"},
	} {
		l.sh(c.node, "ovs-ofctl -O OpenFlow15 add-flow "+lab.Bridge+" 'cookie=5,priority=65000,udp,actions="+c.actions+"'")
		l.expectLive("a b", exitIncomplete, "\n!   Open vSwitch differs:\n", c.want, "cookie 0x5 (not in the plan)", "delivered to b, by the plan")
		trace, _ := l.traceLiveJSON("a", "b")
		for _, hop := range allHops(trace) {
			if differs := len(hop.GetLive().GetDifferences()) > 0; differs != (hop.GetNode() == c.node) {
				l.t.Errorf("after a change on %s: %v", c.node, hop)
			}
		}
		l.expectAgreement("a b --protocol tcp", 0)
		l.sh(c.node, "ovs-ofctl del-flows "+lab.Bridge+" cookie=5/-1")
	}
	l.expectAgreement("a b", 0)
}

// Whatever Open vSwitch would read as a further field or an option must fail as the value that it is given as.
func liveTraceRefusesBadInput(l testLab) {
	for _, args := range [][]string{
		{"fattree:k=4", "vm1", "vm2"},
		{"a", "nobody"},
		{"a", "10.0.0.2,in_port=2"},
		{"a", "b", "--protocol", "udp --generate"},
		{"a", "b", "--dst-mac", "02:00:00:00:00:01,dl_vlan=1"},
		{"a", "b", "--tcp-flags", "syn,tp_dst=1"},
		{"a", "b", "--icmp-type", "8,icmp_code=1"},
	} {
		if out, status := l.traceLive(args...); status != exitBadInput || out != "" {
			l.t.Errorf("%q has the status %d, and prints %q", args, status, out)
		}
	}
	// An address's zone may be any text.
	l.expectAgreement("a fd00::2%,in_port=2", 0)
}

const unasked = "\n?   Open vSwitch could not be asked: "

func unaskedNodeSaysWhy(l testLab) {
	vswitchd := ovsd.Pid(l.Node("s2").Dir, "ovs-vswitchd")
	if vswitchd == 0 {
		l.t.Fatal("s2 has no ovs-vswitchd")
	}
	testenv.Check(l.t, syscall.Kill(vswitchd, syscall.SIGSTOP))
	l.expectLive("a b", exitIncomplete, unasked, " in time", "Open vSwitch agrees")
	testenv.Check(l.t, syscall.Kill(vswitchd, syscall.SIGCONT))
	l.expectAgreement("a b", 0)

	testenv.Check(l.t, l.Node("h2").Netns.Stop(l.Node("h2").AgentPID, "agent"))
	testenv.Eventually(l.t, func() error {
		out, status := l.traceLive("a", "b")
		if status != exitIncomplete || !strings.Contains(out, unasked+"no agent is connected") {
			return fmt.Errorf("without h2's agent, the status is %d:\n%s", status, out)
		}
		return nil
	})
}

func releasedAgentIsTooOld(l testLab) {
	released := testenv.Releases(l.t)[0].Program(l.t)
	testenv.Check(l.t, l.Restart(l.t.Context(), released, "h2", func(warning string) { l.t.Log(warning) }))
	l.expectLive("a b", exitIncomplete, unasked+"the agent is too old", "Open vSwitch agrees")
}
