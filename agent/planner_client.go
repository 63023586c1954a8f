package agent

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// The wait before connecting again doubles between these.
const (
	shortestBackoff = 50 * time.Millisecond
	longestBackoff  = 2 * time.Second
)

// plannerClient is the stream to the planner. Its channels each hold only the latest value, so neither a
// slow node nor an absent planner makes anything queue.
type plannerClient struct {
	client *rpc.Client
	node   string
	log    *slog.Logger
	// connected is set while a planner has spoken on the stream.
	connected atomic.Bool

	goals          chan goal
	countersWanted chan struct{}
	reports        chan *api.Report
	counters       chan *api.Counters
	// flows is a queue. What does not fit is left out, as it will be said again.
	flows chan *api.AgentMessage
	// claims is a queue that waits for a planner, as an endpoint may not say again what it has taken over.
	claims     chan claim
	linkFaults chan map[flow.Link]flow.Trouble
	inspection
}

type claim struct {
	endpoint string
	addr     netip.Addr
	// released is set if the guest has given a made-up address up.
	released bool
	at       time.Time
}

// dial refuses a certificate with which the planner would never let this node in.
func (c Config) dial() (*rpc.Client, error) {
	client, err := rpc.DialPlanners(c.Planner, c.Certs)
	if err != nil || client.Certs == nil {
		return client, err
	}
	if held := client.Certs.Identity(); held.Role != certs.Admin && held != (certs.Identity{Role: certs.Agent, Name: c.Node}) {
		return nil, fmt.Errorf("%s holds the certificate of %s, and this is the agent of %s: check --node, or run `tinyfib certs issue agent %[3]s`", c.Certs, held, c.Node)
	}
	return client, nil
}

func newPlannerClient(client *rpc.Client, node string, log *slog.Logger) *plannerClient {
	return &plannerClient{
		client: client, node: node, log: log, inspection: newInspection(),
		goals: make(chan goal, 1), countersWanted: make(chan struct{}, 1), reports: make(chan *api.Report, 1), counters: make(chan *api.Counters, 1),
		flows: make(chan *api.AgentMessage, 4096), claims: make(chan claim, 1024), linkFaults: make(chan map[flow.Link]flow.Trouble, 1),
	}
}

// claim forgets the oldest claim if there is no room.
func (p *plannerClient) claim(c claim) {
	c.at = time.Now()
	for {
		select {
		case p.claims <- c:
			return
		default:
		}
		select {
		case <-p.claims:
		default:
		}
	}
}

func (p *plannerClient) wantFlow(key flow.Key) {
	p.tell(&api.AgentMessage{Kind: &api.AgentMessage_NewFlow{NewFlow: flowMessage(key)}})
}

func (p *plannerClient) idleFlow(key flow.Key) {
	p.tell(&api.AgentMessage{Kind: &api.AgentMessage_IdleFlow{IdleFlow: flowMessage(key)}})
}

func (p *plannerClient) tell(message *api.AgentMessage) {
	select {
	case p.flows <- message:
	default:
	}
}

func (p *plannerClient) run(ctx context.Context) {
	if p.client.Certs != nil {
		go p.client.Certs.Watch(ctx, time.Minute, p.log)
	}
	backoff, logged := shortestBackoff, ""
	for {
		heard, err := p.session(ctx)
		p.connected.Store(false)
		p.client.Disconnect()
		p.hear(nil)
		replace(p.linkFaults, nil) // no one would say when they are over
		if ctx.Err() != nil {
			return
		}
		if heard {
			backoff, logged = shortestBackoff, ""
		}
		if err.Error() != logged {
			logged = err.Error()
			p.log.Warn("no planner; forwarding goes on, and the agent keeps trying", "error", err)
		}
		// The jitter keeps a restarted planner from meeting all its agents at once.
		sleep(ctx, backoff/2+rand.N(backoff/2))
		backoff = min(2*backoff, longestBackoff)
	}
}

// session follows one stream until it fails, and reports whether the planner said anything on it.
func (p *plannerClient) session(ctx context.Context) (heard bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	for len(p.flows) > 0 {
		<-p.flows // it may no longer be true
	}
	stream, reporter := p.client.Sync(ctx), &rpc.Reporter{}
	sending, greeted := make(chan struct{}), make(chan chan claim, 1)
	defer func() {
		cancel()
		<-sending
		_ = stream.CloseResponse() // the stream has failed already
	}()
	go func() {
		defer close(sending)
		// A failed send shows as the error of Receive, which tells more.
		defer stream.CloseRequest() //nolint:errcheck
		message := reporter.Hello(p.node)
		var claims chan claim // nil until the stream is known to work
		for message == nil || stream.Send(message) == nil {
			select {
			case <-ctx.Done():
				return
			case claims = <-greeted:
				message = nil
			case c := <-claims:
				age := uint32(min(time.Since(c.at).Milliseconds(), math.MaxUint32))
				message = &api.AgentMessage{Kind: &api.AgentMessage_Claim{Claim: &api.Claim{Endpoint: c.endpoint, Address: c.addr.AsSlice(), AgeMs: age, Released: c.released}}}
			case message = <-p.flows:
			case message = <-p.answers:
			case report := <-p.reports:
				message = reporter.Message(report)
			case counters := <-p.counters:
				message = &api.AgentMessage{Kind: &api.AgentMessage_Counters{Counters: counters}}
			}
		}
	}()
	var receiver rpc.Receiver
	for ; ; heard = true {
		message, err := stream.Receive()
		if err != nil {
			return heard, err
		}
		if !heard {
			p.connected.Store(true)
			greeted <- p.claims
		}
		p.hear(message)
		if told := message.GetTroubles(); told != nil {
			linkFaults := map[flow.Link]flow.Trouble{}
			for link, fault := range told.GetLinks() {
				linkFaults[flow.Link(link)] = flow.Trouble(fault)
			}
			replace(p.linkFaults, linkFaults)
		}
		if update := message.GetUpdate(); update != nil {
			reporter.Hear(update)
			pipeline, err := receiver.Apply(update)
			if update.GetMore() {
				continue
			}
			replace(p.goals, goal{
				generation: update.GetGeneration(), revision: update.GetRevision(), pipeline: pipeline, unreadable: err,
				idleTimeout: time.Duration(update.GetIdleTimeoutMs()) * time.Millisecond,
				measure:     update.GetMeasure(), byFlow: update.GetByFlow(), urgent: update.GetUrgent(),
			})
		}
		if message.GetCountersRequest() != nil {
			signal(p.countersWanted)
		}
	}
}
