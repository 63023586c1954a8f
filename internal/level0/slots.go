package level0

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// seat is a slot on a node.
type seat struct {
	node fabric.NodeID
	slot uint8
}

// seatOf returns the seat whose holder would have mac among its labels.
func (p *Plan) seatOf(mac fabric.MAC) (seat, bool) {
	code, ok := CodeOf(mac)
	if !ok {
		return seat{}, false
	}
	node, ok := p.scheme.Destination(code)
	return seat{node, uint8(mac)}, ok
}

// assignSlots tells each node's endpoints apart by a label's last octet.
//
// An endpoint keeps the slot that it had, and a new one starts looking at a hash of its identity, so that
// labels hardly depend on the other endpoints even without a history. No one gets a slot that would
// make a label equal a registered MAC. While others are free, no one gets a slot whose labels meant
// another endpoint before either: guests may have them cached, and frames may be on their way.
func (p *Plan) assignSlots() error {
	endpoints := p.Fabric.Endpoints
	barred := map[seat]bool{}
	for _, endpoint := range endpoints {
		if at, ok := p.seatOf(endpoint.MAC); ok {
			barred[at] = true
		}
	}
	meant := p.pastMeanings()
	p.slots = make([]uint8, len(endpoints))
	for node, local := range p.local {
		var taken [fabric.MaxEndpointsPerNode]bool
		waiting := slices.SortedFunc(slices.Values(local), func(a, b int) int { return cmp.Compare(endpoints[a].Name, endpoints[b].Name) })
		// seatAll seats those who can have one of the first few slots of their choice.
		seatAll := func(choices int, onlyReturning, shunPast bool) {
			waiting = slices.DeleteFunc(waiting, func(i int) bool {
				identity := p.identity(i)
				first, returning := p.preferredSlot(i, identity)
				for n := 0; n < choices && (returning || !onlyReturning); n++ {
					at := seat{fabric.NodeID(node), first + uint8(n)}
					before, used := meant[at]
					if !taken[at.slot] && !barred[at] && (!shunPast || !used || before == identity) {
						taken[at.slot], p.slots[i] = true, at.slot
						return true
					}
				}
				return false
			})
		}
		seatAll(1, true, true)
		seatAll(1, false, true)
		seatAll(len(taken), false, true)
		seatAll(len(taken), false, false)
		if len(waiting) > 0 {
			return fmt.Errorf("every label left for endpoint %s is some endpoint's MAC: change those MACs, which look like %s, or move it off %s",
				endpoints[waiting[0]].Name, origin, p.Fabric.Nodes[node].Name)
		}
	}
	return nil
}

// preferredSlot also reports whether the endpoint was on the same node before.
func (p *Plan) preferredSlot(endpoint int, identity string) (slot uint8, returning bool) {
	if before, ok := p.past.record.Endpoints[identity]; ok && before.Node == p.Fabric.Nodes[p.Fabric.Endpoints[endpoint].Node].Name {
		return before.Slot, true
	}
	return sha256.Sum256([]byte(identity))[0], false
}

// pastMeanings returns the seats that have a label which was once handed out, each with the identity of
// the endpoint that it stood for, or with none if its labels stood for several.
func (p *Plan) pastMeanings() map[seat]string {
	meant := map[seat]string{}
	for _, issued := range p.past.record.Issued {
		for identity, macs := range issued {
			for _, mac := range macs {
				at, ok := p.seatOf(mac)
				if before, used := meant[at]; ok && used && before != identity {
					meant[at] = ""
				} else if ok {
					meant[at] = identity
				}
			}
		}
	}
	return meant
}
