package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/tinyfib/tinyfib/fabric"
)

// decode reads a lab's record.
func decode(name Name, data []byte) (*Lab, error) {
	l := &Lab{}
	err := json.Unmarshal(data, l)
	if l.Version > fileVersion {
		return nil, fmt.Errorf("lab %q is from another version of tinyfib: remove it with `tinyfib lab down --name %[1]s`", name)
	}
	if err == nil {
		err = l.check(name)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged: %w. Remove the lab with `tinyfib lab down --name %s`", name.path("lab.json"), err, name)
	}
	return l, nil
}

// nodeFolder is that of the node at an index. Names may be too long for a socket's path, and a BPF file system allows no dots.
func nodeFolder(index int) string { return "node" + strconv.Itoa(index+1) }

// check keeps commands from acting on files and namespaces that are not the lab's.
func (l *Lab) check(name Name) error {
	ownFiles := l.Planner == name.Planner() && l.PlannerLog == name.path("planner.log") && l.FabricFile == name.path("fabric.yaml")
	if l.Version != fileVersion || l.Name != name || !ownFiles || len(l.Nodes) == 0 {
		return errors.New("it does not describe this lab")
	}
	for i, node := range l.Nodes {
		dir, pinDir := name.path(nodeFolder(i)), name.path("bpf", nodeFolder(i))
		if !node.HasAgent() {
			dir, pinDir = "", ""
		}
		ownPlaces := node.Netns == name.namespace(node.Name) && node.Dir == dir && node.PinDir == pinDir
		if !ownPlaces || node.AgentPID < 0 {
			return fmt.Errorf("its node %.40q makes no sense", node.Name)
		}
	}
	isNoAddress := func(text string) bool {
		_, err := netip.ParseAddr(text)
		return text != "" && err != nil
	}
	for _, e := range l.Endpoints {
		_, badMAC := fabric.ParseMAC(e.MAC)
		if e.Netns != name.namespace(e.Name) || l.Node(e.Host) == nil || badMAC != nil || isNoAddress(e.IPv4) || isNoAddress(e.IPv6) {
			return fmt.Errorf("its endpoint %.40q makes no sense", e.Name)
		}
	}
	if slices.ContainsFunc(l.Links, func(link Link) bool { return l.Node(link.A) == nil || l.Node(link.B) == nil }) {
		return errors.New("a link leads to no node")
	}
	return l.Datapath.Validate()
}
