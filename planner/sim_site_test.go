package planner

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// site is the machines and cables of a world. A fabric file lists some of them.
type site struct {
	// The last host is the one that a file may leave out.
	switches, hosts []string
	// plain are those of the switches that have no agent.
	plain  []string
	cables []*simCable
	// listed are the guests of the file, and pods those that the API adds.
	listed, pods []*simGuest
	// numbered is set if files give the ports' numbers. Without them, a new cable renumbers others.
	numbered bool
}

// simCable joins two nodes. Its interface on each is named for the other.
type simCable struct {
	ends [2]string
	// spare is set if a file may leave it out.
	spare         bool
	cut, flapping bool
}

func (c *simCable) String() string { return c.ends[0] + "-" + c.ends[1] }

func interfaceTo(node string) string { return "to-" + node }

type simGuest struct {
	frames.Party
	name, network string
	// node is where a file puts it. A pod with a port is a bare-metal machine, which is always on that node.
	node string
	port uint32
	// probes is filled in when it is first needed.
	probes []probe
}

func newSite(random *rand.Rand) site {
	s := site{
		switches: []string{"a", "b", "c", "d", "e"}[:3+random.IntN(3)],
		hosts:    []string{"w", "x", "y", "z"}[random.IntN(2):],
		numbered: random.IntN(4) > 0,
	}
	for i, name := range s.switches {
		for j, other := range s.switches[:i] {
			inRing := j == i-1 || j == 0 && i == len(s.switches)-1
			s.cables = append(s.cables, &simCable{ends: [2]string{other, name}, spare: !inRing || len(s.switches) == 3 && j != i-1})
		}
	}
	guest := func(name, network string, number int) *simGuest {
		party := frames.Party{MAC: 0x5254_0000_0000 + fabric.MAC(number), Addr: netip.AddrFrom4([4]byte{10, 0, 0, byte(number)})}
		return &simGuest{Party: party, name: name, network: network}
	}
	for i, host := range s.hosts {
		at := random.Perm(len(s.switches))
		s.cables = append(s.cables, &simCable{ends: [2]string{host, s.switches[at[0]]}})
		if random.IntN(3) == 0 {
			s.cables = append(s.cables, &simCable{ends: [2]string{host, s.switches[at[1]]}, spare: true})
		}
		s.listed = append(s.listed, guest("vm-"+host, "red", 1+i))
		s.listed[i].node = host
	}
	// The two networks have the same MACs and addresses.
	for i := range 4 {
		s.pods = append(s.pods, guest(fmt.Sprint("pod", i), []string{"red", "blue"}[i%2], 10+i/2))
	}
	if random.IntN(4) == 0 {
		first, second := guest("metal0", "red", 20), guest("metal1", "blue", 20)
		first.node, first.port, second.node, second.port = "a", 40, "a", 41
		s.listed, s.pods = append(s.listed, first), append(s.pods, second)
	}
	return s
}

func (s site) spareHost() string { return s.hosts[len(s.hosts)-1] }

func (s site) guest(name string) *simGuest {
	isNamed := func(g *simGuest) bool { return g.name == name }
	if at := slices.IndexFunc(s.listed, isNamed); at >= 0 {
		return s.listed[at]
	}
	return s.pods[slices.IndexFunc(s.pods, isNamed)]
}

// cableAt returns the cable on an interface of a node, and the node at its other end.
func (s site) cableAt(node, iface string) (*simCable, string) {
	far := strings.TrimPrefix(iface, interfaceTo(""))
	at := slices.IndexFunc(s.cables, func(c *simCable) bool { return c.ends == [2]string{node, far} || c.ends == [2]string{far, node} })
	return s.cables[at], far
}

// blueprint is what an operator applies.
type blueprint struct {
	options   *api.PlanOptions
	spares    []*simCable
	spareHost bool
}

func (b blueprint) String() string {
	return fmt.Sprintf("%v with the cables %v; the spare host: %t", b.options, b.spares, b.spareHost)
}

func (s site) file(b blueprint) string {
	has := func(node string) bool { return b.spareHost || node != s.spareHost() }
	hosts := slices.DeleteFunc(slices.Clone(s.hosts), func(host string) bool { return !has(host) })
	switches := slices.Clone(s.switches)
	for i, name := range switches {
		if s.isPlain(name) {
			switches[i] = "{kind: plain, name: " + name + "}"
		}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "version: 1\nswitches: [%s]\nhosts: [%s]\nnetworks: [red, blue]\nlinks:\n", strings.Join(switches, ", "), strings.Join(hosts, ", "))
	for i, c := range s.cables {
		port := ""
		if s.numbered {
			port = fmt.Sprint(i+1, ":")
		}
		if has(c.ends[0]) && (!c.spare || slices.Contains(b.spares, c)) {
			fmt.Fprintf(&text, "  - [%s:%s%s, %s:%s%s]\n", c.ends[0], port, interfaceTo(c.ends[1]), c.ends[1], port, interfaceTo(c.ends[0]))
		}
	}
	text.WriteString("endpoints:\n")
	for _, g := range s.listed {
		place := "host: " + g.node
		if g.port != 0 {
			place = fmt.Sprintf("switch: %s, port: %d", g.node, g.port)
		}
		if has(g.node) {
			fmt.Fprintf(&text, "  - {name: %s, %s, network: %s, mac: %q, addresses: [%s/24]}\n", g.name, place, g.network, g.MAC, g.Addr)
		}
	}
	return text.String()
}

func (g *simGuest) on(node string) *api.Endpoint {
	return &api.Endpoint{Name: g.name, Node: node, Port: g.port, Network: g.network, Mac: g.MAC.String(), Addresses: []string{g.Addr.String() + "/24"}}
}
