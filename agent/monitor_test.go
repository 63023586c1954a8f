package agent

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// expectCopies sends the frames that a pipeline drops, and fails unless a monitor tells of each once,
// with the interpreter's reason. It returns their number.
func (r *rig) expectCopies(pipeline *flow.Pipeline, all []testframes.Frame) (sent int) {
	r.t.Helper()
	link := &plannerClient{inspection: newInspection()}
	link.answers = make(chan *api.AgentMessage, 1000)
	m := startMonitor(r.t.Context(), link, r.node, newDropLog())
	defer m.stop()
	m.follow(pipeline, r.devices, r.wiring)
	link.watches <- &api.Watch{Id: 1, Reasons: uint64(inspect.AllReasons), PerSecond: 1000}
	if answer := (<-link.answers).GetCaptures(); answer.GetWatch() != 1 || answer.GetProblem() != "" {
		r.t.Fatalf("the watch begins with %v", answer)
	}
	key := func(port fabric.Port, why flow.Reason, frame []byte) string {
		// Open vSwitch copies a frame as earlier tables have left it: with other MACs, or without its tag.
		return fmt.Sprintf("%s on port %d: %x", why, port, frame[12:min(len(frame), inspect.SnapLength)])
	}
	rules, awaited := flow.NewInterpreter(pipeline.Rules), map[string]int{}
	for _, frame := range all {
		result := rules.Run(frame.Port, frame.Bytes)
		popped := slices.ContainsFunc(result.Matched, func(rule *flow.Rule) bool { return slices.Contains(rule.Actions, flow.PopVID()) })
		// Open vSwitch has no flow for a hairpin. So few frames fit one batch.
		if frame.Plain && !popped && len(result.Sent) == 0 && result.Dropped != flow.Hairpin && inspect.AllReasons.Has(result.Dropped) && sent < 40 {
			awaited[key(frame.Port, result.Dropped, frame.Bytes)]++
			r.taps[frame.Port].Send(frame.Bytes)
			sent++
		}
	}
	// A frame that waits for a path has its sender's label, and no port.
	for _, own := range pipeline.Endpoints {
		if held := frames.Plain(own.Source, 4); own.Source != 0 {
			awaited[key(own.Port, flow.NoPath, held)]++
			m.dropped.add(flow.NoPath, held)
		}
	}
	testenv.Eventually(r.t, func() error {
		for len(link.answers) > 0 {
			for _, c := range (<-link.answers).GetCaptures().GetCaptures() {
				awaited[key(fabric.Port(c.GetPort()), flow.Reason(c.GetReason()), c.GetFrame())]--
			}
		}
		maps.DeleteFunc(awaited, func(_ string, n int) bool { return n == 0 })
		if len(awaited) > 0 {
			return fmt.Errorf("of %d drops, these are awaited so many times: %v", sent, awaited)
		}
		return nil
	})
	return sent
}

func (r *rig) expectNoDifference(pipeline *flow.Pipeline) {
	r.t.Helper()
	var i intent
	testenv.Check(r.t, r.ns.Do(func() (err error) {
		i, err = r.intent(pipeline)
		return err
	}))
	entries := i.compare(r.t.Context())
	if len(entries) < len(pipeline.Rules) {
		r.t.Errorf("%d rules give %d entries", len(pipeline.Rules), len(entries))
	}
	if wrong := slices.DeleteFunc(entries, func(e inspect.Entry) bool { return e.State == inspect.OK }); len(wrong) > 0 {
		r.t.Errorf("the dump has %+v", wrong)
	}
}

func TestAFloodCrowdsOutNoOtherPort(t *testing.T) {
	var captures []*api.Capture
	for i := range 300 {
		captures = append(captures, &api.Capture{UnixNanos: int64(i), Port: 1})
	}
	quiet := &api.Capture{UnixNanos: 300, Port: 2}
	if kept := fairShare(append(captures, quiet), 10); len(kept) != 10 || kept[0].GetUnixNanos() != 0 || kept[9] != quiet {
		t.Errorf("kept %v", kept)
	}
}

func TestOnlyWhatWasWatchedAndNeverCameIsLeftOut(t *testing.T) {
	book, one := newDropBook(), []*api.Capture{{Reason: uint32(flow.Denied)}}
	for i, step := range []struct {
		reasons          inspect.Reasons
		sent             []*api.Capture
		counted, leftOut uint64
	}{
		{1 << flow.NoRule, nil, 5, 0},
		{inspect.AllReasons, nil, 5, 0},
		{inspect.AllReasons, one, 4, 0},
		{inspect.AllReasons, one, 0, 2}, // one copy was a batch late
		{inspect.AllReasons, nil, 0, 0},
	} {
		if got := book.settle(step.reasons, step.sent, map[flow.Reason]uint64{flow.Denied: step.counted}); got[uint32(flow.Denied)] != step.leftOut {
			t.Errorf("step %d leaves out %v", i, got)
		}
	}
}
