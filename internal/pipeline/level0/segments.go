package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// A segment is a vxlan switch, or plain switches that are cabled to each other. Its switches are planned like any
// other, but no one installs their tables. The agents around a segment check each other by multicast, which no
// guest may send or get.
func init() { register(feature{arrival: takeProbes, node: keepGuestsFromProbing}) }

// isForAgents matches [flow.ProbeGroup], and all others that agents send to.
var isForAgents = flow.Masked(flow.EthDst, flow.ProbeGroup, 0xffff<<32)

// segments indexes those of a fabric. A segment goes by one of its switches.
type segments struct {
	// of is by switch without an agent.
	of map[fabric.NodeID]fabric.NodeID
	// attachments has each one's cables to nodes with agents, as those see them.
	attachments map[fabric.NodeID][]cabling.Plug
	anyPlain    bool
}

func findSegments(f *fabric.Fabric, plugs cabling.Index) (s segments) {
	if !slices.ContainsFunc(f.Nodes, func(n fabric.Node) bool { return !n.HasAgent() }) {
		return s
	}
	joined := unionfind.New[fabric.NodeID](len(f.Nodes))
	for _, link := range f.Links {
		if !f.Nodes[link.A.Node].HasAgent() && !f.Nodes[link.B.Node].HasAgent() {
			joined.Join(link.A.Node, link.B.Node)
		}
	}
	s.of, s.attachments = map[fabric.NodeID]fabric.NodeID{}, map[fabric.NodeID][]cabling.Plug{}
	for i, node := range f.Nodes {
		if node.HasAgent() {
			continue
		}
		segment := joined.Root(fabric.NodeID(i))
		s.of[fabric.NodeID(i)] = segment
		s.anyPlain = s.anyPlain || node.Kind == fabric.Plain
		for _, plug := range plugs[i] {
			if f.Nodes[plug.Far.Node].HasAgent() {
				s.attachments[segment] = append(s.attachments[segment], *plugs.At(plug.Far.Node, plug.Far.Port))
			}
		}
	}
	return s
}

// Segment returns the switch that stands for the segment of a switch without an agent.
func (l *Layout) Segment(node fabric.NodeID) fabric.NodeID { return l.segments.of[node] }

// Attachments returns the cables between a switch's segment and nodes with agents, as those see them. There are
// none if the switch has an agent itself. The caller must not change them.
func (l *Layout) Attachments(node fabric.NodeID) []cabling.Plug {
	if l.Fabric.Nodes[node].HasAgent() {
		return nil
	}
	return l.segments.attachments[l.Segment(node)]
}

// IsPlain reports whether a node is a plain switch.
func (l *Layout) IsPlain(node fabric.NodeID) bool { return l.Fabric.Nodes[node].Kind == fabric.Plain }

// HasPlain reports whether any is.
func (l *Layout) HasPlain() bool { return l.segments.anyPlain }

// EntersPlain reports whether a cable leads from a node with an agent to a plain switch.
func (l *Layout) EntersPlain(plug cabling.Plug) bool {
	return l.IsPlain(plug.Far.Node) && !l.IsPlain(plug.Near.Node)
}

// addAttachments tells the node who shares its segments.
func (b *builder) addAttachments() {
	for _, own := range b.allPlugs[b.node] {
		for _, other := range b.Attachments(own.Far.Node) {
			b.out.Attachments = append(b.out.Attachments, flow.Attachment{
				Via: b.LinkID(own.Arc / 2), Link: b.LinkID(other.Arc / 2), Node: b.Fabric.Nodes[other.Near.Node].Name, Interface: other.Near.Interface,
			})
		}
	}
}

// takeProbes leaves them to the agent's socket. A host also returns those that ask whether it is there without an agent.
func takeProbes(b *builder) {
	b.add(flow.TableDeliver, 260, flow.All(isForAgents), flow.Drop(flow.Probe))
	for _, plug := range b.allPlugs[b.node] {
		if b.IsSwitch(b.node) || b.Fabric.Nodes[plug.Far.Node].HasAgent() {
			continue
		}
		group := flow.EchoGroup(b.LinkID(plug.Arc / 2))
		source := group &^ groupMask
		if b.IsPlain(plug.Far.Node) {
			if known := slices.Collect(b.stations(plug.Arc / 2)); known != nil {
				source = slices.Min(known) // which the switch has to learn anyway
			}
		}
		b.add(flow.TableDeliver, 270, flow.All(flow.Is(flow.EthDst, group)), flow.SetEthSrc(source), flow.SetEthDst(flow.ProbeGroup), flow.Return())
		// No other cable on the segment may answer for this one, or the switch would learn the source there.
		for _, other := range b.allPlugs[b.node] {
			if other.Arc != plug.Arc && b.IsPlain(other.Far.Node) && b.Segment(other.Far.Node) == b.Segment(plug.Far.Node) {
				b.add(flow.TableForward, PriorityPort+2, flow.All(flow.Is(flow.InPort, other.Near.Port), flow.Is(flow.EthDst, group)), flow.Drop(flow.Probe))
			}
		}
	}
}

func keepGuestsFromProbing(b *builder) {
	b.add(flow.TableRoute, 200, flow.All(isForAgents), flow.Drop(flow.LinkLocalGroup))
}
