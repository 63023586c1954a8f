package discovery

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

const (
	// unnamed is for a plain switch that gives no name.
	unnamed = "segment"
	// longestName is of a plain switch, without the number that tells it from a namesake.
	longestName = 63
)

// cluster is the ports of one segment that hear the same equipment, or none. They are taken to be on one switch.
type cluster struct {
	ports segment
	// equipment is nil if they hear none.
	equipment *api.Sender
	segment   int
	// isAlone is set if it is one port, which hears no agent.
	isAlone bool
	// node is its switch, once isPlaced is set.
	node     fabric.NodeID
	isPlaced bool
}

func (c *cluster) isChassisOf(other *cluster) bool {
	return c.equipment != nil && other.equipment != nil && c.equipment.GetChassis() == other.equipment.GetChassis()
}

// nameOf makes a node's name of equipment's system name, without its domain.
func nameOf(equipment *api.Sender) string {
	name := equipment.GetNode()
	if _, err := netip.ParseAddr(name); err != nil {
		name, _, _ = strings.Cut(name, ".")
	}
	name = tame(name)
	return cmp.Or(name[:min(len(name), longestName)], unnamed)
}

// tame keeps the letters, digits and underscores of a text, and has one dash for each run of other characters.
func tame(text string) string {
	return strings.Join(strings.FieldsFunc(text, func(r rune) bool {
		return r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
	}), "-")
}

func clustersOf(shared []segment) (all []*cluster) {
	for i, s := range shared {
		first := len(all)
		for _, p := range s {
			own := &cluster{equipment: p.equipment, segment: i, isAlone: len(s) == 1}
			at := slices.IndexFunc(all[first:], func(c *cluster) bool { return c.isChassisOf(own) || c.equipment == nil && own.equipment == nil })
			if at >= 0 {
				own = all[first+at]
			} else {
				all = append(all, own)
			}
			own.ports = append(own.ports, p)
		}
	}
	// Those with a name, and then the larger ones, choose first.
	rank := func(c *cluster) int {
		if c.equipment == nil {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(all, func(a, b *cluster) int { return cmp.Or(rank(a)-rank(b), len(b.ports)-len(a.ports)) })
	return all
}

// addPlainSwitches finds or adds the switches of segments, and notes their links.
func (m *merger) addPlainSwitches(shared []segment) {
	clusters := clustersOf(shared)
	m.keepSwitches(clusters)
	for _, c := range clusters {
		if !c.isPlaced {
			c.node, c.isPlaced = m.switchFor(c, clusters), true
		}
	}
	// joined has the plain switches that are cabled to each other.
	joined := unionfind.New[fabric.NodeID](len(m.f.Nodes))
	// named has the names of the switches' ports that are in use.
	named := map[fabric.End]bool{}
	for _, link := range m.running.Links {
		if m.f.Nodes[link.A.Node].Kind == fabric.Plain && m.f.Nodes[link.B.Node].Kind == fabric.Plain {
			joined.Join(link.A.Node, link.B.Node)
		}
		named[fabric.End{Node: link.A.Node, Interface: link.A.Interface}] = true
		named[fabric.End{Node: link.B.Node, Interface: link.B.Interface}] = true
	}
	for _, c := range clusters {
		for _, p := range c.ports {
			m.heard = append(m.heard, fabric.Link{A: m.endOf(p), B: m.switchEnd(c, p, joined, named)})
		}
	}
	firstOfSegment, firstOfSwitch := map[int]*cluster{}, map[fabric.NodeID]*cluster{}
	for _, c := range clusters {
		firstOfSegment[c.segment], firstOfSwitch[c.node] = cmp.Or(firstOfSegment[c.segment], c), cmp.Or(firstOfSwitch[c.node], c)
		name := m.f.Nodes[c.node].Name
		if hub := firstOfSegment[c.segment].node; joined.Join(hub, c.node) {
			m.Guesses = append(m.Guesses, fmt.Sprintf("a link joins %s and %s, as frames pass between them", m.f.Nodes[hub].Name, name))
			m.heard = append(m.heard, fabric.Link{A: fabric.End{Node: hub}, B: fabric.End{Node: c.node}})
		}
		if other := firstOfSwitch[c.node]; other.segment != c.segment {
			m.warnf("%s and %s hear %s, but not each other: see whether their ports there are in one VLAN", other.ports, c.ports, name)
			m.unsettle(c.ports...)
		}
	}
}

// keepSwitches gives clusters the plain switches that most of their ports have in the running fabric, whatever their names.
func (m *merger) keepSwitches(clusters []*cluster) {
	type claim struct {
		cluster *cluster
		node    fabric.NodeID
	}
	announced := map[string]bool{}
	var claims []claim
	votes := map[claim]int{}
	for _, c := range clusters {
		if c.equipment != nil {
			announced[nameOf(c.equipment)] = true
		}
		for _, p := range c.ports {
			if node, kind, _ := m.farOf(p.end); kind == fabric.Plain {
				claims = append(claims, claim{cluster: c, node: node})
				votes[claim{cluster: c, node: node}]++
			}
		}
	}
	slices.SortStableFunc(claims, func(a, b claim) int { return votes[b] - votes[a] })
	owners := map[fabric.NodeID]*cluster{}
	for _, claim := range claims {
		c, name := claim.cluster, m.f.Nodes[claim.node].Name
		owner := cmp.Or(owners[claim.node], c)
		hasMoved := c.equipment != nil && nameOf(c.equipment) != name && announced[name]
		mayShare := owner.segment == c.segment || c.isAlone && c.isChassisOf(owner)
		if !c.isPlaced && !hasMoved && mayShare {
			c.node, c.isPlaced, owners[claim.node] = claim.node, true, owner
		}
	}
}

// switchFor returns the switch of a cluster that keeps none. It may add one.
func (m *merger) switchFor(c *cluster, clusters []*cluster) fabric.NodeID {
	name := nameOf(c.equipment)
	id, exists := m.nodes[name]
	isFree := exists && c.equipment != nil && m.f.Nodes[id].Kind == fabric.Plain
	for _, other := range clusters {
		if !other.isPlaced {
			continue
		}
		// Two groups that hear one switch, and each only itself, are in two VLANs.
		isSameSwitch := c.isChassisOf(other) && (c.isAlone || other.isAlone)
		if isSameSwitch || c.equipment == nil && other.segment == c.segment {
			return other.node
		}
		isFree = isFree && other.node != id
	}
	if isFree {
		return id
	}
	if c.equipment == nil {
		m.unsettle(c.ports...)
	}
	free := name
	for n := 2; m.taken[free]; n++ {
		free = fmt.Sprint(name, "-", n)
	}
	return m.addNode(fabric.Node{Name: free, Role: fabric.Switch, Kind: fabric.Plain})
}

// switchEnd returns the far end of a port's cable. A new one is named as the switch names it, if Linux could.
func (m *merger) switchEnd(c *cluster, p *port, joined unionfind.Forest[fabric.NodeID], named map[fabric.End]bool) fabric.End {
	// No one can hear which of some silent switches that are cabled to each other a port is on.
	if node, kind, _ := m.farOf(p.end); kind == fabric.Plain && (node == c.node || c.equipment == nil && joined.Root(node) == joined.Root(c.node)) {
		return fabric.End{Node: node}
	}
	far := fabric.End{Node: c.node, Interface: tame(p.equipment.GetInterface())}
	if !fabric.ValidInterface(far.Interface) || named[far] {
		return fabric.End{Node: c.node}
	}
	named[far] = true
	return far
}
