package agent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// question is an address that the endpoints of a network may ask for.
type question struct {
	network uint64
	addr    netip.Addr
}

// answers reads from a pipeline what each question is answered with.
func answers(pipeline *flow.Pipeline) map[question]fabric.MAC {
	macs := map[question]fabric.MAC{}
	for _, rule := range pipeline.Rules {
		_, asks := rule.Match.Find(flow.Target)
		if rule.Table != flow.TableResolve || !asks || rule.Actions[0].Op != flow.OpSetEthDst {
			continue
		}
		addr := rule.Match.Addr(flow.Target)
		network, _ := rule.Match.Find(flow.Network)
		macs[question{network.Value.Lo, addr}] = fabric.MAC(rule.Actions[0].Arg)
	}
	return macs
}

// answerMemory is how long an answer is remembered after the last time it was given. An endpoint that
// moves or is replaced has none for a while.
const answerMemory = time.Hour

type pastAnswer struct {
	mac  fabric.MAC
	gone time.Time // zero while it is given
}

// announcer remembers what this node's endpoints may have cached.
type announcer struct {
	past map[question]pastAnswer
	// resolving has the rules that the answers which are given were read from.
	resolving []flow.Rule
}

// follow notes a pipeline's rules for questions, and reports whether they have changed.
func (a *announcer) follow(pipeline *flow.Pipeline) (changed bool) {
	before := a.resolving
	a.resolving = before[:0]
	for _, rule := range pipeline.Rules {
		if n := len(a.resolving); rule.Table == flow.TableResolve {
			changed = changed || n >= len(before) || !slices.Equal(before[n].Match, rule.Match) || !slices.Equal(before[n].Actions, rule.Actions)
			a.resolving = append(a.resolving, rule)
		}
	}
	return changed || len(a.resolving) != len(before)
}

// announce tells the endpoints of each answer that differs from the one before, by gratuitous ARP or
// unsolicited advertisement, so that their caches follow.
func (a *announcer) announce(after *flow.Pipeline, devices map[fabric.Port]device) error {
	if !a.follow(after) {
		return nil
	}
	old, now := a.past, time.Now()
	a.past = map[question]pastAnswer{}
	for q, was := range old {
		if was.gone.IsZero() {
			was.gone = now
		}
		if now.Sub(was.gone) < answerMemory {
			a.past[q] = was
		}
	}
	changed := map[uint64][]frames.Party{}
	for q, mac := range answers(after) {
		if was, known := old[q]; known && was.mac != mac {
			changed[q.network] = append(changed[q.network], frames.Party{MAC: mac, Addr: q.addr})
		}
		a.past[q] = pastAnswer{mac: mac}
	}
	if len(changed) == 0 {
		return nil
	}
	rules := flow.NewInterpreter(after.Rules)
	var announcements []outgoing
	for port, own := range senders(after) {
		for _, news := range changed[own.network] {
			// An endpoint must not hear its own address announced: it would take that for a conflict.
			asker := frames.Party{MAC: own.mac, Addr: news.Addr}
			if devices[port].up && len(rules.Run(port, frames.AddressRequest(asker, news.Addr)).Sent) > 0 {
				announcements = append(announcements, outgoing{devices[port].Index, frames.Announcement(news)})
			}
		}
	}
	return sendFrames(announcements)
}
