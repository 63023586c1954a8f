package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// retiredKept is how many earlier labels of each peer a node goes on accepting. The agent announces
// every change, so only a guest that ignores announcements ever needs one.
const retiredKept = 4

// retiredLabels has, for one network, by node and by the MAC of a peer, the earlier labels that guests may
// still hold, newest first.
type retiredLabels map[fabric.NodeID]map[fabric.MAC][]fabric.MAC

// set changes the node's map in place.
func (r retiredLabels) set(node fabric.NodeID, peer fabric.MAC, labels []fabric.MAC) {
	switch {
	case len(labels) == 0:
		delete(r[node], peer)
	case r[node] == nil:
		r[node] = map[fabric.MAC][]fabric.MAC{peer: labels}
	default:
		r[node][peer] = labels
	}
}

func (r retiredLabels) has(label fabric.MAC) bool {
	for _, peers := range r {
		for _, labels := range peers {
			if slices.Contains(labels, label) {
				return true
			}
		}
	}
	return false
}

// issued returns the labels that a node accepts for a peer, newest first.
func (p *Plan) issued(find finder, node fabric.NodeID, endpoint int) []fabric.MAC {
	to := p.peer(find, node, endpoint)
	if !to.isReachable() {
		return nil
	}
	return append([]fabric.MAC{to.label()}, to.retired...)
}

// retire works out from a history which labels the nodes go on accepting.
func (p *Plan) retire(past *History) {
	f, find := p.Fabric, p.scheme.Finder()
	p.retired = make([]retiredLabels, len(f.Networks))
	for id, members := range p.members {
		before, places := past.record.Networks[f.Networks[id].Name], map[fabric.MAC]int{}
		for place, member := range before.Members {
			places[member.MAC] = place
		}
		// What a node's guests hold was handed out by that node, or by those that they moved here from.
		issuers, isReal := map[fabric.NodeID][]string{}, map[fabric.MAC]bool{}
		for _, i := range members {
			node := f.Endpoints[i].Node
			for mac := range allMACs(&f.Endpoints[i]) {
				isReal[mac] = true
			}
			if place, known := places[f.Endpoints[i].MAC]; known && !slices.Contains(issuers[node], before.Members[place].Node) {
				issuers[node] = append(issuers[node], before.Members[place].Node)
			}
		}
		retired := retiredLabels{}
		for node, names := range issuers {
			var rows [][][]fabric.MAC
			for _, name := range names {
				if row := before.issued(name); row != nil {
					rows = append(rows, row)
				}
			}
			lists := make([][]fabric.MAC, len(rows))
			for _, i := range members {
				if place, known := places[f.Endpoints[i].MAC]; known {
					for n, row := range rows {
						lists[n] = row[place]
					}
					// A retired label yields to a real MAC.
					retired.set(node, f.Endpoints[i].MAC, slices.DeleteFunc(p.stillAccepted(find, node, i, lists), func(mac fabric.MAC) bool { return isReal[mac] }))
				}
			}
		}
		p.retired[id] = retired
	}
}

// stillAccepted merges what some nodes have handed out for a peer, each list with its newest first.
func (p *Plan) stillAccepted(find finder, node fabric.NodeID, peer int, issued [][]fabric.MAC) (labels []fabric.MAC) {
	nextHops := p.nextHops(find, node, peer)
	if nextHops == nil {
		return nil
	}
	current := nextHops[0].label
	// Nothing ages while nothing changes, however many guests once moved in together.
	settled := len(issued) == 1 && len(issued[0]) > 0 && issued[0][0] == current
	for age, more := 0, true; more; age++ {
		more = false
		for _, macs := range issued {
			if age >= len(macs) {
				continue
			}
			more = true
			// The labels that were current until now are all kept.
			if mac := macs[age]; (age == 0 || settled || len(labels) < retiredKept) && mac != current && !slices.Contains(labels, mac) && !p.meansAnother(mac, peer) {
				labels = append(labels, mac)
			}
		}
	}
	return labels
}

// meansAnother reports whether mac is now a label of some other endpoint.
func (p *Plan) meansAnother(mac fabric.MAC, endpoint int) bool {
	at, ok := p.slotOf(mac)
	return ok && slices.ContainsFunc(p.local[at.node], func(i int) bool {
		isFurther := func(further fabric.MAC) bool { return p.furtherSlots[p.alias(i, further)] == at.slot }
		return p.slots[i] == at.slot && i != endpoint || slices.ContainsFunc(p.Fabric.Endpoints[i].MACs, isFurther)
	})
}
