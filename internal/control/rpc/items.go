package rpc

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// item is a rule or a fact, as updates add and remove them.
type item struct {
	// id is a hash of the content, so a planner need not remember what it has sent to each node.
	id uint64
	content
}

// content is one of the types below. Each points into a pipeline, so an item copies nothing.
type content interface {
	hashTo(h *hasher)
	encodeTo(update *api.Update, id uint64)
	appendTo(p *flow.Pipeline)
}

type (
	ruleItem       flow.Rule
	groupItem      []flow.Path
	endpointItem   flow.Endpoint
	neighbourItem  flow.Neighbour
	ownerItem      flow.Owner
	attachmentItem flow.Attachment
	stationItem    flow.Station
)

// kind keeps the ids of different things apart.
type kind byte

const (
	kindRule kind = iota
	kindFlow
	kindGroup
	kindEndpoint
	kindNeighbour
	kindOwner
	kindAttachment
	kindStation
)

// idSeed keys the hash, so that no one can choose addresses whose rules collide.
var idSeed = maphash.MakeSeed()

// itemsOf lists a pipeline's rules, which are of one kind, and its facts.
func itemsOf(rules kind, p flow.Pipeline) []item {
	var h hasher
	items := make([]item, 0, len(p.Rules)+len(p.Paths)+len(p.Endpoints)+len(p.Neighbours)+len(p.Owners)+len(p.Attachments)+len(p.Stations))
	add := func(of kind, c content) {
		h.buffer = append(h.buffer[:0], byte(of))
		c.hashTo(&h)
		items = append(items, item{id: maphash.Bytes(idSeed, h.buffer), content: c})
	}
	for i := range p.Rules {
		add(rules, (*ruleItem)(&p.Rules[i]))
	}
	for i := range p.Paths {
		add(kindGroup, (*groupItem)(&p.Paths[i]))
	}
	for i := range p.Endpoints {
		add(kindEndpoint, (*endpointItem)(&p.Endpoints[i]))
	}
	for i := range p.Neighbours {
		add(kindNeighbour, (*neighbourItem)(&p.Neighbours[i]))
	}
	for i := range p.Owners {
		add(kindOwner, (*ownerItem)(&p.Owners[i]))
	}
	for i := range p.Attachments {
		add(kindAttachment, (*attachmentItem)(&p.Attachments[i]))
	}
	for i := range p.Stations {
		add(kindStation, (*stationItem)(&p.Stations[i]))
	}
	return items
}

type hasher struct{ buffer []byte }

func (h *hasher) add(words ...uint64) {
	for _, word := range words {
		h.buffer = binary.LittleEndian.AppendUint64(h.buffer, word)
	}
}

func (h *hasher) addAddresses(addrs ...netip.Addr) {
	h.add(uint64(len(addrs)))
	for _, addr := range addrs {
		octets := addr.As16()
		h.buffer = append(append(h.buffer, byte(addr.BitLen())), octets[:]...)
	}
}

func (r *ruleItem) hashTo(h *hasher) {
	h.add(uint64(r.Table)<<32|uint64(r.Priority)<<16|uint64(len(r.Match)), r.Counter, uint64(r.NextHops))
	for _, cond := range r.Match {
		h.add(uint64(cond.Field)<<32|uint64(cond.Range.First)<<16|uint64(cond.Range.Last), cond.Value.Hi, cond.Value.Lo, cond.Mask.Hi, cond.Mask.Lo)
	}
	for _, action := range r.Actions {
		h.add(uint64(action.Op), action.Arg)
	}
}

func (r *ruleItem) encodeTo(update *api.Update, id uint64) {
	update.Added = append(update.Added, encodeRule(id, (*flow.Rule)(r)))
}

func (r *ruleItem) appendTo(p *flow.Pipeline) { p.Rules = append(p.Rules, flow.Rule(*r)) }

func (g *groupItem) hashTo(h *hasher) {
	for _, path := range *g {
		h.add(uint64(path.Label), uint64(path.Departure)<<16|uint64(path.Port), uint64(len(path.Links)))
		for _, link := range path.Links {
			h.add(uint64(link))
		}
	}
}

