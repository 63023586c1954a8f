package agent

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestPendingQueueLimitsEachSenderAndReleasesInOrder(t *testing.T) {
	const scanner, quiet, target fabric.MAC = 0x0200_0000_0001, 0x0200_0000_0002, 0x0200_0000_9000
	ns, far := testenv.Namespace(t), testenv.Namespace(t)
	testenv.Veth(t, ns, far, "uplink")
	pipeline := &flow.Pipeline{Ports: []flow.Port{{Number: 1, Interface: "uplink"}, {Number: flow.AgentPort, Interface: "tf-new"}}}
	for _, source := range []fabric.MAC{scanner, quiet} {
		pipeline.Endpoints = append(pipeline.Endpoints, flow.Endpoint{Source: source})
	}
	var mu sync.Mutex
	asked := map[fabric.MAC]bool{}
	// At this rate no sender earns a second flow while the test lasts.
	q := newPendingQueue(0.001, func(key flow.Key) {
		mu.Lock()
		defer mu.Unlock()
		asked[key.Label] = true
	}, nil, newDropLog())
	defer q.close()
	update := func() {
		testenv.Check(t, ns.Do(func() error {
			devices, _, err := findDevices(portbind.Binding{Ports: pipeline.Ports})
			if err != nil {
				return err
			}
			return q.update(pipeline, devices)
		}))
	}
	update()
	in, out := testenv.NewTap(t, ns, "tf-new"), testenv.NewTap(t, far, "uplink")
	for i := range fabric.MAC(100) {
		in.Send(frames.Plain(scanner, 0x0200_0000_1000+i))
	}
	var sent [][]byte
	for i := range byte(5 * releaseBurst) {
		sent = append(sent, append(frames.Plain(quiet, target), i))
		in.Send(sent[i])
	}
	testenv.Eventually(t, func() error {
		dropped := q.dropped.counted()[flow.TooManyFlows]
		mu.Lock()
		defer mu.Unlock()
		if len(asked) != 2 || !asked[target] || dropped != 99 {
			return fmt.Errorf("asked for %v, and dropped %d", asked, dropped)
		}
		return nil
	})
	got := out.Take()
	if len(got) > 0 {
		t.Fatalf("frames left before their flow had a rule: %x", got)
	}
	pipeline.Rules = append(pipeline.Rules, flow.Rule{Table: flow.TableFlow, Match: flow.All(flow.Is(flow.EthDst, target)), Actions: []flow.Action{flow.Output(1)}})
	update()
	testenv.Eventually(t, func() error {
		got = append(got, out.Take()...)
		if !slices.EqualFunc(got, sent, slices.Equal) {
			return fmt.Errorf("got %x", got)
		}
		return nil
	})
}
