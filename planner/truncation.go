package planner

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/guest"
	"github.com/tinyfib/tinyfib/topology"
)

// omissions are what a file leaves unsaid. Most files have some, so they count only where guests suffer by them.
type omissions []topology.Omission

// omissionsOf adds those that a client saw before it wrote the file out again. A request with force has none.
func omissionsOf(request *api.ApplyRequest, file topology.Source) omissions {
	if request.GetForce() {
		return nil
	}
	all := omissions(file.Omitted)
	for _, omitted := range request.GetOmitted() {
		all = append(all, topology.Omission(omitted))
	}
	return all
}

func (o omissions) has(omission topology.Omission) bool { return slices.Contains(o, omission) }

// checkWhole refuses a file that seems to have been cut short, if it would cut off guests of base, which may be nil.
func (o omissions) checkWhole(base *applied, status endpointStatus, file *fabric.Fabric) error {
	if base == nil || len(o) == 0 {
		return nil
	}
	refuse := func(sign, harm, remedy string) error {
		return connect.NewError(connect.CodeFailedPrecondition,
			fmt.Errorf("the file %s, and would %s, so nothing was changed: see whether it was cut short. If not, %s, or give --force", sign, harm, remedy))
	}
	const finish = "give its last key a value and end its last line"
	h := harmOf(base, file)
	if o.has(topology.OmittedEnd) && len(h.policies) > 0 {
		return refuse("ends abruptly", "change the policy of "+wording.SomeOf(h.policies), finish)
	}
	victims := slices.Concat(h.lost, h.stranded)
	if len(victims) == 0 {
		return nil
	}
	cutOff := "cut off " + wording.SomeOf(victims)
	lacks := func(section topology.Omission) error {
		return refuse("lists no "+string(section), cutOff, fmt.Sprintf("write \"%s: []\"", section))
	}
	// Generated endpoints follow the hosts, so a file that has never listed any may add and remove those.
	regenerates := len(file.Endpoints) > 0 && len(h.stranded) == 0 && hasOnlyGeneratedEndpoints(base)
	switch {
	case o.has(topology.OmittedLinks) && (len(h.stranded) > 0 || len(file.Links) < len(base.Fabric.Links)):
		return lacks(topology.OmittedLinks)
	case o.has(topology.OmittedEndpoints) && !regenerates:
		return lacks(topology.OmittedEndpoints)
	case o.has(topology.OmittedEnd):
		return refuse("ends abruptly", cutOff, finish)
	}
	for _, key := range h.changedOfLast {
		if o.has(topology.OmittedOfLastEndpoint(key)) {
			return refuse("ends in an endpoint without "+key, cutOff, "write that key out")
		}
	}
	// A list that is cut between two entries shows only by the sections that stood behind it.
	for _, section := range droppedSections(base.Fabric, file) {
		if o.has(section) && h.losesOnlyATail {
			return lacks(section)
		}
	}
	// With none behind it, it looks like one that was shortened on purpose. But few do that to most of the guests that run.
	sameCables := len(file.Nodes) == len(base.Fabric.Nodes) && len(file.Links) == len(base.Fabric.Links)
	if sameCables && h.losesOnlyATail && len(file.Endpoints) > 0 && status.areMostOfUp(h.lost) {
		return refuse("lists only the first of the endpoints", cutOff, "stop those guests first")
	}
	return nil
}

// fewestSuspect is the least number of running guests whose removal is taken for a sign.
const fewestSuspect = 8

// areMostOfUp reports whether some endpoints include more than half of those that are up, and more than a few.
func (s endpointStatus) areMostOfUp(endpoints []string) bool {
	sorted, among, all := slices.Sorted(slices.Values(endpoints)), 0, 0
	for _, up := range s.up {
		all += len(up)
		for _, name := range up {
			if _, listed := slices.BinarySearch(sorted, name); listed {
				among++
			}
		}
	}
	return among >= fewestSuspect && 2*among > all
}

// harm is what a file does to the guests that there are.
type harm struct {
	// lost are the endpoints that go, or no longer fit their guests, and stranded those that no cables lead to any more.
	lost, stranded []string
	// changedOfLast has the keys in which the file's last endpoint no longer fits its guest.
	changedOfLast []string
	// policies names the networks whose policy changes.
	policies []string
	// losesOnlyATail is set if the file's endpoints, and its links, are the first of those that there are.
	losesOnlyATail bool
}

