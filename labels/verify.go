package labels

import (
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
)

// Verify checks the rules themselves, not the search that made them. On the switches it covers every
// label that any host may use, and tells progress what share of them it has checked. At level 0 it
// follows frames to the given number of peers. It minds neither table sizes nor demands without a path.
func (p *Plan) Verify(ctx context.Context, peerings int, progress func(done float64)) error {
	tables := make([][]flow.Rule, len(p.layout.Fabric.Nodes))
	for _, node := range p.switches {
		// Rules that drop are for what plain switches flood. The frames of level 0 show that they take no other.
		tables[node] = slices.DeleteFunc(p.Table(node), func(r flow.Rule) bool { return r.Drops() != flow.NotDropped })
	}
	if err := verify.Classes(ctx, p.layout.Fabric, p.layout.Plugs, tables, p.claim(), progress); err != nil {
		return err
	}
	return p.hosts.Verify(ctx, peerings, func(fabric.NodeID) []flow.Rule { return nil }, p.layout.Cabled)
}

func (p *Plan) claim() verify.Claim {
	claim := verify.Claim{ExitMask: level0.Place(p.exitMask()), EndpointMask: level0.SlotMask}
	var vertices []int32
	type list struct {
		first *uint64
		size  int
	}
	placed := map[list][]fabric.MAC{}
	for v, dest := range p.book.Dests {
		if len(p.graph.Exits[v]) == 0 {
			continue
		}
		shared := list{&dest.Variants[0], len(dest.Variants)}
		if placed[shared] == nil {
			for _, variant := range dest.Variants {
				placed[shared] = append(placed[shared], level0.Place(variant))
			}
		}
		class := verify.Class{Switch: p.switches[v], Base: level0.Label(dest.Base|level0.Epoch(p.opt.Epoch), 0), Variants: placed[shared]}
		for exit, port := range p.graph.Exits[v] {
			class.Exits = append(class.Exits, verify.Exit{Bits: level0.Place(uint64(exit)), Action: p.layout.Exit(port)})
		}
		claim.Classes, vertices = append(claim.Classes, class), append(vertices, int32(v))
	}
	claim.Offered = func(from, to int, set []uint64) { p.book.Offered(vertices[from], vertices[to], set) }
	return claim
}
