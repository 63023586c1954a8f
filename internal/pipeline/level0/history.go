package level0

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

const historyVersion = 2

// History is what a plan hands to the next: which labels guests may have cached. It holds the labels
// themselves, so it stays true if a later version of tinyfib assigns other ones. It takes seven bytes for
// each of the [Layout.Peerings]. It can be stored as JSON.
type History struct {
	record record
}

type record struct {
	Version  int                    `json:"version"`
	Networks map[string]pastNetwork `json:"networks"`
	// Vacated is by node.
	Vacated   map[string][]vacancy `json:"vacated,omitempty"`
	Addresses Addresses            `json:"addresses,omitzero"`
}

type pastNetwork struct {
	Members []pastMember `json:"members"`
	// Further has the members' further MACs, each under its alias.
	Further []pastMember `json:"further,omitempty"`
	// Issued holds, by node, the labels that it accepts for each member in turn: their number in one byte,
	// and then six bytes for each, newest first.
	Issued map[string][]byte `json:"issued"`
}

type pastMember struct {
	MAC  fabric.MAC `json:"mac"`
	Node string     `json:"node"`
	Slot uint8      `json:"slot"`
}

// identity is what makes an endpoint the same as one of an earlier plan. It is not the name: one that
// is renamed keeps its labels, and one that changes network must not, or a node that has not yet
// heard of the change could still reach it.
type identity struct {
	Network string     `json:"network"`
	MAC     fabric.MAC `json:"mac"`
}

func (l *Layout) identity(index int) identity {
	endpoint := &l.Fabric.Endpoints[index]
	return identity{l.Fabric.Networks[endpoint.Network].Name, endpoint.MAC}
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

func appendLabels(row []byte, labels []fabric.MAC) []byte {
	labels = labels[:min(len(labels), 255)]
	row = append(row, byte(len(labels)))
	for _, label := range labels {
		octets := label.Octets()
		row = append(row, octets[:]...)
	}
	return row
}

// issued returns a node's labels for each member, or nil if it has none or they are cut short.
func (n pastNetwork) issued(node string) [][]fabric.MAC {
	row := n.Issued[node]
	lists, all := make([][]fabric.MAC, len(n.Members)), make([]fabric.MAC, 0, len(row)/6)
	for i := range lists {
		if len(row) == 0 || len(row) <= 6*int(row[0]) {
			return nil
		}
		count := int(row[0])
		for at := 1; at <= 6*count; at += 6 {
			all = append(all, fabric.MACFrom([6]byte(row[at:])))
		}
		lists[i], row = all[len(all)-count:], row[1+6*count:]
	}
	return lists
}

// History returns the history that includes this plan.
func (p *Plan) History() *History {
	f, find := p.Fabric, p.scheme.Finder()
	h := &History{record{Version: historyVersion, Networks: map[string]pastNetwork{}, Vacated: map[string][]vacancy{}}}
	for id, members := range p.members {
		past := pastNetwork{Issued: map[string][]byte{}}
		for _, i := range members {
			node := f.Endpoints[i].Node
			name := f.Nodes[node].Name
			past.Members = append(past.Members, pastMember{f.Endpoints[i].MAC, name, p.slots[i]})
			for _, mac := range f.Endpoints[i].MACs {
				alias := p.alias(i, mac)
				past.Further = append(past.Further, pastMember{MAC: alias, Node: name, Slot: p.furtherSlots[alias]})
			}
			if past.Issued[name] != nil {
				continue
			}
			row := make([]byte, 0, 7*len(members))
			for _, peer := range members {
				row = appendLabels(row, p.issued(find, node, peer))
			}
			past.Issued[name] = row
		}
		if len(members) > 0 {
			h.record.Networks[f.Networks[id].Name] = past
		}
	}
	for node, vacancies := range p.vacancies {
		if len(vacancies) > 0 {
			h.record.Vacated[f.Nodes[node].Name] = vacancies
		}
	}
	return h
}

// MarshalJSON implements [json.Marshaler].
func (h *History) MarshalJSON() ([]byte, error) { return json.Marshal(h.record) }

// UnmarshalJSON implements [json.Unmarshaler].
func (h *History) UnmarshalJSON(data []byte) error {
	switch err := json.Unmarshal(data, &h.record); {
	case err != nil:
		return err
	case h.record.Version == 1:
		return h.readVersion1(data)
	case h.record.Version != historyVersion:
		return fmt.Errorf("the label history has version %d, and this tinyfib reads up to version %d: upgrade it", h.record.Version, historyVersion)
	}
	return h.Addresses().check()
}

// check reports addresses that no plan can have had.
func (a Addresses) check() error {
	if a.Width < 0 || a.Width > 32 {
		return fmt.Errorf("the nodes' addresses have %d bits", a.Width)
	}
	taken := map[uint32]bool{}
	for node, address := range a.ByNode {
		if uint64(address)>>a.Width != 0 || taken[address] {
			return fmt.Errorf("node %.140q has the address %d, which is too long or is another's", node, address)
		}
		taken[address] = true
	}
	return nil
}

// readVersion1 takes a history in which an endpoint is its network and its MAC, joined by a space.
func (h *History) readVersion1(data []byte) error {
	var old struct {
		Endpoints map[string]pastMember
		Issued    map[string]map[string][]fabric.MAC
	}
	err := json.Unmarshal(data, &old)
	h.record.Version, h.record.Networks = historyVersion, map[string]pastNetwork{}
	keys := map[string][]string{}
	for _, key := range slices.Sorted(maps.Keys(old.Endpoints)) {
		network, _, _ := strings.Cut(key, " ")
		keys[network] = append(keys[network], key)
	}
	for network, members := range keys {
		past := pastNetwork{Issued: map[string][]byte{}}
		for _, key := range members {
			member := old.Endpoints[key]
			mac, bad := fabric.ParseMAC(strings.TrimPrefix(key, network+" "))
			member.MAC, err = mac, errors.Join(err, bad)
			past.Members = append(past.Members, member)
			if past.Issued[member.Node] != nil {
				continue
			}
			for _, peer := range members {
				past.Issued[member.Node] = appendLabels(past.Issued[member.Node], old.Issued[member.Node][peer])
			}
		}
		h.record.Networks[network] = past
	}
	return err
}
