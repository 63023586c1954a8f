package level0

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// nodeSlot is a slot on a node.
type nodeSlot struct {
	node fabric.NodeID
	slot uint8
}

// slotOf returns the slot whose endpoint would have mac among its labels.
func (p *Plan) slotOf(mac fabric.MAC) (nodeSlot, bool) {
	code, ok := CodeOf(mac)
	if !ok {
		return nodeSlot{}, false
	}
	node, ok := p.scheme.Destination(code)
	return nodeSlot{node, uint8(mac)}, ok
}

// vacancy is a free slot whose labels guests may still have cached, and frames may still bear.
type vacancy struct {
	Slot uint8 `json:"slot"`
	// identity is whom they stood for; it is zero if they stood for several.
	identity
}

// addVacancy adds a slot to a node's vacancies, which are in the order of their age.
func addVacancy(vacancies []vacancy, slot uint8, holder identity) []vacancy {
	at := slices.IndexFunc(vacancies, func(v vacancy) bool { return v.Slot == slot })
	if at < 0 {
		return append(vacancies, vacancy{slot, holder})
	}
	if vacancies[at].identity != holder {
		vacancies[at].identity = identity{}
	}
	return vacancies
}

// assignSlots tells each node's endpoints apart by a label's last octet.
func (p *Plan) assignSlots(past *History) error {
	f, nodes, held := p.Fabric, map[string]fabric.NodeID{}, map[identity]nodeSlot{}
	p.slots, p.vacancies = make([]uint8, len(f.Endpoints)), make([][]vacancy, len(f.Nodes))
	for id, node := range f.Nodes {
		nodes[node.Name], p.vacancies[id] = fabric.NodeID(id), slices.Clone(past.record.Vacated[node.Name])
	}
	// Every slot that was in use counts as freed, until its holder turns out to be still there.
	for _, name := range slices.Sorted(maps.Keys(past.record.Networks)) {
		network := past.record.Networks[name]
		for _, member := range slices.Concat(network.Members, network.Further) {
			if node, kept := nodes[member.Node]; kept {
				holder := identity{name, member.MAC}
				held[holder], p.vacancies[node] = nodeSlot{node, member.Slot}, addVacancy(p.vacancies[node], member.Slot, holder)
			}
		}
		for _, node := range slices.Sorted(maps.Keys(network.Issued)) {
			for place, labels := range network.issued(node) {
				holder := identity{name, network.Members[place].MAC}
				for _, label := range labels {
					if at, ok := p.slotOf(label); ok && at != held[holder] {
						p.vacancies[at.node] = addVacancy(p.vacancies[at.node], at.slot, holder)
					}
				}
			}
		}
	}
	p.keepFurtherSlots(held)
	for node := range fabric.NodeID(len(f.Nodes)) {
		err := p.giveSlots(node, func(i int) (uint8, bool) {
			at, known := held[p.identity(i)]
			return at.slot, known && at.node == node
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// keepFurtherSlots leaves further MACs the slots that they held, where they may have them still.
func (p *Plan) keepFurtherSlots(held map[identity]nodeSlot) {
	p.furtherSlots = map[fabric.MAC]uint8{}
	for i := range p.Fabric.Endpoints {
		e := &p.Fabric.Endpoints[i]
		for _, mac := range e.MACs {
			alias := p.alias(i, mac)
			at, known := held[identity{Network: p.Fabric.Networks[e.Network].Name, MAC: alias}]
			if known && at.node == e.Node && !slices.Contains(p.barred[e.Node], at.slot) {
				p.furtherSlots[alias] = at.slot
			}
		}
	}
}

// giveSlots gives a node's endpoints their slots, and takes those out of its vacancies.
//
// An endpoint keeps the slot that it had, and a new one starts looking at a hash of its identity, so that
// labels hardly depend on the other endpoints even without a history. No one gets a slot that would make a
// label equal a registered MAC. Another's vacancy is the last resort, and then the oldest.
func (p *Plan) giveSlots(node fabric.NodeID, had func(endpoint int) (slot uint8, returning bool)) error {
	endpoints := p.Fabric.Endpoints
	var taken [fabric.MaxEndpointsPerNode]bool
	for _, slot := range p.barred[node] {
		taken[slot] = true
	}
	var newAliases []fabric.MAC
	for _, i := range p.local[node] {
		for _, mac := range endpoints[i].MACs {
			alias := p.alias(i, mac)
			if slot, kept := p.furtherSlots[alias]; kept {
				taken[slot] = true
			} else {
				newAliases = append(newAliases, alias)
			}
		}
	}
	meant := map[uint8]identity{}
	for _, v := range p.vacancies[node] {
		meant[v.Slot] = v.identity
	}
	waiting := slices.SortedFunc(slices.Values(p.local[node]), func(a, b int) int { return cmp.Compare(endpoints[a].Name, endpoints[b].Name) })
	take := func(i int, slot uint8) bool {
		free := !taken[slot]
		if free {
			taken[slot], p.slots[i] = true, slot
		}
		return free
	}
	// placeAll places those who can have one of the first few slots of their choice.
	placeAll := func(choices int, onlyReturning bool) {
		waiting = slices.DeleteFunc(waiting, func(i int) bool {
			own := p.identity(i)
			first, returning := had(i)
			if !returning {
				first = sha256.Sum256([]byte(own.Network + " " + own.MAC.String()))[0]
			}
			for n := 0; n < choices && (returning || !onlyReturning); n++ {
				if before, used := meant[first+uint8(n)]; (!used || before == own) && take(i, first+uint8(n)) {
					return true
				}
			}
			return false
		})
	}
	placeAll(1, true)
	placeAll(1, false)
	placeAll(len(taken), false)
	for _, i := range waiting {
		if !slices.ContainsFunc(p.vacancies[node], func(v vacancy) bool { return take(i, v.Slot) }) {
			return fmt.Errorf("every label left for endpoint %s is some endpoint's MAC: change those MACs, which look like %s, or move it off %s",
				endpoints[i].Name, origin, p.Fabric.Nodes[node].Name)
		}
	}
	for _, alias := range newAliases {
		slot, found := freeSlot(&taken, p.vacancies[node], uint8(alias))
		if !found {
			return fmt.Errorf("the endpoints of %s and their further MACs are more than %d: move some to another node", p.Fabric.Nodes[node].Name, len(taken))
		}
		taken[slot], p.furtherSlots[alias] = true, slot
	}
	p.vacancies[node] = slices.DeleteFunc(p.vacancies[node], func(v vacancy) bool { return taken[v.Slot] })
	return nil
}

// freeSlot returns the next slot from a first that no label has meant, or else the oldest vacancy.
func freeSlot(taken *[fabric.MaxEndpointsPerNode]bool, vacancies []vacancy, first uint8) (uint8, bool) {
	for n := range len(taken) {
		slot := first + uint8(n)
		if !taken[slot] && !slices.ContainsFunc(vacancies, func(v vacancy) bool { return v.Slot == slot }) {
			return slot, true
		}
	}
	for _, v := range vacancies {
		if !taken[v.Slot] {
			return v.Slot, true
		}
	}
	return 0, false
}
