package agent

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

type sender struct {
	network uint64
	// label is what its frames come from under a scheme that routes by flow, and else 0.
	mac, label fabric.MAC
}

// senders reads from a pipeline who is behind each endpoint's port.
func senders(pipeline *flow.Pipeline) map[fabric.Port]sender {
	ports := map[fabric.Port]sender{}
	for _, rule := range pipeline.Rules {
		if rule.Table != flow.TableAdmit || isClaimRule(rule) {
			continue
		}
		in, _ := rule.Match.Find(flow.InPort)
		mac, _ := rule.Match.Find(flow.EthSrc)
		own := ports[fabric.Port(in.Value.Lo)]
		for _, action := range rule.Actions {
			switch action.Op {
			case flow.OpSetNetwork:
				own.network, own.mac = action.Arg, fabric.MAC(mac.Value.Lo)
			case flow.OpSetEthSrc:
				own.label = fabric.MAC(action.Arg)
			}
		}
		ports[fabric.Port(in.Value.Lo)] = own
	}
	return ports
}

// admittedMACs reads from a pipeline what each endpoint's port may send from.
func admittedMACs(pipeline *flow.Pipeline) map[fabric.Port][]fabric.MAC {
	macs := map[fabric.Port][]fabric.MAC{}
	for _, rule := range pipeline.Rules {
		if rule.Table != flow.TableAdmit {
			continue
		}
		in, _ := rule.Match.Find(flow.InPort)
		if mac, tests := rule.Match.Find(flow.EthSrc); tests {
			macs[fabric.Port(in.Value.Lo)] = append(macs[fabric.Port(in.Value.Lo)], fabric.MAC(mac.Value.Lo))
		}
	}
	return macs
}
