package level0

import (
	"iter"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// stations yields the labels that plain switches must send over a link.
func (p *Plan) stations(link int) iter.Seq[fabric.MAC] {
	return func(yield func(fabric.MAC) bool) {
		for node, code := range p.learning().Behind(link) {
			for _, i := range p.local[node] {
				for _, station := range p.identitiesOnWire(i) {
					if !yield(Label(code, station.slot)) {
						return
					}
				}
			}
		}
	}
}

// addStations has the node's agent announce the labels that lie behind it.
func (b *builder) addStations() {
	for _, plug := range b.Plugs[b.node] {
		if !b.EntersPlain(plug) {
			continue
		}
		for label := range b.stations(plug.Arc / 2) {
			b.out.Stations = append(b.out.Stations, flow.Station{Via: b.LinkID(plug.Arc / 2), MAC: label})
		}
	}
}

// switchesAnnounce reports whether some programmed switch has stations, which depend on other nodes' endpoints.
func (l *Layout) switchesAnnounce() bool {
	for _, attachments := range l.segments.attachments {
		if slices.ContainsFunc(attachments, func(plug cabling.Plug) bool { return l.IsSwitch(plug.Near.Node) }) {
			return true
		}
	}
	return false
}

// LearntMACs returns, by plain switch, the most MACs that the fabric makes it learn while its paths stay as they are.
func (p *Plan) LearntMACs() map[fabric.NodeID]int {
	if !p.HasPlain() {
		return nil
	}
	bySegment := map[fabric.NodeID]int{}
	for segment, attachments := range p.segments.attachments {
		for i := 0; p.IsPlain(segment) && i < len(attachments); i++ {
			labels := 0
			for range p.stations(attachments[i].Arc / 2) {
				labels++
			}
			bySegment[segment] += max(labels, 1) // probes need a source
		}
	}
	for node := range fabric.NodeID(len(p.local)) {
		ids := p.floodSourcesInUse(node)
		for segment := range bySegment {
			if ids > 0 && slices.Contains(p.componentsAt(node), p.component[segment]) {
				bySegment[segment] += ids
			}
		}
	}
	learnt := map[fabric.NodeID]int{}
	for node, segment := range p.segments.of {
		if p.IsPlain(node) {
			learnt[node] = bySegment[segment]
		}
	}
	return learnt
}

// floodSourcesInUse counts the ids that a node's frames come from for want of a label.
func (p *Plan) floodSourcesInUse(node fabric.NodeID) (count int) {
	if len(p.local[node]) == 0 {
		return 0
	}
	scheme := p.learning()
	departsWithoutCode := slices.ContainsFunc(scheme.Departures(node), func(by Departure) bool {
		_, ok := scheme.Source(node, by)
		return !ok
	})
	floodsWithoutCode := slices.ContainsFunc(p.floodPorts[node], func(port fabric.Port) bool {
		_, ok := p.floodCode(node, port)
		return !ok
	})
	if departsWithoutCode || floodsWithoutCode {
		count = len(p.local[node])
	}
	for _, i := range p.local[node] {
		count += len(p.Fabric.Endpoints[i].MACs)
	}
	return count
}
