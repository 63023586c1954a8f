package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// AcceptEarlier has a plan accept the labels that an earlier one gives out because of one endpoint: those of the
// endpoint on every node, and those of its peers on its own. It changes the plan, which must be fresh from [Plan.Amended].
//
// It is for an endpoint that is put into both plans while nodes still go by the earlier one, which is in the other
// epoch. The endpoint has the index was in that one, and is in the other.
func AcceptEarlier(p, earlier *Plan, was, is int) {
	then, now := &earlier.Fabric.Endpoints[was], &p.Fabric.Endpoints[is]
	earlierMembers, isReal := map[fabric.MAC]int{}, map[fabric.MAC]bool{}
	for _, i := range earlier.members[then.Network] {
		earlierMembers[earlier.Fabric.Endpoints[i].MAC] = i
	}
	for _, i := range p.members[now.Network] {
		isReal[p.Fabric.Endpoints[i].MAC] = true
	}
	retired, findThen, findNow := p.editRetired(now.Network), earlier.scheme.Finder(), p.scheme.Finder()
	accept := func(node, issuer fabric.NodeID, peer, earlierPeer int) {
		mac := p.Fabric.Endpoints[peer].MAC
		labels := p.stillAccepted(findNow, node, peer, [][]fabric.MAC{earlier.issued(findThen, issuer, earlierPeer), retired[node][mac]})
		retired.set(node, mac, slices.DeleteFunc(labels, func(label fabric.MAC) bool { return isReal[label] }))
	}
	for _, i := range p.members[now.Network] {
		member := &p.Fabric.Endpoints[i]
		if j, known := earlierMembers[member.MAC]; known {
			accept(member.Node, earlier.Fabric.Endpoints[j].Node, is, was)
			accept(now.Node, then.Node, i, j)
		}
	}
}
