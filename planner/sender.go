package planner

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const (
	// An update of more new rules than lightUpdate is heavy. To bound memory, only mostHeavy of those are under way at
	// once, but for the ones to agents that have not read theirs within senderTimeout.
	lightUpdate, mostHeavy = 64, 16
	senderTimeout          = 2 * time.Second
)

// streamSender is the sending side of a session.
type streamSender struct {
	*server
	node   string
	own    *session
	stream agentStream

	// brief is set if the agent needs its ports only when they change, and ports is then nil once they are sent.
	begun, brief bool
	ports        []*api.Port
	tableSize    int
	flows        rpc.SentFlows
}

func (f *streamSender) run(ctx context.Context) (err error) {
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-f.own.revised:
			err = f.update(ctx)
		case <-f.own.askCounters:
			err = f.stream.Send(&api.PlannerMessage{Kind: &api.PlannerMessage_CountersRequest{CountersRequest: &api.CountersRequest{}}})
		case <-f.own.asking:
			err = f.ask()
		case <-f.own.faultsChanged:
			f.mu.Lock()
			told := f.told
			f.mu.Unlock()
			err = f.stream.Send(&api.PlannerMessage{Kind: &api.PlannerMessage_Troubles{Troubles: told}})
		}
	}
	return err
}

func (f *streamSender) update(ctx context.Context) error {
	f.mu.Lock()
	added, _ := f.own.due.rules.Size()
	heavy := f.own.due.whole || added > lightUpdate
	f.mu.Unlock()
	if heavy {
		if f.senders.Acquire(ctx, 1) != nil {
			return nil
		}
		release := sync.OnceFunc(func() { f.senders.Release(1) })
		defer release()
		defer time.AfterFunc(senderTimeout, release).Stop()
		f.workers <- struct{}{}
	}
	update, delta := f.next()
	if heavy {
		<-f.workers
	}
	if update == nil {
		return nil
	}
	if f.brief {
		for part := range delta.Split() {
			if err := f.send(part); err != nil {
				return err
			}
		}
	}
	delta.AddTo(update)
	return f.send(update)
}

func (f *streamSender) send(update *api.Update) error {
	return f.stream.Send(&api.PlannerMessage{Kind: &api.PlannerMessage_Update{Update: update}})
}

// encodePorts hides the underlay from an agent that is too old for tunnels, and has connected since the fabric was
// applied. It would take that interface for a cable, and so cut its host off.
func (f *streamSender) encodePorts(ports []flow.Port) []*api.Port {
	wire := rpc.EncodePorts(ports)
	lacks := func(feature flow.Feature) bool { return slices.Contains(f.own.missing, feature) }
	for i, port := range ports {
		if port.FarKind == fabric.VXLAN && slices.ContainsFunc(flow.Pipeline{Ports: []flow.Port{port}}.Features(), lacks) {
			wire[i].Interface = "tf-too-old"
		}
	}
	return wire
}

// next takes what is due: an update, and a delta to add to it. There is nothing for a node that the fabric has not had
// during this session, so that neither a planner without state nor a mistyped name wipes a node that is forwarding.
func (f *streamSender) next() (*api.Update, rpc.Delta) {
	f.mu.Lock()
	current, due, base := f.current, f.own.due, f.own.base
	f.own.due, f.own.base, f.own.lingers = nodeDelta{}, nil, false
	f.mu.Unlock()

	if due.whole {
		before, _ := base.pipeline(f.node)
		after, known := current.pipeline(f.node)
		if !f.brief { // such an agent does not know the reason, and another rule drops those frames too
			isProbe := func(r flow.Rule) bool { return r.Drops() == flow.Probe }
			before.Rules, after.Rules = slices.DeleteFunc(before.Rules, isProbe), slices.DeleteFunc(after.Rules, isProbe)
		}
		due.rules, f.ports, f.tableSize = due.rules.Then(rpc.Diff(before, after)), f.encodePorts(after.Ports), after.TableSize
		f.begun = f.begun || known
	} else if due.ports != nil {
		f.ports = f.encodePorts(due.ports)
	}
	if !f.begun {
		return nil, rpc.Delta{}
	}
	flows := current.applied.flowRules(f.node)
	update := &api.Update{Ports: f.ports, TableSize: uint32(f.tableSize)}
	f.flows.Advance(flows.List).AddTo(update)
	if f.brief {
		update.SamePorts, f.ports = !due.whole && due.ports == nil, nil
	}
	update.Generation, update.Revision, update.Measure = current.number, flows.Revision, current.applied.Day != nil
	added, removed := due.rules.Size()
	update.ByFlow = current.applied.byFlow()
	update.Urgent = !due.whole && due.ports == nil && added+removed == 0 && flows.Urgent
	update.IdleTimeoutMs = uint32(plan.IdleTimeout(current.applied.Options).Milliseconds())
	return update, due.rules
}
