package planner

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

// helloWithout is that of an agent which lacks one feature.
func helloWithout(feature string) *api.Hello {
	hello := new(rpc.Reporter).Hello("any").GetHello()
	hello.Features = slices.DeleteFunc(hello.Features, func(own string) bool { return own == feature })
	return hello
}

func TestOnlyAgentsThatLackWhatTheirNodeNeedsAreTooOld(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(strings.Replace(fmt.Sprintf(twoSpines, ""), "endpoints: [", "endpoints: [{name: g, host: h2, network: green}, {name: k, host: h4, network: green}, ", 1), nil)
	noPolicies := missingFeatures(helloWithout("table policy"))
	missing := map[string][]flow.Feature{"h1": noPolicies, "l1": noPolicies, "h2": missingFeatures(helloWithout("")), "h4": missingFeatures(&api.Hello{})}
	if err := checkAgentFeatures(r.current.applied, missing); err != nil {
		t.Errorf("no node with a policy has such an agent, yet: %v", err)
	}
	missing["h2"], missing["h4"] = noPolicies, missingFeatures(helloWithout("reason denied"))
	err := checkAgentFeatures(r.current.applied, missing)
	if !errors.Is(err, plan.ErrImpossible) || !strings.Contains(err.Error(), "agents of h2, h4 are too old for this fabric, whose rules use reason denied, table policy:") {
		t.Errorf("got %v", err)
	}
}

func TestTheFirstReleaseIsTooOldForSLAACAndFurtherMACs(t *testing.T) {
	const file = `version: 1
switches: [s]
hosts: [h1, h2, h3]
links: [[h1, s], [h2, s], [h3, s]]
networks: [{name: red, slaac: %t}, blue]
endpoints:
  - {name: a, host: h1, network: red, addresses: ["fd00::1/64"], macs: [%s]}
  - {name: b, host: h2, network: red, addresses: ["fd00::2/64"]}
  - {name: c, host: h3, network: blue, addresses: ["fd00::3/64"]}
`
	for setting, text := range map[string]string{
		"": fmt.Sprintf(file, false, ""), "slaac": fmt.Sprintf(file, true, ""), "macs": fmt.Sprintf(file, false, `"02:00:00:00:00:09"`),
	} {
		r, released := newRig(t, &memory{store.State{}}), missingFeatures(&api.Hello{})
		r.applyFile(text, nil)
		err := checkAgentFeatures(r.current.applied, map[string][]flow.Feature{"h2": released, "h3": released, "s": released})
		named := err != nil && strings.Contains(err.Error(), "agents of h2 are too old for this fabric, whose rules use setting "+setting+":")
		if setting == "" && err != nil || setting != "" && !named {
			t.Errorf("with the setting %q: %v", setting, err)
		}
	}
}