func harmOf(base *applied, file *fabric.Fabric) (h harm) {
	was := base.Fabric
	nodes, listed := map[string]fabric.NodeID{}, map[string]int{}
	for id, node := range file.Nodes {
		nodes[node.Name] = fabric.NodeID(id)
	}
	for i := range file.Endpoints {
		listed[file.Endpoints[i].Name] = i
	}
	h.losesOnlyATail = len(file.Links) <= len(was.Links)
	for i := 0; h.losesOnlyATail && i < len(file.Links); i++ {
		h.losesOnlyATail = linkName(file, i) == linkName(was, i)
	}
	// The endpoints of one network that could reach each other must still be in one part.
	type group struct {
		network fabric.NetworkID
		part    fabric.NodeID
	}
	oldPart, newPart, groups, place := cabledParts(was), cabledParts(file), map[group]fabric.NodeID{}, 0
	for i := range was.Endpoints {
		old := &was.Endpoints[i]
		node, stays := nodes[was.Nodes[old.Node].Name]
		at, isListed := listed[old.Name]
		if !base.dynamic[i] {
			h.losesOnlyATail = h.losesOnlyATail && (place >= len(file.Endpoints) || isListed && at == place)
			place++
		}
		if isListed {
			changed := changedKeys(was, old, file, &file.Endpoints[at])
			if at == len(file.Endpoints)-1 {
				h.changedOfLast = changed
			}
			stays = len(changed) == 0
		} else {
			stays = stays && base.dynamic[i]
		}
		if !stays {
			h.lost = append(h.lost, old.Name)
			continue
		}
		key := group{network: old.Network, part: oldPart(old.Node)}
		if part, known := groups[key]; !known {
			groups[key] = newPart(node)
		} else if part != newPart(node) {
			h.stranded = append(h.stranded, old.Name)
		}
	}
	h.policies = changedPolicies(was, file)
	return h
}

// cabledParts gives the same node for all those that cables join.
func cabledParts(f *fabric.Fabric) func(fabric.NodeID) fabric.NodeID {
	parts := unionfind.New[fabric.NodeID](len(f.Nodes))
	for _, link := range f.Links {
		parts.Join(link.A.Node, link.B.Node)
	}
	return parts.Root
}

// changedKeys returns the keys of the fabric file by which a running guest would no longer be its endpoint's.
func changedKeys(was *fabric.Fabric, old *fabric.Endpoint, is *fabric.Fabric, next *fabric.Endpoint) (keys []string) {
	note := func(key string, changed bool) {
		if changed {
			keys = append(keys, key)
		}
	}
	note(is.Nodes[next.Node].Role.String(), was.Nodes[old.Node].Name != is.Nodes[next.Node].Name)
	note("network", was.Networks[old.Network].Name != is.Networks[next.Network].Name)
	note("interface", old.Interface != next.Interface)
	note("iface_id", old.IfaceID != next.IfaceID)
	note("mac", old.MAC != next.MAC)
	note("addresses", slices.ContainsFunc(old.Addresses, func(p netip.Prefix) bool { return !slices.Contains(next.Addresses, p) }))
	return keys
}

func changedPolicies(was, is *fabric.Fabric) (networks []string) {
	policies := map[string]*fabric.Policy{}
	for _, network := range is.Networks {
		policies[network.Name] = network.Policy
	}
	for _, network := range was.Networks {
		if !reflect.DeepEqual(network.Policy, policies[network.Name]) {
			networks = append(networks, "network "+network.Name)
		}
	}
	return networks
}

// droppedSections returns those that say something in the one fabric, and nothing in the other.
func droppedSections(was, is *fabric.Fabric) (sections []topology.Omission) {
	note := func(section topology.Omission, had, has bool) {
		if had && !has {
			sections = append(sections, section)
		}
	}
	hasNetworks := func(f *fabric.Fabric) bool {
		return slices.ContainsFunc(f.Networks, func(n fabric.Network) bool { return n.Policy != nil || n.Name != guest.DefaultNetwork })
	}
	note(topology.OmittedNetworks, hasNetworks(was), hasNetworks(is))
	note(topology.OmittedDemands, len(was.Demands) > 0, len(is.Demands) > 0)
	note(topology.OmittedWaypoints, len(was.Waypoints) > 0, len(is.Waypoints) > 0)
	note(topology.OmittedSchedule, len(was.Schedule) > 0, len(is.Schedule) > 0)
	return sections
}

func hasOnlyGeneratedEndpoints(a *applied) bool {
	for i := range a.Fabric.Endpoints {
		if !a.dynamic[i] && !guest.IsGenerated(&a.Fabric.Endpoints[i]) {
			return false
		}
	}
	return true
}
