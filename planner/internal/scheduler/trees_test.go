package scheduler

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// Each host has one endpoint. The one on h1 sends, and every tree with two members branches at s.
const star = `version: 1
switches: [s]
hosts: [h1, h2, h3, h4]
links: [[h1, s], [h2, s], [h3, s], [h4, s]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24]}
  - {name: b, host: h2, addresses: [10.0.0.2/24]}
  - {name: c, host: h3, addresses: [10.0.0.3/24]}
  - {name: d, host: h4, addresses: [10.0.0.4/24]}
`

var testGroup = netip.MustParseAddr("239.1.1.1")

// audience plays the agents of a star.
type audience struct {
	*traffic
	t *testing.T
	// held has the rules that each node goes by.
	held      map[string][]flow.Rule
	revisions map[string]uint64
	members   []string
	// away names a node whose agent does nothing, and stale one that acknowledges rules before it goes by them.
	away, stale string
}

func newAudience(t *testing.T, file string) *audience {
	a := &audience{traffic: start(t, file, "portstack"), t: t, held: map[string][]flow.Rule{}, revisions: map[string]uint64{}, members: []string{"h2", "h3"}}
	a.run(time.Second)
	a.Hear("h1", &api.AgentMessage{Kind: &api.AgentMessage_NewFlow{NewFlow: a.flowOf("h1")}})
	a.run(time.Second)
	return a
}

func (a *audience) pipeline(node fabric.NodeID) flow.Pipeline {
	return a.plan.Pipeline(node, func(string) bool { return true })
}

func (a *audience) flowOf(host string) *api.Flow {
	return &api.Flow{Label: uint64(a.pipeline(a.ids[host]).Endpoints[0].Source), Group: testGroup.AsSlice()}
}

// run lets the agents work for a while. All that time, some hosts must get each datagram once.
func (a *audience) run(d time.Duration, steady ...string) {
	a.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		for _, node := range a.nodes {
			if node.Name == a.away {
				continue
			}
			rules, joined := a.rulesOf(node.Name), &api.Memberships{Complete: true}
			if rules.Revision != a.revisions[node.Name] && node.Name != a.stale {
				a.held[node.Name], a.revisions[node.Name] = rules.List, rules.Revision
				a.expect(steady)
			}
			if slices.Contains(a.members, node.Name) {
				joined.Joined = []*api.Flow{a.flowOf(node.Name)}
			}
			a.hear(node.Name, &api.Report{Revision: rules.Revision, Memberships: joined})
		}
	}
	a.expect(steady)
}

func (a *audience) expect(hosts []string) {
	a.t.Helper()
	copies := a.send()
	if slices.ContainsFunc(hosts, func(host string) bool { return copies[host] != 1 }) {
		a.t.Fatalf("a datagram reaches %v", copies)
	}
}

func (a *audience) send() (copies map[string]int) {
	hosts, sender := a.plan.Level0(), a.plan.Fabric.Endpoints[0]
	network := verify.NewNetwork(a.plan.Fabric, hosts.Plugs, func(node fabric.NodeID) []flow.Rule {
		return slices.Concat(a.pipeline(node).Rules, a.held[a.name(node)])
	})
	from := frames.Party{MAC: sender.MAC, Addr: sender.Addresses[0].Addr(), Port: 9}
	frame := frames.UDP(from, frames.Party{MAC: frames.GroupMAC(testGroup), Addr: testGroup, Port: 9}, nil)
	copies = map[string]int{}
	for _, arrival := range network.Send(verify.Place{Node: sender.Node, Port: hosts.Port(0)}, frame).Arrivals {
		copies[a.name(arrival.Node)]++
	}
	return copies
}

func TestMembersThatStayMissNothing(t *testing.T) {
	for name, disturb := range map[string]func(*audience){
		"a member's agent is away": func(a *audience) {
			a.away = "h2"
			a.run(5*time.Second, "h2", "h3")
		},
		"the sender's cache is stale": func(a *audience) {
			a.stale = "h1"
			a.run(lingerTime, "h2", "h3")
		},
		"the planner restarts before the sender has moved": func(a *audience) {
			a.away = "h1"
			a.run(time.Second, "h2", "h3")
			stored, thaw := a.Freeze()
			thaw(true)
			a.traffic = start(a.t, star, "portstack")
			_, err := a.Inherit(stored)
			testenv.Check(a.t, err)
			a.Start(nil)
			a.run(6*time.Second, "h2", "h3")
		},
		"others come and go without a pause": func(a *audience) {
			for i := range 50 {
				a.members = []string{"h2", "h3", "h4"}[:3-i%2]
				a.run(150*time.Millisecond, "h2", "h3")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a := newAudience(t, star)
				a.members = []string{"h2", "h3", "h4"}
				disturb(a)
				a.members, a.away, a.stale = []string{"h2", "h3", "h4"}, "", ""
				a.run(2*lingerTime, "h2", "h3")
				a.run(time.Second, a.members...)
				if rules := a.held["s"]; len(rules) != 1 {
					t.Errorf("the switch keeps %v", rules)
				}
			})
		})
	}
}

func TestAnOldTreeMakesRoomForANewOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		roomy := start(t, star, "portstack")
		size := len(roomy.plan.Table(roomy.ids["s"])) + 2
		a := newAudience(t, strings.Replace(star, "[s]", fmt.Sprintf("[{name: s, table_size: %d}]", size), 1))
		for _, members := range [][]string{{"h2", "h3", "h4"}, {"h2", "h3"}, {"h2", "h3", "h4"}} {
			a.members = members
			a.run(lingerTime/4, "h2", "h3")
			if copies := a.send(); len(copies) != len(members) || len(a.held["s"]) > 2 {
				t.Fatalf("a datagram for %v reaches %v, by %v", members, copies, a.held["s"])
			}
		}
	})
}
