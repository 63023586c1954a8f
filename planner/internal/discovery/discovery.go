// Package discovery works out a fabric's cabling from what its agents have heard. It does no I/O, and trusts no name.
//
// Interfaces that hear each other form a segment. A segment of two that hear each other at LLDP's address is a cable,
// and any other has one or more plain switches. What no agent can hear stays as the running fabric has it.
package discovery

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/model/guest"
	"github.com/tinyfib/tinyfib/topology"
)

// Choices are the operator's, as patterns with a shell's wildcards.
type Choices struct {
	// Interfaces are each INTERFACE or NODE:INTERFACE.
	Interfaces []string
	// Hosts and Switches give the roles of new nodes.
	Hosts, Switches []string
}

// Validate reports a pattern that is malformed.
func (c Choices) Validate() error {
	patterns := slices.Concat(c.Hosts, c.Switches)
	for _, text := range c.Interfaces {
		node, iface := splitInterface(text)
		patterns = append(patterns, node, iface)
	}
	for _, pattern := range patterns {
		if _, err := path.Match(pattern, ""); err != nil || pattern == "" {
			return fmt.Errorf("%.140q is no name or pattern: write one such as eth0, 'swp*' or 'h[1-4]'", pattern)
		}
	}
	return nil
}

// InterfacesOf returns the patterns that are for a node.
func (c Choices) InterfacesOf(name string) (patterns []string) {
	for _, text := range c.Interfaces {
		if node, iface := splitInterface(text); matches(name, node) {
			patterns = append(patterns, iface)
		}
	}
	return patterns
}

func splitInterface(text string) (node, iface string) {
	if node, iface, both := strings.Cut(text, ":"); both {
		return node, iface
	}
	return "*", text
}

func matches(name string, patterns ...string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(pattern, name) // Validate has checked it
		return matched
	})
}

// Result is a fabric with the cabling that was heard.
type Result struct {
	// Fabric is valid, and has the running fabric's endpoints in their order. It is nil if there is no fabric and no cable.
	Fabric            *fabric.Fabric
	Guesses, Warnings []string
	// Unsettled names the interfaces on which listening longer may tell more.
	Unsettled []string
}

// merger holds the state of one [Merge].
type merger struct {
	Result
	// running is the fabric as it was, and f the one that is being made. Nodes have the same numbers in both.
	running, f *fabric.Fabric
	nodes      map[string]fabric.NodeID
	// taken has the names of nodes and endpoints, those of agents that are not in the fabric yet included.
	taken map[string]bool
	// plugs has the running fabric's cables by their ends on nodes with agents.
	plugs map[end]cabling.Plug
	// ports has the interfaces that have been surveyed or heard.
	ports map[end]*port
	// heard has the links that were found. Their ends may lack ports and interfaces.
	heard []fabric.Link
}

func (m *merger) warnf(format string, args ...any) {
	m.Warnings = append(m.Warnings, fmt.Sprintf(format, args...))
}

// Merge puts what agents have heard, by node, into a running fabric, which may be nil and is left as it is.
func Merge(running *fabric.Fabric, results map[string]*api.SurveyResult, choices Choices) (Result, error) {
	if running == nil {
		running = &fabric.Fabric{Networks: []fabric.Network{{Name: guest.DefaultNetwork}}}
	}
	m := newMerger(running)
	m.readResults(results)
	cables, shared := m.classify(m.segments())
	if err := m.addNodes(cables, shared, choices); err != nil {
		return Result{}, err
	}
	for _, pair := range cables {
		a, b := m.endOf(pair[0]), m.endOf(pair[1])
		if m.f.Nodes[a.Node].Role == fabric.Host && m.f.Nodes[b.Node].Role == fabric.Host {
			m.Guesses = append(m.Guesses, fmt.Sprintf("a plain switch stands for what joins %s and %s, as both are hosts", pair[0], pair[1]))
			shared = append(shared, pair)
		} else {
			m.heard = append(m.heard, fabric.Link{A: a, B: b})
		}
	}
	m.addPlainSwitches(shared)
	if len(m.f.Nodes) == 0 {
		return m.Result, nil
	}
	m.mergeLinks()
	topology.AssignPorts(m.f)
	if len(m.f.Nodes) > len(running.Nodes) {
		cabling.PutSwitchesFirst(m.f)
	}
	if err := m.f.Validate(); err != nil {
		return Result{}, fmt.Errorf("the cabling that was heard does not suit the fabric: %w", err)
	}
	m.Fabric = m.f
	return m.Result, nil
}

