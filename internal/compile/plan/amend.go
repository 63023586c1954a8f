package plan

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/labels"
)

// Amended returns the verified live plan of a valid fabric that differs in just the endpoint at an index: it is new
// and the last, or gone, or changed. Its work hardly grows with the rest of the fabric. It returns nil where
// [Compile] is needed.
func (p *Plan) Amended(f *fabric.Fabric, endpoint int) *Plan {
	next := *p
	next.Fabric, next.Summary.Endpoints = f, len(f.Endpoints)
	switch old := p.rules.(type) {
	case *labels.Plan:
		amended := old.Amended(f, endpoint)
		if amended == nil {
			return nil
		}
		next.rules = amended
	case *perflow.Plan:
		amended := old.Amended(f, endpoint)
		if amended == nil {
			return nil
		}
		next.rules, next.unrouted = amended, amended
	}
	if p.Day != nil && !p.Day.suits(next.Level0().Layout) {
		return nil
	}
	if len(p.Summary.Plain) > 0 {
		next.Summary.Rules = slices.Clone(p.Summary.Rules)
		if overfull := next.summarisePlain(); len(overfull) > 0 {
			return nil
		}
	}
	deleted := len(f.Endpoints) < len(p.Fabric.Endpoints)
	if !deleted && next.Level0().VerifyEndpoint(endpoint) != nil {
		return nil
	}
	return &next
}
