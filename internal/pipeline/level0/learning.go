package level0

import (
	"iter"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// A plain switch learns from a frame's source where to send frames for that MAC. So in a fabric that has one, a frame
// leaves its host with a label for a source: the one that leads back to its sender through the same ports. The switch
// then knows each endpoint by one MAC, whatever the guests' own are, and the far host restores the real one.
func init() {
	register(feature{arrival: refuseOtherMachines, node: departWithLabels, endpoint: refuseOldTags, peer: restoreSourcesOf})
}

// Learning is a [Scheme] whose paths may cross plain switches.
type Learning interface {
	// Departures returns those of all paths that a node's frames may take. The caller must not change them.
	Departures(node fabric.NodeID) []Departure
	// Source returns the code that frames from a node come from after a departure. If none leads back the way that they
	// go, they come from their sender's flood source id, to which nothing is ever sent.
	Source(node fabric.NodeID, by Departure) (code uint64, ok bool)
	// Retracing returns a code that leads to an uplink, and leaves the plain switches by each of some links.
	Retracing(to Uplink, links []int) (code uint64, ok bool)
	// Behind yields the codes that plain switches must send over one of their links, each with its node.
	Behind(link int) iter.Seq2[fabric.NodeID, uint64]
	// Shape returns the bits that all codes have in common.
	Shape() (code, mask uint64)
}

// Departure is how frames leave a node: by which port, and from which of the node's codes. It is never 0.
type Departure uint32

// NewDeparture takes a number by which the scheme knows the code.
func NewDeparture(epoch bool, port fabric.Port, source uint16) Departure {
	return Departure(Epoch(epoch)/EpochBit<<31) | Departure(port)<<16 | Departure(source)
}

// Port returns that of the departure.
func (d Departure) Port() fabric.Port { return fabric.Port(d>>16) & fabric.MaxPort }

// Source returns the scheme's number for its code.
func (d Departure) Source() uint16 { return uint16(d) }

// learning returns nil unless the fabric has a plain switch.
func (p *Plan) learning() Learning {
	if !p.HasPlain() {
		return nil
	}
	return p.scheme.(Learning)
}

// CodeMask returns the mask of a match on some bits of a label's code, and on all bits outside its code but the slot.
func CodeMask(known uint64) fabric.MAC { return (1<<48 - 1) &^ Place(AllCode&^known) &^ SlotMask }

// identityOnWire is one of an endpoint's MACs, with what stands for it between nodes.
type identityOnWire struct {
	mac, floodSource fabric.MAC
	slot             uint8
}

func (p *Plan) identitiesOnWire(endpoint int) []identityOnWire {
	e := &p.Fabric.Endpoints[endpoint]
	all := []identityOnWire{{mac: e.MAC, floodSource: p.floodSources[endpoint], slot: p.slots[endpoint]}}
	for _, mac := range e.MACs {
		alias := p.alias(endpoint, mac)
		all = append(all, identityOnWire{mac: mac, floodSource: alias, slot: p.furtherSlots[alias]})
	}
	return all
}

// isRegistrationGroup matches IEEE 802.1's groups from 01:80:c2:00:00:20: those by which a station registers VLANs and
// groups on its switch port, and those of connectivity fault management.
var isRegistrationGroup = flow.Masked[fabric.MAC](flow.EthDst, 0x0180c2000020, 1<<48-0x20)

// oldTagType is the EtherType that some switches still take for a VLAN tag.
const oldTagType = 0x9100

// refuseOldTags keeps a guest from leaving its host's VLAN on such a switch.
func refuseOldTags(b *builder, _ int, fact flow.Endpoint) {
	if b.HasPlain() {
		b.add(flow.TableAdmit, 310, flow.All(flow.Is(flow.InPort, fact.Port), flow.Is(flow.EthType, oldTagType)), flow.Drop(flow.TaggedFrame))
	}
}

func departWithLabels(b *builder) {
	if scheme := b.learning(); scheme != nil {
		for _, by := range scheme.Departures(b.node) {
			code, retraces := scheme.Source(b.node, by)
			b.depart(by, by.Port(), code, retraces)
		}
		b.add(flow.TableRoute, 200, flow.All(isRegistrationGroup), flow.Drop(flow.LinkLocalGroup))
		for _, group := range frames.SwitchGroups {
			b.add(flow.TableRoute, 200, flow.All(flow.Is(flow.EthDst, group)), flow.Drop(flow.LinkLocalGroup))
		}
	}
}

// depart adds the rules of a departure, for each of the node's endpoints.
func (b *builder) depart(by Departure, port fabric.Port, code uint64, retraces bool) {
	for _, i := range b.local[b.node] {
		for _, sender := range b.identitiesOnWire(i) {
			source := sender.floodSource
			if retraces {
				source = Label(code, sender.slot)
			}
			match := flow.All(inNetwork(b.Fabric.Endpoints[i].Network), flow.Is(flow.Bucket, by), flow.Is(flow.EthSrc, sender.mac))
			b.add(flow.TableDepart, 100, match, flow.SetEthSrc(source), flow.Output(port))
		}
	}
}

// labelledUplinkRules are [Plan.uplinkRules] where switches learn. Those flood what they do not know, so a host
// takes a label only from the cable that it leads through, and broadcasts only from those on the tree.
func (p *Plan) labelledUplinkRules(host fabric.NodeID) (rules []flow.Rule) {
	for _, up := range p.Uplinks[host] {
		from := flow.Is(flow.InPort, up.Port)
		floods := offTreeRule(up.Port)
		if slices.Contains(p.floodPorts[host], up.Port) {
			floods.Actions = []flow.Action{flow.Goto(flow.TableDeliver)}
		}
		for _, label := range p.labelsThrough(host, up) {
			rules = append(rules, rule(flow.TableForward, PriorityPort+1, flow.All(from, label), flow.Goto(flow.TableSender)))
		}
		rules = append(rules,
			rule(flow.TableForward, PriorityPort+1, flow.All(from, isForAgents), flow.Goto(flow.TableDeliver)),
			floods,
			rule(flow.TableForward, priorityOffTree-1, flow.All(from), flow.Drop(flow.UnknownEndpoint)))
	}
	return rules
}

func (p *Plan) labelsThrough(host fabric.NodeID, up Uplink) (labels []flow.Cond) {
	if !p.IsPlain(up.Switch) {
		code, known := p.scheme.Arriving(host, up)
		return []flow.Cond{flow.Masked(flow.EthDst, Label(code, 0), CodeMask(known))}
	}
	// What the codes of one cable have in common, those of another may have too.
	for _, code := range p.learning().Behind(p.Plugs.At(host, up.Port).Arc / 2) {
		labels = append(labels, flow.Masked(flow.EthDst, Label(code, 0), CodeMask(AllCode)))
	}
	return labels
}

// refuseOtherMachines is for those that share a segment with the fabric.
func refuseOtherMachines(b *builder) {
	if b.HasPlain() {
		b.addMiss(flow.TableSender)
		for _, group := range frames.RouterAdvertisementGroups {
			b.add(flow.TableDeliver, 260, flow.All(flow.Is(flow.EthDst, group)), flow.Drop(flow.Probe))
		}
	}
}

// acceptAnyLabel is for the plan that a node only carries during a rollout, and has no rules for the endpoints of. Its
// guests then see a label for a source, to which they can reply.
func (b *builder) acceptAnyLabel() {
	if scheme := b.learning(); scheme != nil && len(b.Uplinks[b.node]) > 0 {
		code, known := scheme.Shape()
		b.add(flow.TableSender, 50, flow.All(flow.Masked(flow.EthSrc, Label(code, 0), CodeMask(known))), flow.Goto(flow.TableDeliver))
	}
}

func restoreSourcesOf(b *builder, from peer) {
	scheme := b.learning()
	if scheme == nil || from.Node == b.node {
		return
	}
	var codes []uint64
	for _, by := range scheme.Departures(from.Node) {
		code, retraces := scheme.Source(from.Node, by)
		if retraces && !slices.Contains(codes, code) {
			codes = append(codes, code)
		}
	}
	for _, sender := range b.identitiesOnWire(from.index) {
		restore := func(source fabric.MAC) {
			b.add(flow.TableSender, 100, flow.All(flow.Is(flow.EthSrc, source)), flow.SetEthSrc(sender.mac), flow.Goto(flow.TableDeliver))
		}
		restore(sender.floodSource)
		for _, code := range codes {
			restore(Label(code, sender.slot))
		}
	}
}

// floodCode returns the code that a node's broadcasts come from on the tree that one of its ports is on. It leads back
// along the tree through every plain switch. Without one they come from flood source ids, as in any other fabric.
func (p *Plan) floodCode(node fabric.NodeID, port fabric.Port) (code uint64, ok bool) {
	scheme := p.learning()
	if scheme == nil || len(p.Uplinks[node]) == 0 {
		return 0, false
	}
	var entered []int
	var follow func(node fabric.NodeID, port fabric.Port)
	follow = func(node fabric.NodeID, port fabric.Port) {
		plug := p.Plugs.At(node, port)
		if p.EntersPlain(*plug) {
			entered = append(entered, plug.Arc/2)
		}
		for _, next := range p.trunks[plug.Far.Node] {
			if next != plug.Far.Port {
				follow(plug.Far.Node, next)
			}
		}
	}
	if p.IsSwitch(node) {
		for _, next := range p.trunks[node] {
			follow(node, next)
		}
		return scheme.Retracing(p.Uplinks[node][0], entered)
	}
	follow(node, port)
	at := slices.IndexFunc(p.Uplinks[node], func(up Uplink) bool { return up.Port == port })
	return scheme.Retracing(p.Uplinks[node][at], entered)
}

// floodCodeAt returns the code of the broadcasts that a node accepts from another.
func (p *Plan) floodCodeAt(node, sender fabric.NodeID) (code uint64, ok bool) {
	if !p.HasPlain() {
		return 0, false
	}
	component, shared := p.floodComponent(node, sender)
	if !shared {
		return 0, false
	}
	return p.floodCode(sender, p.floodUplink(sender, component).Port)
}

// rulesBesidePlain are those that a programmed switch needs in a fabric with plain ones. Its flood rule cannot tell
// probes by their source there, and a plain switch sends it broadcasts whether or not the tree has the cable.
func (p *Plan) rulesBesidePlain(node fabric.NodeID) []flow.Rule {
	if !p.HasPlain() || !p.Fabric.Nodes[node].HasAgent() {
		return nil
	}
	rules := []flow.Rule{
		rule(flow.TableForward, PriorityPort+1, flow.All(isLinkLocalGroup), flow.Drop(flow.Probe)),
		rule(flow.TableForward, PriorityPort+1, flow.All(isForAgents), flow.Drop(flow.Probe)),
	}
	for _, plug := range p.allPlugs[node] {
		if p.EntersPlain(plug) && !slices.Contains(p.floodPorts[node], plug.Near.Port) {
			rules = append(rules, offTreeRule(plug.Near.Port))
		}
	}
	return rules
}

const priorityOffTree = PriorityPort - 1

func offTreeRule(port fabric.Port) flow.Rule {
	return rule(flow.TableForward, priorityOffTree, flow.All(flow.Is(flow.InPort, port), isMulticast), flow.Drop(flow.NoListener))
}