func newMerger(running *fabric.Fabric) *merger {
	f := *running
	f.Nodes = slices.Clip(f.Nodes)
	m := &merger{running: running, f: &f, nodes: map[string]fabric.NodeID{}, taken: map[string]bool{}, plugs: map[end]cabling.Plug{}, ports: map[end]*port{}}
	for id, plugs := range cabling.New(running) {
		node := running.Nodes[id]
		m.nodes[node.Name], m.taken[node.Name] = fabric.NodeID(id), true
		for i := 0; i < len(plugs) && node.HasAgent(); i++ {
			m.plugs[end{node: node.Name, iface: plugs[i].Near.Interface}] = plugs[i]
		}
	}
	for _, endpoint := range running.Endpoints {
		m.taken[endpoint.Name] = true
	}
	return m
}

func (m *merger) addNode(node fabric.Node) fabric.NodeID {
	id := fabric.NodeID(len(m.f.Nodes))
	m.f.Nodes = append(m.f.Nodes, node)
	m.nodes[node.Name], m.taken[node.Name] = id, true
	return id
}

// endOf has the port's number if the running fabric gives it one.
func (m *merger) endOf(p *port) fabric.End {
	return fabric.End{Node: m.nodes[p.node], Port: m.plugs[p.end].Near.Port, Interface: p.iface}
}

// farOf returns the node that the running fabric has at the other end of an interface's cable.
func (m *merger) farOf(e end) (id fabric.NodeID, kind fabric.Kind, cabled bool) {
	plug, cabled := m.plugs[e]
	if !cabled {
		return 0, fabric.Programmed, false
	}
	return plug.Far.Node, m.running.Nodes[plug.Far.Node].Kind, true
}

// mergeLinks keeps the running fabric's links in their order, but for those that have moved or are unplugged.
func (m *merger) mergeLinks() {
	confirmed, displaced := map[int]bool{}, map[int]bool{}
	var added []fabric.Link
	for _, link := range m.heard {
		isNew := true
		for _, at := range []fabric.End{link.B, link.A} {
			plug, cabled := m.plugs[end{node: m.f.Nodes[at.Node].Name, iface: at.Interface}]
			if !cabled {
				continue
			}
			index := plug.Arc / 2
			old := m.running.Links[index]
			displaced[index] = true
			link.Capacity, link.Delay = old.Capacity, old.Delay
			if cabling.Fits(old, link) {
				confirmed[index], isNew = true, false
			}
		}
		if isNew {
			added = append(added, link)
		}
	}
	m.f.Links = nil
	for i, link := range m.running.Links {
		if confirmed[i] || !displaced[i] && !m.isUnplugged(link) {
			m.f.Links = append(m.f.Links, link)
		}
	}
	m.f.Links = append(m.f.Links, added...)
}

// isUnplugged reports whether a link has no carrier, though all its agents have looked and none has set it down.
func (m *merger) isUnplugged(link fabric.Link) bool {
	dead := false
	for _, at := range []fabric.End{link.A, link.B} {
		node := m.running.Nodes[at.Node]
		if !node.HasAgent() {
			continue
		}
		p := m.ports[end{node: node.Name, iface: at.Interface}]
		if p == nil || p.state == unsurveyed || p.state == down {
			return false
		}
		dead = dead || p.state != listened
	}
	return dead
}