func (g *groupItem) encodeTo(update *api.Update, id uint64) {
	update.AddedPaths = append(update.AddedPaths, encodePaths(id, *g))
}

func (g *groupItem) appendTo(p *flow.Pipeline) {
	if len(*g) > 0 {
		p.Paths = append(p.Paths, *g)
	}
}

func (e *endpointItem) hashTo(h *hasher) {
	h.add(uint64(e.Port), uint64(e.Network), uint64(e.MAC), uint64(e.Source))
	h.addAddresses(e.Addresses...)
	h.addAddresses(e.Virtual...)
	h.add(uint64(e.Next), uint64(len(e.MACs)), uint64(len(e.Open)))
	for _, mac := range e.MACs {
		h.add(uint64(mac))
	}
	for _, prefix := range e.Open {
		h.addAddresses(prefix.Addr())
		h.add(uint64(prefix.Bits()))
	}
	if e.Snooped {
		h.add(1)
	}
}

func (e *endpointItem) encodeTo(update *api.Update, id uint64) {
	update.AddedEndpoints = append(update.AddedEndpoints, encodeEndpoint(id, (*flow.Endpoint)(e)))
}

func (e *endpointItem) appendTo(p *flow.Pipeline) {
	p.Endpoints = append(p.Endpoints, flow.Endpoint(*e))
}

func (n *neighbourItem) hashTo(h *hasher) {
	h.add(uint64(n.Network), uint64(n.MAC))
	h.addAddresses(n.Addr)
}

func (n *neighbourItem) encodeTo(update *api.Update, id uint64) {
	update.AddedNeighbours = append(update.AddedNeighbours, &api.Neighbour{Id: id, Network: n.Network, Address: n.Addr.AsSlice(), Mac: uint64(n.MAC)})
}

func (n *neighbourItem) appendTo(p *flow.Pipeline) {
	p.Neighbours = append(p.Neighbours, flow.Neighbour(*n))
}

func (o *ownerItem) hashTo(h *hasher) {
	h.add(uint64(o.Network), uint64(o.Port), uint64(o.MAC), uint64(o.Alias))
	h.addAddresses(o.Addr)
}

func (o *ownerItem) encodeTo(update *api.Update, id uint64) {
	update.AddedOwners = append(update.AddedOwners, &api.Owner{
		Id: id, Network: o.Network, Address: o.Addr.AsSlice(), Port: uint32(o.Port), Mac: uint64(o.MAC), Alias: uint64(o.Alias),
	})
}

func (o *ownerItem) appendTo(p *flow.Pipeline) { p.Owners = append(p.Owners, flow.Owner(*o)) }

func (a *attachmentItem) hashTo(h *hasher) {
	h.add(uint64(a.Via), uint64(a.Link), uint64(len(a.Node)))
	h.addAddresses(a.Addr)
	h.buffer = append(append(h.buffer, a.Node...), a.Interface...)
}

func (a *attachmentItem) encodeTo(update *api.Update, id uint64) {
	update.AddedAttachments = append(update.AddedAttachments, &api.Attachment{
		Id: id, Via: uint32(a.Via), Link: uint32(a.Link), Node: a.Node, Interface: a.Interface, Address: a.Addr.AsSlice(),
	})
}

func (a *attachmentItem) appendTo(p *flow.Pipeline) {
	p.Attachments = append(p.Attachments, flow.Attachment(*a))
}

func (s *stationItem) hashTo(h *hasher) { h.add(uint64(s.Via), uint64(s.MAC)) }

func (s *stationItem) encodeTo(update *api.Update, id uint64) {
	update.AddedStations = append(update.AddedStations, &api.Station{Id: id, Via: uint32(s.Via), Mac: uint64(s.MAC)})
}

func (s *stationItem) appendTo(p *flow.Pipeline) { p.Stations = append(p.Stations, flow.Station(*s)) }
