package perflow_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/routing"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/topology"
	"github.com/tinyfib/tinyfib/wildcard"
)

// schemes has a low threshold for wildcards, so that a few flows are enough to compress a table.
var schemes = map[string]perflow.Options{
	"wildcard":  {UnitLoad: 1, Wildcards: wildcard.Options{Threshold: 3}},
	"perhop":    {UnitLoad: 1, Wildcards: wildcard.Options{When: wildcard.Never}},
	"portstack": {UnitLoad: 1, Stacks: &portstack.Options{}},
}

func TestFramesFollowTheTrafficThroughEveryChange(t *testing.T) {
	for name, opt := range schemes {
		t.Run(name, func(t *testing.T) {
			testenv.PropertyFew(t, 30, func(t *rapid.T) {
				f := drawFabric(t).parse(t)
				if rapid.Bool().Draw(t, "small tables") {
					limitTables(t, f, opt)
				}
				w := newWorld(t, f, opt, nil)
				steps := map[string]func(*rapid.T){
					"":            func(*rapid.T) { w.check() },
					"add":         func(*rapid.T) { w.addSome() },
					"remove":      func(*rapid.T) { w.remove(w.drawPair()) },
					"toggle link": func(*rapid.T) { w.toggleLink() },
					"restart":     func(*rapid.T) { w = w.restartOn(f) },
				}
				if opt.Stacks != nil {
					steps["toggle tree"] = func(*rapid.T) { w.toggleTree() }
				}
				t.Repeat(steps)
			})
		})
	}
}

// design is a fabric file in the making.
type design struct {
	switches, hosts, links, endpoints []string
	// lastEndpoint numbers the endpoints' names and addresses.
	lastEndpoint int
}

// drawFabric draws connected switches, some with a bare-metal endpoint, and a few hosts.
func drawFabric(t *rapid.T) *design {
	d := &design{switches: []string{"s0"}}
	for i := range rapid.IntRange(1, 7).Draw(t, "more switches") {
		name := fmt.Sprint("s", i+1)
		d.cable(t, name)
		d.switches = append(d.switches, name)
		if rapid.IntRange(0, 4).Draw(t, "bare metal") == 4 {
			d.addEndpoint("switch", name)
		}
	}
	for i := range rapid.IntRange(3, 6).Draw(t, "hosts") {
		d.addHost(t, fmt.Sprint("h", i))
	}
	return d
}

// cable joins a node to one or two of the switches.
func (d *design) cable(t *rapid.T, node string) {
	for _, far := range rapid.SliceOfN(rapid.SampledFrom(d.switches), 1, 2).Draw(t, "cables") {
		d.links = append(d.links, fmt.Sprintf("[%s, %s]", node, far))
	}
}

func (d *design) addHost(t *rapid.T, name string) {
	d.hosts = append(d.hosts, name)
	d.cable(t, name)
	for range rapid.IntRange(1, 2).Draw(t, "guests") {
		d.addEndpoint("host", name)
	}
}

func (d *design) removeHost(name string) {
	mentions := func(entry string) bool { return entry == name || strings.Contains(entry, name+",") }
	d.hosts = slices.DeleteFunc(d.hosts, mentions)
	d.links = slices.DeleteFunc(d.links, mentions)
	d.endpoints = slices.DeleteFunc(d.endpoints, mentions)
}

func (d *design) addEndpoint(role, node string) {
	d.lastEndpoint++
	n := d.lastEndpoint
	d.endpoints = append(d.endpoints, fmt.Sprintf("{name: e%d, %s: %s, addresses: [10.0.0.%d/24]}", n, role, node, n))
}

func (d *design) parse(t *rapid.T) *fabric.Fabric {
	list := func(items []string) string { return strings.Join(items, ", ") }
	text := fmt.Sprintf("version: 1\nswitches: [%s]\nhosts: [%s]\nlinks: [%s]\nendpoints: [%s]", list(d.switches), list(d.hosts), list(d.links), list(d.endpoints))
	f, _, err := topology.Parse("drawn", []byte(text))
	must(t, err)
	return f
}

// limitTables leaves each switch room for only a few rules beside its fixed ones.
func limitTables(t *rapid.T, f *fabric.Fabric, opt perflow.Options) {
	plan, err := perflow.Assign(f, opt, nil)
	must(t, err)
	for id, node := range f.Nodes {
		if node.Role == fabric.Switch {
			f.Nodes[id].TableSize = len(plan.Table(fabric.NodeID(id))) + rapid.IntRange(1, 8).Draw(t, "room")
		}
	}
}

