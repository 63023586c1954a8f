package agent

import (
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// isOdd reports a frame of a kind that no trace builds.
func isOdd(f testframes.Frame) bool { return !f.Plain || frames.ReadHeaders(f.Bytes).Malformed }

// Well-formed frames of every kind, honest or forged, meet every kind of rule.
func TestLiveTracesAgreeWithInterpreter(t *testing.T) {
	testenv.Slow(t)
	for _, name := range testframes.Nodes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testframes.New(t, name)
			r := newRig(t, OVS, "", c.Ports)
			r.reconcile(&c.Pipeline, true)

			rules, request := flow.NewInterpreter(c.Rules), &api.LiveTraceRequest{}
			for _, frame := range slices.DeleteFunc(c.Frames(1, 600), isOdd) {
				result := rules.Run(frame.Port, frame.Bytes)
				hop := &api.InterpretedHop{Received: &api.PortFrame{Port: uint32(frame.Port), Frame: frame.Bytes}, Dropped: uint32(result.Dropped)}
				for _, sent := range result.Sent {
					hop.Sent = append(hop.Sent, &api.PortFrame{Port: uint32(sent.Port), Frame: sent.Frame})
				}
				request.Hops = append(request.Hops, hop)
			}
			node, err := r.describeForTrace()
			testenv.Check(t, err)
			hops, err := node.Trace(t.Context(), request)
			testenv.Check(t, err)

			forwarded := 0
			for i, hop := range hops {
				unplanned := slices.ContainsFunc(hop.GetFlows(), (*api.LiveFlow).GetUnplanned)
				if hop.GetError() != "" || len(hop.GetDifferences()) > 0 || unplanned {
					t.Fatalf("for %x on port %d: %v", request.GetHops()[i].GetReceived().GetFrame(), request.GetHops()[i].GetReceived().GetPort(), hop)
				}
				if len(hop.GetSent()) > 0 {
					forwarded++
				}
			}
			if forwarded == 0 || forwarded == len(hops) {
				t.Errorf("%d of %d frames are sent on, which tests too little", forwarded, len(hops))
			}
		})
	}
}
