package topology

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// draft repairs the sketch and adds its hosts and endpoints. Switches come first, in the file's order.
func (s *sketch) draft() (*draft, error) {
	if len(s.nodes) == 0 {
		return nil, s.file.Errorf(0, "the file has no nodes")
	}
	names := s.chooseNames()
	s.dropSelfLoops(names)
	s.joinArcs()
	s.warnAboutCapacities()
	promoted := s.promoteForwardingHosts(names)

	d := &draft{file: s.file}
	ids := make([]fabric.NodeID, len(s.nodes))
	for _, role := range [...]fabric.Role{fabric.Switch, fabric.Host} {
		for i, n := range s.nodes {
			if n.role == role {
				ids[i] = d.addNode(fabric.Node{Name: names[i], Role: role, Position: n.position}, n.line)
			}
		}
	}
	if err := s.addLinks(d, ids); err != nil {
		return nil, err
	}
	if len(promoted) == 0 && d.Nodes[len(d.Nodes)-1].Role == fabric.Switch {
		d.addHostOnEverySwitch(d.nodeNames())
	} else {
		switches := make([]fabric.NodeID, len(promoted))
		for i, index := range promoted {
			switches[i] = ids[index]
		}
		d.addDefaultHosts(switches, d.nodeNames())
	}
	d.addDefaultEndpoints()
	d.omitted = []Omission{OmittedEndpoints}
	s.file.Warnf(0, "the file names no endpoints, so each host gets one")
	for _, t := range s.traffic {
		for _, end := range [...]*string{&t.src, &t.dst} {
			index, err := s.lookUp(*end, t.line)
			if err != nil {
				return nil, err
			}
			*end = names[index]
		}
		d.traffic = append(d.traffic, t)
	}
	return d, nil
}

func (s *sketch) chooseNames() []string {
	spellings := make([]string, len(s.nodes))
	for i, n := range s.nodes {
		spellings[i] = cmp.Or(n.label, n.id)
	}
	names := uniqueNames(spellings)
	var changes []string
	for i, name := range names {
		if name != spellings[i] {
			changes = append(changes, fmt.Sprintf("%.60q to %s", spellings[i], name))
		}
	}
	if len(changes) > 0 {
		s.file.Warnf(0, "renamed %s, since names must be unique and made of A-Za-z0-9._-: %s", wording.Counted(len(changes), "node"), wording.SomeOf(changes))
	}
	return names
}

func (s *sketch) dropSelfLoops(names []string) {
	var on []string
	s.cables = slices.DeleteFunc(s.cables, func(c cable) bool {
		if c.a.node == c.b.node {
			on = append(on, names[c.a.node])
		}
		return c.a.node == c.b.node
	})
	if n := len(on); n > 0 {
		s.file.Warnf(0, "left out %s from a node to itself, on %s", wording.Counted(n, "link"), wording.SomeOf(slices.Compact(on)))
	}
}

// joinArcs makes one cable of each two opposite arcs, and of each arc that has no opposite.
func (s *sketch) joinArcs() {
	waiting := map[[2]plug][]int{}
	var kept []cable
	arcs, joined, uneven := 0, 0, 0
	for _, c := range s.cables {
		if c.oneWay {
			arcs++
			reverse := [2]plug{c.b, c.a}
			if twins := waiting[reverse]; len(twins) > 0 {
				twin := &kept[twins[0]]
				waiting[reverse] = twins[1:]
				joined++
				if twin.capacity != c.capacity {
					uneven++
					if twin.capacity == 0 || c.capacity != 0 && c.capacity < twin.capacity {
						twin.capacity = c.capacity
					}
				}
				continue
			}
			waiting[[2]plug{c.a, c.b}] = append(waiting[[2]plug{c.a, c.b}], len(kept))
		}
		kept = append(kept, c)
	}
	s.cables = kept
	if joined > 0 {
		s.file.Warnf(0, "joined the two directions of %s into one cable each", wording.Counted(joined, "link"))
	}
	if uneven > 0 {
		s.file.Warnf(0, "the two directions of %s differ in capacity, so the smaller is used", wording.Counted(uneven, "link"))
	}
	if single := arcs - 2*joined; single > 0 {
		s.file.Warnf(0, "a cable carries both directions, though the file gives only one for %s", wording.Counted(single, "link"))
	}
}

func (s *sketch) warnAboutCapacities() {
	missing := 0
	for _, c := range s.cables {
		if c.capacity == 0 {
			missing++
		}
	}
	if missing > 0 {
		s.file.Warnf(0, "no capacity is given for %d of %s, so they have no limit unless --capacity sets one", missing, wording.Counted(len(s.cables), "link"))
	}
}

// promoteForwardingHosts turns each host that is cabled to a host into a switch, and returns them.
func (s *sketch) promoteForwardingHosts(names []string) []int {
	var promoted []int
	for _, c := range s.cables {
		if s.nodes[c.a.node].role == fabric.Host && s.nodes[c.b.node].role == fabric.Host {
			promoted = append(promoted, c.a.node, c.b.node)
		}
	}
	slices.Sort(promoted)
	promoted = slices.Compact(promoted)
	var list []string
	for _, index := range promoted {
		s.nodes[index].role = fabric.Switch
		list = append(list, names[index])
	}
	if len(list) > 0 {
		s.file.Warnf(0, "a host that is cabled to another host becomes a switch with one host on it: %s", wording.SomeOf(list))
	}
	return promoted
}

// addLinks keeps the file's port names as interface names, as far as Linux allows.
func (s *sketch) addLinks(d *draft, ids []fabric.NodeID) error {
	pluggedOn := map[plug]int{} // the line
	for _, c := range s.cables {
		for _, p := range [...]plug{c.a, c.b} {
			if first, used := pluggedOn[p]; used {
				return s.file.Errorf(c.line, "port %.140q of %s already has the cable of line %d: a port takes one cable",
					p.port, d.Nodes[ids[p.node]].Name, first)
			}
			if p.port != "" {
				pluggedOn[p] = c.line
			}
		}
	}
	var changes []string
	endOf := func(p plug) fabric.End {
		end := fabric.End{Node: ids[p.node], Interface: p.port}
		if p.port == "" || fabric.ValidInterface(p.port) {
			return end
		}
		changes = append(changes, fmt.Sprintf("%.60q of %s", p.port, d.Nodes[end.Node].Name))
		safe := plug{p.node, safeInterface(p.port)}
		if _, used := pluggedOn[safe]; used {
			safe.port = ""
		}
		pluggedOn[safe] = 0
		end.Interface = safe.port
		return end
	}
	for _, c := range s.cables {
		d.addLink(fabric.Link{A: endOf(c.a), B: endOf(c.b), Capacity: c.capacity}, c.line)
	}
	if len(changes) > 0 {
		s.file.Warnf(0, "renamed %s to suit Linux: %s", wording.Counted(len(changes), "interface"), wording.SomeOf(changes))
	}
	return nil
}
