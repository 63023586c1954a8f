package topology

import (
	"fmt"
	"maps"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// namedDemand is a demand as a file spells it.
type namedDemand struct {
	src, dst string
	load     float64
	line     int
}

// resolveDemands finds the nodes of each demand and adds up repeated pairs. It also returns the
// line of each pair's first mention.
func resolveDemands(file *userfile.File, f *fabric.Fabric, traffic []namedDemand) ([]fabric.Demand, []int, error) {
	if len(traffic) == 0 {
		return nil, nil, nil
	}
	var (
		demands         []fabric.Demand
		lines           []int
		local, repeated []int
		index           = map[[2]fabric.NodeID]int{}
		dir             = newDirectory(f)
	)
	for _, t := range traffic {
		var pair [2]fabric.NodeID
		for i, name := range [...]string{t.src, t.dst} {
			var err error
			pair[i], err = dir.sender(name)
			if err != nil {
				return nil, nil, file.Errorf(t.line, "%w", err)
			}
		}
		if pair[0] == pair[1] {
			local = append(local, t.line)
		} else if at, seen := index[pair]; seen {
			demands[at].Load += t.load
			repeated = append(repeated, t.line)
		} else {
			index[pair] = len(demands)
			demands = append(demands, fabric.Demand{Src: pair[0], Dst: pair[1], Load: t.load})
			lines = append(lines, t.line)
		}
	}
	if len(demands) == 0 {
		// No demands would mean all pairs, which is not what the file asks for.
		return nil, nil, file.Errorf(local[0], "every demand starts and ends on one node: list traffic between different hosts")
	}
	if len(local) > 0 {
		file.Warnf(local[0], "left out %s from a node to itself", wording.Counted(len(local), "demand"))
	}
	if len(repeated) > 0 {
		file.Warnf(repeated[0], "added %s to an earlier one for the same pair", wording.Counted(len(repeated), "repeated demand"))
	}
	return demands, lines, nil
}

// directory finds the node that a name in a demand stands for.
type directory struct {
	nodes        []fabric.Node
	byName       map[string]fabric.NodeID // nodes, endpoints, and spellings that were looked up before
	byLowerName  map[string][]fabric.NodeID
	hasEndpoints []bool
	hosts        [][]fabric.NodeID // of each switch
}

func newDirectory(f *fabric.Fabric) *directory {
	dir := &directory{
		nodes:        f.Nodes,
		byName:       map[string]fabric.NodeID{},
		byLowerName:  map[string][]fabric.NodeID{},
		hasEndpoints: make([]bool, len(f.Nodes)),
		hosts:        make([][]fabric.NodeID, len(f.Nodes)),
	}
	add := func(name string, id fabric.NodeID) {
		dir.byName[name] = id
		lower := strings.ToLower(name)
		dir.byLowerName[lower] = append(dir.byLowerName[lower], id)
	}
	for id, n := range f.Nodes {
		add(n.Name, fabric.NodeID(id))
	}
	for _, e := range f.Endpoints {
		add(e.Name, e.Node)
		dir.hasEndpoints[e.Node] = true
	}
	seen := map[[2]fabric.NodeID]bool{} // a host may have several cables to one switch
	for _, l := range f.Links {
		for _, pair := range [...][2]fabric.NodeID{{l.A.Node, l.B.Node}, {l.B.Node, l.A.Node}} {
			if f.Nodes[pair[1]].Role == fabric.Host && !seen[pair] {
				seen[pair] = true
				dir.hosts[pair[0]] = append(dir.hosts[pair[0]], pair[1])
			}
		}
	}
	return dir
}

// sender returns a host, or a switch that has bare-metal endpoints.
func (dir *directory) sender(name string) (fabric.NodeID, error) {
	id, err := dir.node(name)
	if err != nil || dir.nodes[id].Role == fabric.Host || dir.hasEndpoints[id] {
		return id, err
	}
	if hosts := dir.hosts[id]; len(hosts) != 1 {
		return 0, fmt.Errorf("switch %s has %s, so it cannot stand for one: name a host or an endpoint",
			dir.nodes[id].Name, wording.Counted(len(hosts), "host"))
	}
	return dir.hosts[id][0], nil
}

// node tries the name as it is, then the forms that uniqueNames makes of it, then any letter case.
func (dir *directory) node(name string) (fabric.NodeID, error) {
	if id, ok := dir.byName[name]; ok {
		return id, nil
	}
	for _, form := range [...]string{markedName(name), safeName(name)} {
		if id, ok := dir.byName[form]; ok {
			dir.byName[name] = id
			return id, nil
		}
		if _, repeated := dir.byName[form+"-2"]; repeated {
			return 0, fmt.Errorf("several nodes go by %.140q: write %s-1, %[2]s-2 or a later one, as `tinyfib import` lists them", name, form)
		}
	}
	if ids := dir.byLowerName[strings.ToLower(safeName(name))]; len(ids) == 1 {
		dir.byName[name] = ids[0]
		return ids[0], nil
	}
	return 0, fmt.Errorf("there is no host, endpoint or switch %.140q: %s", name,
		wording.Suggest(name, maps.Keys(dir.byName), "`tinyfib import` lists the names"))
}
