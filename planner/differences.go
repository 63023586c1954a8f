package planner

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// mostDifferences is how many are spelled out.
const mostDifferences = 200

// facts has what there is to say of each part of a fabric, by aspect.
type facts map[string]map[string]string

func describeTunnel(node fabric.Node) string {
	tunnel := node.EffectiveTunnel()
	switch {
	case node.Kind != fabric.VXLAN:
		return "none"
	case tunnel.IPv6:
		return fmt.Sprintf("VNI %d on port %d over IPv6", tunnel.VNI, tunnel.Port)
	}
	return fmt.Sprintf("VNI %d on port %d", tunnel.VNI, tunnel.Port)
}

func factsOf(f *fabric.Fabric) facts {
	all := facts{}
	for _, node := range f.Nodes {
		all[node.Role.String()+" "+node.Name] = map[string]string{"kind": node.Kind.String(), "tunnel": describeTunnel(node), "table size": fmt.Sprint(node.TableSize)}
	}
	for i, link := range f.Links {
		all["link "+linkName(f, i)] = map[string]string{"ports": fmt.Sprint(link.A.Port, link.B.Port), "capacity": fmt.Sprint(link.Capacity), "delay": link.Delay.String()}
	}
	for _, network := range f.Networks {
		all["network "+network.Name] = map[string]string{"slaac": fmt.Sprint(network.SLAAC)}
	}
	return all
}

// differences says in words how two fabrics differ. The first may be nil.
func differences(before, after *applied) (lines []string) {
	if before == nil {
		return nil
	}
	if before.Summary.Scheme != after.Summary.Scheme {
		lines = append(lines, fmt.Sprintf("~ scheme: %s becomes %s", before.Summary.Scheme, after.Summary.Scheme))
	} else if !proto.Equal(before.Options, after.Options) {
		lines = append(lines, "~ the options of the plan")
	}
	was, is := before.Fabric, after.Fabric
	old, next := factsOf(was), factsOf(is)
	addChangedEndpoints(old, was, is)
	addChangedEndpoints(next, is, was)
	lines = append(lines, old.until(next)...)
	policies := map[string]*fabric.Policy{}
	for _, network := range was.Networks {
		policies[network.Name] = network.Policy
	}
	for _, network := range is.Networks {
		if policy, kept := policies[network.Name]; kept && !reflect.DeepEqual(policy, network.Policy) {
			lines = append(lines, fmt.Sprintf("~ the policy of network %s: %s becomes %s", network.Name, describePolicy(policy), describePolicy(network.Policy)))
		}
	}
	if !slices.Equal(was.Demands, is.Demands) || !slices.Equal(was.Waypoints, is.Waypoints) || !reflect.DeepEqual(was.Schedule, is.Schedule) {
		lines = append(lines, "~ the demands, waypoints or schedule")
	}
	return abridged(lines)
}

func abridged(lines []string) []string {
	if more := len(lines) - mostDifferences; more > 0 {
		lines = append(lines[:mostDifferences], fmt.Sprintf("and %d more", more))
	}
	return lines
}

// addChangedEndpoints leaves out those that the other fabric has too, as there may be a great many.
func addChangedEndpoints(all facts, f, other *fabric.Fabric) {
	theirs := make(map[string]*fabric.Endpoint, len(other.Endpoints))
	for i := range other.Endpoints {
		theirs[other.Endpoints[i].Name] = &other.Endpoints[i]
	}
	for _, e := range f.Endpoints {
		node, network := f.Nodes[e.Node].Name, f.Networks[e.Network].Name
		if same := theirs[e.Name]; same != nil && other.Nodes[same.Node].Name == node && other.Networks[same.Network].Name == network {
			e.Node, e.Network = same.Node, same.Network
			if reflect.DeepEqual(&e, same) {
				continue
			}
		}
		all["endpoint "+e.Name] = map[string]string{
			"node": node, "network": network, "port": fmt.Sprint(e.Port), "interface": e.Interface, "iface_id": fmt.Sprintf("%q", e.IfaceID),
			"MAC": e.MAC.String(), "addresses": fmt.Sprint(e.Addresses), "routes": fmt.Sprint(e.Routes), "virtual addresses": fmt.Sprint(e.Virtual),
			"broadcast_limit": fmt.Sprint(e.BroadcastLimit),
			"further MACs":    fmt.Sprint(e.MACs),
		}
	}
}

func (old facts) until(next facts) (lines []string) {
	for _, part := range slices.Sorted(maps.Keys(old)) {
		aspects, kept := next[part]
		var changed []string
		for _, aspect := range slices.Sorted(maps.Keys(aspects)) {
			if old[part][aspect] != aspects[aspect] {
				changed = append(changed, fmt.Sprintf("%s %s becomes %s", aspect, old[part][aspect], aspects[aspect]))
			}
		}
		if !kept {
			lines = append(lines, "- "+part)
		} else if changed != nil {
			lines = append(lines, "~ "+part+": "+strings.Join(changed, "; "))
		}
	}
	for _, part := range slices.Sorted(maps.Keys(next)) {
		if _, known := old[part]; !known {
			lines = append(lines, "+ "+part)
		}
	}
	return lines
}

func describePolicy(policy *fabric.Policy) string {
	if policy == nil {
		return "none"
	}
	return fmt.Sprintf("one of %d rules with default %s", len(policy.Rules), policy.Default)
}

// changes compares two fabrics' rules, as they are at rest when all endpoints are up and there are no flows.
// The first may be nil.
func changes(before, after *applied) (list []*api.Change) {
	var names []string
	for _, a := range []*applied{before, after} {
		if a != nil {
			names = append(names, a.nodeNames()...)
		}
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		old := before.own(name, endpointStatus{allUp: true})
		next := after.own(name, endpointStatus{allUp: true})
		if added, removed := rpc.Diff(flow.Pipeline{Rules: old.Rules}, flow.Pipeline{Rules: next.Rules}).Size(); added+removed > 0 {
			list = append(list, &api.Change{Node: name, Added: uint32(added), Removed: uint32(removed)})
		}
	}
	return list
}