func must(t *rapid.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// world is a fabric whose nodes hold just what a Traffic has handed out, and run that in the interpreter.
type world struct {
	t       *rapid.T
	f       *fabric.Fabric
	opt     perflow.Options
	plan    *perflow.Plan
	traffic *perflow.Traffic

	tables map[fabric.NodeID]perflow.Table
	// flows has the switches that each flow was given when it was added.
	flows  map[perflow.Pair][]fabric.NodeID
	trees  map[perflow.Channel]*perflow.Tree
	failed map[int]bool
}

func newWorld(t *rapid.T, f *fabric.Fabric, opt perflow.Options, past *level0.History) *world {
	plan, err := perflow.Assign(f, opt, past)
	must(t, err)
	return &world{
		t: t, f: f, opt: opt, plan: plan, traffic: plan.NewTraffic(),
		tables: map[fabric.NodeID]perflow.Table{}, flows: map[perflow.Pair][]fabric.NodeID{},
		trees: map[perflow.Channel]*perflow.Tree{}, failed: map[int]bool{},
	}
}

// network installs the tables that have changed, and returns the nodes as they then are.
func (w *world) network() *verify.Network {
	changes, err := w.traffic.Changes()
	must(w.t, err)
	maps.Copy(w.tables, changes)
	return verify.NewNetwork(w.f, w.plan.Level0().Plugs, func(node fabric.NodeID) []flow.Rule {
		rules := slices.Concat(w.plan.Pipeline(node, func(string) bool { return true }).Rules, w.tables[node].Rules)
		for pair := range w.flows {
			if pair.Src == node {
				rules = append(rules, w.traffic.FlowRule(pair))
			}
		}
		for _, tree := range w.trees {
			rule, needed := tree.Rule(w.plan.Level0(), node)
			if needed && (node == tree.Sender.Node || slices.Contains(tree.Receivers, node)) {
				rules = append(rules, rule)
			}
		}
		return rules
	})
}

// journey is what became of a frame: the switches and links that it crossed, and the endpoints that got it.
type journey struct {
	switches         []fabric.NodeID
	links, receivers []int
	// held is set if its node handed it to the agent, as the first of a new flow.
	held bool
}

func (w *world) place(endpoint int) verify.Place {
	return verify.Place{Node: w.f.Endpoints[endpoint].Node, Port: w.plan.Level0().Port(endpoint)}
}

func (w *world) party(endpoint int) frames.Party {
	return frames.Party{MAC: w.f.Endpoints[endpoint].MAC, Addr: w.f.Endpoints[endpoint].Addresses[0].Addr(), Port: 9}
}

func (w *world) send(network *verify.Network, sender int, to frames.Party) (j journey) {
	walk := network.Send(w.place(sender), frames.UDP(w.party(sender), to, nil))
	if walk.Looped {
		w.t.Fatalf("a frame from endpoint %d to %s loops", sender, to.Addr)
	}
	for _, hop := range walk.Hops {
		if w.f.Nodes[hop.Node].Role == fabric.Switch {
			j.switches = append(j.switches, hop.Node)
		}
		if plug := w.plan.Level0().Plugs.At(hop.Node, hop.Port); plug != nil {
			j.links = append(j.links, plug.Arc/2)
		}
	}
	for _, arrival := range walk.Arrivals {
		if arrival.Port == flow.AgentPort {
			j.held = true
			continue
		}
		local := w.plan.Level0().Local(arrival.Node)
		at := slices.IndexFunc(local, func(endpoint int) bool { return w.place(endpoint) == arrival.Place })
		if at < 0 || frames.Dst(arrival.Frame) != to.MAC || frames.VID(arrival.Frame) != 0 {
			w.t.Fatalf("a frame from endpoint %d to %s arrives at %v as %x", sender, to.Addr, arrival.Place, arrival.Frame)
		}
		j.receivers = append(j.receivers, local[at])
	}
	slices.Sort(j.receivers)
	return j
}

func (w *world) sendFlow(network *verify.Network, pair perflow.Pair) journey {
	local := w.plan.Level0().Local
	return w.send(network, local(pair.Src)[0], w.party(local(pair.Dst)[0]))
}

func (w *world) sendChannel(network *verify.Network, channel perflow.Channel) journey {
	return w.send(network, w.indexes(channel.Sender)[0], frames.Party{MAC: frames.GroupMAC(channel.Group), Addr: channel.Group, Port: 9})
}

// check sends a frame between every two endpoints on different nodes, and one down every tree.
func (w *world) check() {
	network := w.network()
	for node, table := range w.tables {
		if size := w.f.Nodes[node].TableSize; size > 0 && len(w.plan.Table(node))+len(table.Rules) > size {
			w.t.Fatalf("switch %d has more than its %d rules", node, size)
		}
		if len(w.flows)+len(w.trees) == 0 && len(table.Rules) > 0 {
			w.t.Fatalf("without any traffic, switch %d keeps %v", node, table.Rules)
		}
	}
	for from, src := range w.f.Endpoints {
		for to, dst := range w.f.Endpoints {
			if src.Node == dst.Node {
				continue
			}
			j := w.send(network, from, w.party(to))
			switches, routed := w.flows[perflow.Pair{Src: src.Node, Dst: dst.Node}]
			if j.held == routed {
				w.t.Fatalf("a frame from %s to %s is held: %t, and has a flow: %t", src.Name, dst.Name, j.held, routed)
			}
			if !routed && len(j.links)+len(j.receivers) > 0 {
				w.t.Fatalf("a frame from %s to %s leaves without a flow: %+v", src.Name, dst.Name, j)
			}
			if routed && !slices.Equal(j.switches, switches) {
				w.t.Fatalf("a frame from %s to %s passes %v, want %v", src.Name, dst.Name, j.switches, switches)
			}
			if routed {
				w.expect(j, []int{to})
			}
		}
	}
	for channel, tree := range w.trees {
		w.expect(w.sendChannel(network, channel), w.indexes(tree.Members...))
	}
}

func (w *world) expect(j journey, receivers []int) {
	if !slices.Equal(j.receivers, receivers) || slices.ContainsFunc(j.links, func(link int) bool { return w.failed[link] }) {
		w.t.Fatalf("got %+v, want the receivers %v and none of the links %v", j, receivers, w.failed)
	}
}

// connected is the naive search for a path over working links, through switches that are not avoided.
func (w *world) connected(src, dst, avoided fabric.NodeID) bool {
	reached := map[fabric.NodeID]bool{src: src != avoided}
	forwards := func(node fabric.NodeID) bool {
		return reached[node] && (node == src || w.f.Nodes[node].Role == fabric.Switch)
	}
	for range w.f.Nodes {
		for i, link := range w.f.Links {
			a, b := link.A.Node, link.B.Node
			if !w.failed[i] && a != avoided && b != avoided && (forwards(a) || forwards(b)) {
				reached[a], reached[b] = true, true
			}
		}
	}
	return reached[dst]
}

func (w *world) hasLimits() bool { return w.f.Nodes[0].TableSize > 0 }

func (w *world) drawPair() perflow.Pair {
	nodes := rapid.SliceOfNDistinct(rapid.SampledFrom(w.plan.Level0().NodesOf(0)), 2, 2, rapid.ID).Draw(w.t, "pair")
	return perflow.Pair{Src: nodes[0], Dst: nodes[1]}
}

// addSome adds a few flows, and may ask that they avoid one switch.
func (w *world) addSome() {
	avoided := fabric.NodeID(rapid.IntRange(-1, len(w.f.Nodes)-1).Draw(w.t, "avoided"))
	if avoided >= 0 && w.f.Nodes[avoided].Role != fabric.Switch {
		avoided = fabric.AnyNode
	}
	for range rapid.IntRange(1, 8).Draw(w.t, "flows") {
		if pair := w.drawPair(); w.flows[pair] == nil {
			w.add(pair, avoided)
		}
	}
}

func (w *world) add(pair perflow.Pair, avoided fabric.NodeID) {
	err := w.traffic.Add(pair, func(node fabric.NodeID) bool { return node == avoided })
	switches := w.traffic.Switches(pair)
	if err != nil {
		noRoom := w.hasLimits() && errors.Is(err, routing.ErrTableFull)
		if switches != nil || !noRoom && w.connected(pair.Src, pair.Dst, fabric.AnyNode) {
			w.t.Fatalf("%v is refused with %q, and has the path %v", pair, err, switches)
		}
		return
	}
	if !w.hasLimits() && slices.Contains(switches, avoided) && w.connected(pair.Src, pair.Dst, avoided) {
		w.t.Fatalf("%v takes %v, though it could avoid switch %d", pair, switches, avoided)
	}
	w.flows[pair] = switches
}

func (w *world) remove(pair perflow.Pair) {
	w.traffic.Remove(pair)
	delete(w.flows, pair)
}

// toggleLink fails a link or brings it back. Just the flows and trees whose frames cross a link that fails must be
// named. Those trees are removed, and those flows placed again.
func (w *world) toggleLink() {
	link, network := rapid.IntRange(0, len(w.f.Links)-1).Draw(w.t, "link"), w.network()
	w.failed[link] = !w.failed[link]
	node := w.f.Links[link].A.Node
	var ports []fabric.Port
	for i, l := range w.f.Links {
		if w.failed[i] && l.A.Node == node {
			ports = append(ports, l.A.Port)
		}
	}
	flows, trees, recovered := w.traffic.SetPortsDown(node, ports)
	if recovered == w.failed[link] {
		w.t.Fatalf("link %d: failed is %t, and recovered is too", link, recovered)
	}
	for pair := range w.flows {
		crosses := slices.Contains(w.sendFlow(network, pair).links, link)
		if crosses != slices.Contains(flows, pair) || crosses != w.traffic.IsMisplaced(pair) {
			w.t.Fatalf("%v crosses link %d: %t; the flows named are %v", pair, link, crosses, flows)
		}
	}
	for channel, tree := range w.trees {
		crosses := slices.Contains(w.sendChannel(network, channel).links, link)
		if crosses != slices.Contains(trees, tree.ID) {
			w.t.Fatalf("tree %d crosses link %d: %t; the trees named are %v", tree.ID, link, crosses, trees)
		}
		if crosses {
			w.removeTree(channel)
		}
	}
	for _, pair := range flows {
		w.remove(pair)
		w.add(pair, fabric.AnyNode)
	}
}

// endpoint names the one at an index as its agent does.
func (w *world) endpoint(index int) perflow.Endpoint {
	at := w.place(index)
	facts := w.plan.Pipeline(at.Node, nil).Endpoints
	source := facts[slices.IndexFunc(facts, func(e flow.Endpoint) bool { return e.Port == at.Port })].Source
	endpoint, known := w.traffic.Endpoint(at.Node, source)
	if !known {
		w.t.Fatalf("endpoint %d is not known by its label %s", index, source)
	}
	return endpoint
}

func (w *world) indexes(endpoints ...perflow.Endpoint) (indexes []int) {
	for _, endpoint := range endpoints {
		index, _ := endpoint.Index(w.plan.Level0())
		indexes = append(indexes, index)
	}
	return indexes
}

// toggleTree removes a channel's tree, or gives it one.
func (w *world) toggleTree() {
	channel := perflow.Channel{
		Sender: w.endpoint(rapid.IntRange(0, len(w.f.Endpoints)-1).Draw(w.t, "sender")),
		Group:  netip.AddrFrom4([4]byte{239, 1, 1, rapid.ByteRange(1, 2).Draw(w.t, "group")}),
	}
	if _, exists := w.trees[channel]; exists {
		w.removeTree(channel)
		return
	}
	var members, reachable []perflow.Endpoint
	for i, e := range w.f.Endpoints {
		member := w.endpoint(i)
		if member == channel.Sender || !rapid.Bool().Draw(w.t, "member") {
			continue
		}
		members = append(members, member)
		if w.connected(channel.Sender.Node, e.Node, fabric.AnyNode) {
			reachable = append(reachable, member)
		}
	}
	tree, err := w.traffic.AddTree(channel, members, nil)
	if w.hasLimits() && errors.Is(err, routing.ErrTableFull) {
		return
	}
	must(w.t, err)
	tree.Members = reachable
	w.trees[channel] = tree
}

func (w *world) removeTree(channel perflow.Channel) {
	w.traffic.RemoveTree(w.trees[channel].ID)
	delete(w.trees, channel)
}

// restartOn takes the flows through their stored form into a new plan, of a fabric that has at least the same nodes
// and links under the same numbers. Every flow and tree must be kept. Failures are not stored.
func (w *world) restartOn(f *fabric.Fabric) *world {
	w.network()
	tables, flows := map[fabric.NodeID]perflow.StoredTable{}, map[perflow.Pair]perflow.StoredFlow{}
	for node, table := range w.tables {
		tables[node] = throughJSON(w.t, table.Stored)
	}
	for pair := range w.flows {
		flows[pair] = throughJSON(w.t, w.traffic.Stored(pair))
	}
	next := newWorld(w.t, f, w.opt, w.plan.History())
	next.flows = w.flows
	if kept := next.traffic.Restore(tables, flows); len(kept) != len(flows) {
		w.t.Fatalf("of the flows %v, only %v are restored", w.flows, kept)
	}
	nodes := map[string]fabric.NodeID{}
	for id, node := range f.Nodes {
		nodes[node.Name] = fabric.NodeID(id)
	}
	for channel, tree := range w.trees {
		stored := throughJSON(w.t, w.traffic.StoreTree(tree))
		wrong := stored
		wrong.Receivers = append(slices.Clone(stored.Receivers), f.Nodes[channel.Sender.Node].Name)
		if next.traffic.RestoreTree(wrong, nodes) != nil {
			w.t.Fatalf("a tree is restored that does not reach its receivers: %+v", wrong)
		}
		next.trees[channel] = next.traffic.RestoreTree(stored, nodes)
		if next.trees[channel] == nil {
			w.t.Fatalf("the tree %+v is not restored", stored)
		}
	}
	return next
}

func throughJSON[T perflow.StoredTable | perflow.StoredFlow | perflow.StoredTree](t *rapid.T, stored T) (read T) {
	text, err := json.Marshal(stored)
	must(t, err)
	must(t, json.Unmarshal(text, &read))
	return read
}
