// Package testframes holds what the differential tests share: pipelines that use every kind of rule,
// and seeded frames for them, many of them broken.
package testframes

import (
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

// Nodes are a host with two cables, a switch with a bare-metal endpoint, and a switch without any, under each
// kind of scheme; that host under policies; and the first two beside plain switches.
var Nodes = []string{"h1", "leaf2", "spine1", "h1-wildcard", "leaf2-wildcard", "leaf3-wildcard", "h1-portstack", "leaf2-portstack", "spine1-portstack", "h1-policy", "h1-plain", "leaf2-plain"}

const file = `version: 1
switches: [leaf1, leaf2, leaf3, spine1, spine2, spine3]
hosts: [h1, h2, h3]
links: [[h1, leaf1], [h1, leaf3], [h2, leaf2], [h3, leaf3],
  [leaf1, spine1], [leaf1, spine2], [leaf1, spine3], [leaf2, spine1], [leaf2, spine2], [leaf2, spine3],
  [leaf3, spine1], [leaf3, spine2], [leaf3, spine3]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"], virtual: [10.0.0.99, "fd00::99"]}
  - {name: router, host: h1, network: red, addresses: [10.0.0.254/24, "fd00::fe/64"], routes: [0.0.0.0/0, "2001:db8::/32"], virtual: [10.0.0.99], macs: ["00:00:5e:00:01:07"]}
  - {name: twin, host: h1, network: blue, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24, "fd00::2/64"], macs: ["00:00:5e:00:01:07"]}
  - {name: mover, host: HOST, network: red, addresses: [10.0.0.3/24, "fd00::3/64"]}
  - {name: c, host: h3, network: blue, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: gone, host: h3, network: red, addresses: [10.0.0.4/24]}
  - {name: metal, switch: leaf2, network: red, addresses: [10.0.0.5/24, "fd00::5/64"]}
`

const policies = `networks:
  - name: red
    policy:
      default: allow
      rules:
        - {action: allow, src: [10.0.0.1, "fd00::1"], protocol: [tcp, sctp], dst_port: 1000-30000}
        - {action: deny, protocol: tcp, tcp_flags: +syn -ack, src_port: 0-40000}
        - {action: deny, protocol: [udp, sctp], src_port: 0-50000, dst_port: [0-67, 20001-65534]}
        - {action: deny, protocol: icmp, icmp_type: [0, 8], icmp_code: 0}
        - {action: deny, protocol: icmpv6, icmp_type: [128, 134]}
        - {action: deny, dst: [10.0.0.4/31, "fd00::4/127"]}
  - name: blue
    policy:
      default: deny
      rules:
        - {action: allow, protocol: udp, dst_port: 0-32000}
        - {action: allow, dst: [10.0.0.2, "fe80::/10"], protocol: [tcp, icmp, icmpv6]}
`

// Case is a node's pipeline, with the fabric that it is from.
type Case struct {
	flow.Pipeline
	fabric *fabric.Fabric
	// macs are the destinations and sources that some rule of the fabric knows.
	macs []fabric.MAC
	// vids are those that the node's rules test for.
	vids []uint16
}

// New returns one of [Nodes], after an endpoint has moved and while another is down.
func New(t testing.TB, node string) Case {
	t.Helper()
	var c Case
	var p *plan.Plan
	var past *level0.History
	options := &api.PlanOptions{Spread: true}
	node, scheme, byFlow := strings.Cut(node, "-")
	text := file
	if scheme == "policy" {
		text, byFlow = strings.Replace(text, "networks: [red, blue]\n", policies, 1), false
	}
	if scheme == "plain" {
		text, byFlow = strings.Replace(text, "[leaf1, leaf2, leaf3, spine1, spine2, spine3]", "[{name: leaf1, kind: plain}, leaf2, leaf3, spine1, spine2, {name: spine3, kind: plain}]", 1), false
		text = strings.Replace(text, "[leaf1, spine3], ", "", 1)
	}
	if byFlow {
		// Some pairs have no flow, and go to the agent.
		options = &api.PlanOptions{Scheme: scheme}
		text += "demands: [{src: h1, dst: h2}, {src: h3, dst: h2}, {src: h3, dst: leaf2}, {src: h2, dst: h1}, {src: leaf2, dst: h3}, {src: h2, dst: h3}, {src: h1, dst: leaf2}]\n"
	}
	if scheme == "portstack" {
		text += "waypoints: [{src: h3, dst: h2, via: spine1}, {src: h2, dst: leaf2, via: spine1}]\n"
		text = strings.Replace(text, "demands: [", "demands: [{src: h2, dst: leaf2}, ", 1)
	}
	for _, host := range []string{"h2", "h3"} {
		f, _, err := topology.Parse("fabric", []byte(strings.Replace(text, "HOST", host, 1)))
		testenv.Check(t, err)
		p, err = plan.Compile(t.Context(), f, plan.Options{PlanOptions: options, Past: past})
		testenv.Check(t, err)
		c.fabric, past = f, p.History()
	}
	for id, n := range c.fabric.Nodes {
		pipeline := p.Pipeline(fabric.NodeID(id), func(endpoint string) bool { return endpoint != "gone" })
		// The tests plug the agent's port in like any other.
		pipeline = pipeline.Renumber(withoutAgent(pipeline.Ports))
		if n.Name == node {
			c.Pipeline = pipeline
		}
		for _, rule := range pipeline.Rules {
			if rule.Table == flow.TableDepart {
				c.macs = append(c.macs, fabric.MAC(rule.Actions[0].Arg))
			}
			for _, cond := range rule.Match {
				if cond.Field == flow.Tag && n.Name == node {
					c.vids = append(c.vids, uint16(cond.Value.Lo&0xfff))
				}
				if cond.Field == flow.EthDst && cond.Exact() || cond.Field == flow.EthSrc && rule.Table == flow.TableDeliver {
					c.macs = append(c.macs, fabric.MAC(cond.Value.Lo))
				}
			}
		}
	}
	return c
}

func withoutAgent(ports []flow.Port) map[fabric.Port]fabric.Port {
	numbers := map[fabric.Port]fabric.Port{}
	for _, port := range ports {
		numbers[port.Number] = port.Number
	}
	if numbers[flow.AgentPort] != 0 {
		numbers[flow.AgentPort] = 99
	}
	return numbers
}
