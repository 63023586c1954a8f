package agent

import (
	"net/netip"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// gate names a flow, whose frames leave the node only while it has a rule: those to the node of a
// label or, if there is a group, those from the endpoint with that label to the group.
type gate struct {
	label fabric.MAC
	group netip.Addr
}

func gateOf(rule flow.Rule) (gate, bool) {
	dst, toNode := rule.Match.Find(flow.EthDst)
	src, toGroup := rule.Match.Find(flow.EthSrc)
	if rule.Table == flow.TableGroup {
		return gate{fabric.MAC(src.Value.Lo), rule.Match.Addr(flow.IPDst)}, toGroup
	}
	return gate{label: fabric.MAC(dst.Value.Lo)}, toNode && rule.Table == flow.TableFlow
}

func (g gate) message() *api.Flow { return &api.Flow{Label: uint64(g.label), Group: g.group.AsSlice()} }
