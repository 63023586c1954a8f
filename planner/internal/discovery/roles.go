package discovery

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// vertex is a node, or a segment with plain switches, while roles are guessed.
type vertex struct {
	role fabric.Role
	// isOpen is set while the role is not decided, and isSegment if it stands for plain switches.
	isOpen, isSegment bool
	neighbours        []int
}

// graph has the nodes by their numbers, and then the segments.
type graph []vertex

func (g graph) join(a, b int) {
	if !slices.Contains(g[a].neighbours, b) {
		g[a].neighbours, g[b].neighbours = append(g[a].neighbours, b), append(g[b].neighbours, a)
	}
}

func (g graph) isHost(v int) bool { return !g[v].isOpen && g[v].role == fabric.Host }

// addNodes adds the nodes that have a cable and are not in the fabric yet.
func (m *merger) addNodes(cables, shared []segment, choices Choices) error {
	names := map[string]bool{}
	for _, p := range slices.Concat(slices.Concat(cables, shared)...) {
		if _, known := m.nodes[p.node]; !known {
			names[p.node] = true
		}
	}
	for _, name := range slices.SortedFunc(maps.Keys(names), compareNames) {
		m.addNode(fabric.Node{Name: name})
	}
	g := m.graphOf(cables, shared)
	var guessed []int
	for id, node := range m.f.Nodes {
		isHost, isSwitch := matches(node.Name, choices.Hosts...), matches(node.Name, choices.Switches...)
		switch {
		case id < len(m.running.Nodes):
			if isHost && node.Role != fabric.Host || isSwitch && node.Role != fabric.Switch {
				m.warnf("%s stays a %s, as in the running fabric", node.Name, node.Role)
			}
		case isHost && isSwitch:
			return fmt.Errorf("both --host and --switch name %s: give it one role", node.Name)
		case isHost:
			g[id].role = fabric.Host
		case !isSwitch:
			g[id].isOpen = true
			guessed = append(guessed, id)
		}
	}
	g.guess()
	for id := len(m.running.Nodes); id < len(m.f.Nodes); id++ {
		m.f.Nodes[id].Role = g[id].role
	}
	m.tellGuesses(guessed, fabric.Switch, fabric.Host)
	m.tellGuesses(guessed, fabric.Host, fabric.Switch)
	return nil
}

func (m *merger) tellGuesses(guessed []int, role, other fabric.Role) {
	var names []string
	for _, id := range guessed {
		if m.f.Nodes[id].Role == role {
			names = append(names, m.f.Nodes[id].Name)
		}
	}
	if len(names) > 0 {
		m.Guesses = append(m.Guesses, fmt.Sprintf("%s, unless --%s names them: %v", wording.Counted(len(names), role.String()), other, names))
	}
}

func (m *merger) graphOf(cables, shared []segment) graph {
	g := make(graph, len(m.f.Nodes), len(m.f.Nodes)+len(shared))
	for id, node := range m.running.Nodes {
		g[id].role = node.Role
	}
	for _, link := range m.running.Links {
		g.join(int(link.A.Node), int(link.B.Node))
	}
	for _, pair := range cables {
		g.join(int(m.nodes[pair[0].node]), int(m.nodes[pair[1].node]))
	}
	for _, s := range shared {
		g = append(g, vertex{isSegment: true})
		for _, p := range s {
			g.join(int(m.nodes[p.node]), len(g)-1)
		}
	}
	return g
}

// guess decides the open roles. A node with one neighbour, or with none but plain switches, is a host. One with three
// neighbours is a switch. With two it is a switch only if hosts need it to reach each other.
func (g graph) guess() {
	decide := func(role fabric.Role, holds func(v vertex) bool) {
		for i, v := range g {
			if v.isOpen && holds(v) {
				g[i].role, g[i].isOpen = role, false
			}
		}
	}
	decide(fabric.Host, func(v vertex) bool {
		return len(v.neighbours) == 1 || !slices.ContainsFunc(v.neighbours, func(n int) bool { return !g[n].isSegment })
	})
	decide(fabric.Switch, func(v vertex) bool { return len(v.neighbours) > 2 || slices.ContainsFunc(v.neighbours, g.isHost) })
	parts, hasHost := unionfind.New[int](len(g)), map[int]bool{}
	isSwitch := func(v int) bool { return !g[v].isOpen && g[v].role == fabric.Switch }
	for i, v := range g {
		for _, n := range v.neighbours {
			if isSwitch(i) && isSwitch(n) {
				parts.Join(i, n)
			}
		}
	}
	for i, v := range g {
		if isSwitch(i) && slices.ContainsFunc(v.neighbours, g.isHost) {
			hasHost[parts.Root(i)] = true
		}
	}
	decide(fabric.Switch, func(v vertex) bool {
		a, b := parts.Root(v.neighbours[0]), parts.Root(v.neighbours[1])
		return a != b && hasHost[a] && hasHost[b]
	})
	decide(fabric.Host, func(vertex) bool { return true })
}
