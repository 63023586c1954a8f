package labels

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/labels/internal/code"
)

// retiredKept is how many earlier labels of each peer a node goes on accepting. The agent announces
// every change, so only a guest that ignores announcements ever needs one.
const retiredKept = 4

const historyVersion = 1

// History is what a plan hands to the next: which labels guests may have cached. It holds the labels
// themselves, so it stays true if a later version of tinyfib assigns other ones. Its size grows with
// [Plan.Peerings]. It can be stored as JSON.
type History struct {
	record record
	coded  *coded
}

type record struct {
	Version   int                     `json:"version"`
	Endpoints map[string]pastEndpoint `json:"endpoints"`
	// Issued holds, by node and then by peer, the labels that the node accepts, newest first.
	Issued map[string]map[string][]fabric.MAC `json:"issued"`
}

type pastEndpoint struct {
	Node string `json:"node"`
	Slot uint8  `json:"slot"`
}

// coded spares the next plan the search for codes if the cables are the same. It is not stored.
type coded struct {
	graph  code.Graph
	method code.Method
	paths  int
	seed   uint64
	book   *code.Book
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

// Peerings counts the pairs of a node and an endpoint that the node has rules for.
func (p *Plan) Peerings() (count int) {
	for node := range p.local {
		for _, network := range p.networksAt(fabric.NodeID(node)) {
			count += len(p.members[network])
		}
	}
	return count
}

// History returns the history that includes this plan.
func (p *Plan) History() *History {
	h := &History{
		record: record{historyVersion, map[string]pastEndpoint{}, map[string]map[string][]fabric.MAC{}},
		coded:  &coded{p.graph, methods[p.opt.Method], p.opt.Paths, p.opt.Seed, p.book},
	}
	for i, endpoint := range p.fabric.Endpoints {
		h.record.Endpoints[endpoint.Name] = pastEndpoint{p.fabric.Nodes[endpoint.Node].Name, p.slots[i]}
	}
	for id, node := range p.fabric.Nodes {
		issued := map[string][]fabric.MAC{}
		for peer := range p.peers(fabric.NodeID(id)) {
			issued[p.fabric.Endpoints[peer.endpoint].Name] = append([]fabric.MAC{peer.ways[0].label}, peer.retired...)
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
		endpoint := p.fabric.Endpoints[i]
		if before, ok := p.past.record.Endpoints[endpoint.Name]; ok && endpoint.Network == network && !slices.Contains(names, before.Node) {
			names = append(names, before.Node)
			issuers = append(issuers, p.past.record.Issued[before.Node])
		}
	}
	return issuers
}

// retired returns the earlier labels of a peer that guests may still hold, newest first.
func (p *Plan) retired(issuers []map[string][]fabric.MAC, peer int, current fabric.MAC) (labels []fabric.MAC) {
	endpoint := p.fabric.Endpoints[peer]
	for age, more := 0, true; more; age++ {
		more = false
		for _, issued := range issuers {
			macs := issued[endpoint.Name]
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
