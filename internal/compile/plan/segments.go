package plan

import (
	"fmt"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
)

// PlainSwitch is what a plan asks of an ordinary switch.
type PlainSwitch struct {
	Switch string `json:"switch"`
	// MACs is the most that it learns from the fabric.
	MACs      int `json:"mac_entries"`
	TableSize int `json:"table_size"`
}

// checkSegments refuses what switches without an agent cannot do.
func checkSegments(f *fabric.Fabric, scheme Scheme, options *api.PlanOptions) error {
	for _, node := range f.Nodes {
		switch {
		case node.HasAgent():
		case scheme == PortStack:
			return fmt.Errorf("scheme %s %w: %s is a %s switch, which cannot forward on a port stack: use --scheme labels", scheme, ErrImpossible, node.Name, node.Kind)
		case scheme != Labels:
			return fmt.Errorf("scheme %s %w: %s is a %s switch, which takes no rules for flows: use --scheme labels", scheme, ErrImpossible, node.Name, node.Kind)
		case options.GetEnergy() != nil:
			return fmt.Errorf("sleeping links %w: %s is a %s switch, which has no agent to wake its ports: leave --energy out", ErrImpossible, node.Name, node.Kind)
		}
	}
	return nil
}

// summarisePlain counts the plain switches' MACs as their rules, and returns those that have too many.
func (p *Plan) summarisePlain() (overfull []Overfull) {
	learnt, s := p.Level0().LearntMACs(), &p.Summary
	s.Plain = nil
	for i, node := range p.Fabric.Nodes {
		if node.Kind != fabric.Plain {
			continue
		}
		s.Rules[i] = learnt[fabric.NodeID(i)]
		s.Plain = append(s.Plain, PlainSwitch{Switch: node.Name, MACs: s.Rules[i], TableSize: node.TableSize})
		if node.TableSize > 0 && s.Rules[i] > node.TableSize {
			overfull = append(overfull, Overfull{Switch: node.Name, Rules: s.Rules[i], TableSize: node.TableSize, Plain: true})
		}
	}
	return overfull
}
