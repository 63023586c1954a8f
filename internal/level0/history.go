package level0

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// retiredKept is how many earlier labels of each peer a node goes on accepting. The agent announces
// every change, so only a guest that ignores announcements ever needs one.
const retiredKept = 4

const historyVersion = 1

// History is what a plan hands to the next: which labels guests may have cached. It holds the labels
// themselves, so it stays true if a later version of tinyfib assigns other ones. Its size grows with
// [Layout.Peerings]. It can be stored as JSON.
type History struct {
	record record
}

type record struct {
	Version int `json:"version"`
	// Endpoints are known by [Layout.identity].
	Endpoints map[string]pastEndpoint `json:"endpoints"`
	// Issued holds, by node and then by peer, the labels that the node accepts, newest first.
	Issued    map[string]map[string][]fabric.MAC `json:"issued"`
	Addresses Addresses                          `json:"addresses,omitzero"`
}

// Addresses are those of the nodes, under a scheme that routes by flow.
type Addresses struct {
	Width  int               `json:"width"`
	ByNode map[string]uint32 `json:"by_node"`
}

// Addresses returns those of the plan that the history is of. h may be nil.
func (h *History) Addresses() Addresses {
	if h == nil {
		return Addresses{}
	}
	return h.record.Addresses
}

// SetAddresses adds them to a new history.
func (h *History) SetAddresses(addresses Addresses) { h.record.Addresses = addresses }

type pastEndpoint struct {
	Node string `json:"node"`
	Slot uint8  `json:"slot"`
}

// MarshalJSON implements [json.Marshaler].
func (h *History) MarshalJSON() ([]byte, error) { return json.Marshal(h.record) }

// UnmarshalJSON implements [json.Unmarshaler].
func (h *History) UnmarshalJSON(data []byte) error {
	if err := json.Unmarshal(data, &h.record); err != nil {
		return err
	}
	if h.record.Version != historyVersion {
		return fmt.Errorf("the label history has version %d, and this tinyfib reads version %d: upgrade it", h.record.Version, historyVersion)
	}
	return nil
}

// identity is what makes an endpoint the same as one of an earlier plan. It is not the name: one that
// is renamed keeps its labels, and one that changes network must not, or a node that has not yet
// heard of the change could still reach it.
func (l *Layout) identity(index int) string {
	endpoint := &l.Fabric.Endpoints[index]
	return l.Fabric.Networks[endpoint.Network].Name + " " + endpoint.MAC.String()
}

// History returns the history that includes this plan.
func (p *Plan) History() *History {
	h := &History{record{historyVersion, map[string]pastEndpoint{}, map[string]map[string][]fabric.MAC{}, Addresses{}}}
	for i, endpoint := range p.Fabric.Endpoints {
		h.record.Endpoints[p.identity(i)] = pastEndpoint{p.Fabric.Nodes[endpoint.Node].Name, p.slots[i]}
	}
	for id, node := range p.Fabric.Nodes {
		issued := map[string][]fabric.MAC{}
		for peer := range p.peers(fabric.NodeID(id)) {
			issued[p.identity(peer.endpoint)] = append([]fabric.MAC{peer.ways[0].label}, peer.retired...)
		}
		if len(issued) > 0 {
			h.record.Issued[node.Name] = issued
		}
	}
	return h
}

// pastIssuers returns what was handed out to the endpoints of a network that are now on a node:
// by that node, and by the nodes that they moved here from.
func (p *Plan) pastIssuers(node fabric.NodeID, network fabric.NetworkID) (issuers []map[string][]fabric.MAC) {
	var names []string
	for _, i := range p.local[node] {
		endpoint := p.Fabric.Endpoints[i]
		if before, ok := p.past.record.Endpoints[p.identity(i)]; ok && endpoint.Network == network && !slices.Contains(names, before.Node) {
			names = append(names, before.Node)
			issuers = append(issuers, p.past.record.Issued[before.Node])
		}
	}
	return issuers
}

// retired returns the earlier labels of a peer that guests may still hold, newest first.
func (p *Plan) retired(issuers []map[string][]fabric.MAC, peer int, current fabric.MAC) (labels []fabric.MAC) {
	if len(issuers) == 0 {
		return nil
	}
	identity := p.identity(peer)
	for age, more := 0, true; more; age++ {
		more = false
		for _, issued := range issuers {
			macs := issued[identity]
			if age >= len(macs) {
				continue
			}
			more = true
			// The labels that were current until now are all kept, however many guests moved in.
			if mac := macs[age]; (age == 0 || len(labels) < retiredKept) && mac != current && !slices.Contains(labels, mac) && !p.meansAnother(mac, peer) {
				labels = append(labels, mac)
			}
		}
	}
	return labels
}

// meansAnother reports whether mac is now a label of some other endpoint.
func (p *Plan) meansAnother(mac fabric.MAC, endpoint int) bool {
	at, ok := p.seatOf(mac)
	return ok && slices.ContainsFunc(p.local[at.node], func(i int) bool { return p.slots[i] == at.slot && i != endpoint })
}
