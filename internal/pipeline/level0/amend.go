package level0

import (
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// WithEndpoints returns the layout of a fabric that differs only in the endpoints of hosts.
func (l *Layout) WithEndpoints(f *fabric.Fabric) *Layout {
	next := *l
	next.Fabric = f
	next.indexEndpoints()
	return &next
}

// Amended returns what [NewPlan] would, given p's history, for a layout that differs in just the endpoint
// at an index: it is new and the last, or gone, or changed. Only that endpoint's nodes, and the other nodes'
// rules for that endpoint, differ from p's. It returns nil where more would.
func (p *Plan) Amended(layout *Layout, scheme Scheme, index int) *Plan {
	if p.switchesAnnounce() {
		return nil
	}
	next := &Plan{
		Layout: layout, scheme: scheme, barred: p.barred, furtherSlots: p.furtherSlots,
		slots: slices.Clone(p.slots), floodSources: slices.Clone(p.floodSources), vacancies: slices.Clone(p.vacancies), retired: slices.Clone(p.retired),
	}
	var before, after *fabric.Endpoint
	switch grown := len(layout.Fabric.Endpoints) - len(p.Fabric.Endpoints); {
	case grown > 0:
		after, next.slots, next.floodSources = &layout.Fabric.Endpoints[index], append(next.slots, 0), append(next.floodSources, 0)
	case grown < 0:
		before, next.slots, next.floodSources = &p.Fabric.Endpoints[index], slices.Delete(next.slots, index, index+1), slices.Delete(next.floodSources, index, index+1)
	default:
		before, after = &p.Fabric.Endpoints[index], &layout.Fabric.Endpoints[index]
	}
	for _, e := range []*fabric.Endpoint{before, after} {
		if e == nil {
			continue
		}
		if len(e.MACs) > 0 || !slices.Equal(p.open[e.Network], layout.open[e.Network]) {
			return nil
		}
		if _, isLabel := p.slotOf(e.MAC); isLabel || p.IsSwitch(e.Node) || len(p.Uplinks[e.Node]) == 0 || p.retired[e.Network].has(e.MAC) {
			return nil
		}
	}
	same := before != nil && after != nil && p.identity(index) == next.identity(index)
	if before != nil {
		next.vacancies[before.Node] = addVacancy(slices.Clone(p.vacancies[before.Node]), p.slots[index], p.identity(index))
	}
	if after != nil && (!next.reassignFloodSource(index) || !next.reassignSlot(index, same && before.Node == after.Node)) {
		return nil
	}
	switch {
	case same && before.Node != after.Node:
		next.followMove(p, index)
	case !same && before != nil:
		next.forget(before, after)
	}
	return next
}

func (p *Plan) reassignFloodSource(index int) bool {
	endpoints, source := p.Fabric.Endpoints, p.identity(index).floodSource()
	p.floodSources[index] = 0
	for i := range endpoints {
		if endpoints[i].MAC == source || slices.Contains(endpoints[i].MACs, source) {
			return false
		}
	}
	_, sourceIsAlias := p.furtherSlots[source]
	_, macIsAlias := p.furtherSlots[endpoints[index].MAC]
	if sourceIsAlias || macIsAlias || slices.Contains(p.floodSources, source) || slices.Contains(p.floodSources, endpoints[index].MAC) {
		return false
	}
	p.floodSources[index] = source
	return true
}

// reassignSlot fails if the endpoint must take a slot that others' retired labels may still lead to.
func (p *Plan) reassignSlot(index int, stays bool) bool {
	node := p.Fabric.Endpoints[index].Node
	vacancies := p.vacancies[node]
	p.vacancies[node] = slices.Clone(vacancies)
	if p.giveSlots(node, func(i int) (uint8, bool) { return p.slots[i], i != index || stays }) != nil {
		return false
	}
	at := slices.IndexFunc(vacancies, func(v vacancy) bool { return v.Slot == p.slots[index] })
	if at < 0 || vacancies[at].identity == p.identity(index) {
		return true
	}
	for i := range p.Fabric.Endpoints {
		if p.Fabric.Endpoints[i].MAC == vacancies[at].MAC {
			return false
		}
	}
	return vacancies[at].identity != identity{}
}

// editRetired returns a network's retired labels, in a copy that is the plan's own.
func (p *Plan) editRetired(network fabric.NetworkID) retiredLabels {
	own := retiredLabels{}
	for _, node := range p.NodesOf(network) {
		if labels := p.retired[network][node]; len(labels) > 0 {
			own[node] = maps.Clone(labels)
		}
	}
	p.retired[network] = own
	return own
}

// forget takes the endpoint that is gone, and the one in its place, which may be nil.
func (p *Plan) forget(gone, other *fabric.Endpoint) {
	retired := p.editRetired(gone.Network)
	for _, labels := range retired {
		delete(labels, gone.MAC)
	}
	// A newcomer has nothing cached.
	if !slices.ContainsFunc(p.local[gone.Node], func(i int) bool {
		return &p.Fabric.Endpoints[i] != other && p.Fabric.Endpoints[i].Network == gone.Network
	}) {
		delete(retired, gone.Node)
	}
}

// followMove retires the labels that led to an endpoint, and has its new node accept those that it brings.
func (p *Plan) followMove(before *Plan, moved int) {
	e, find := &p.Fabric.Endpoints[moved], p.scheme.Finder()
	retired := p.editRetired(e.Network)
	update := func(node fabric.NodeID, peer int, issuers ...fabric.NodeID) {
		var issued [][]fabric.MAC
		for _, issuer := range issuers {
			issued = append(issued, before.issued(find, issuer, peer))
		}
		retired.set(node, p.Fabric.Endpoints[peer].MAC, p.stillAccepted(find, node, peer, issued))
	}
	for _, node := range p.NodesOf(e.Network) {
		update(node, moved, node)
	}
	var issuers []fabric.NodeID
	for _, i := range p.local[e.Node] {
		if was := &before.Fabric.Endpoints[i]; was.Network == e.Network && !slices.Contains(issuers, was.Node) {
			issuers = append(issuers, was.Node)
		}
	}
	for _, peer := range p.members[e.Network] {
		update(e.Node, peer, issuers...)
	}
}
