package datapath

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"
	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/classifier"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

func TestTheProgramHasTheDeclaredStages(t *testing.T) {
	object, err := parseObject()
	testenv.Check(t, err)
	var stages *btf.Enum
	testenv.Check(t, object.Types.TypeByName("stage", &stages))
	var want []btf.EnumValue
	for stage, spec := range walked {
		want = append(want, btf.EnumValue{Name: "STAGE_" + strings.ToUpper(spec.Name), Value: uint64(stage)})
	}
	want = append(want, btf.EnumValue{Name: "STAGE_COUNT", Value: uint64(len(walked))})
	if diff := cmp.Diff(want, stages.Values); diff != "" {
		t.Errorf("enum stage in bpf/tables.h differs from flow's declarations, or `make generate` is due:\n%s", diff)
	}
}

func TestDeclaredKeysFitTheProgram(t *testing.T) {
	for _, shared := range sharedStages {
		if shared.words > len(fastpathEntry{}.Key) {
			t.Errorf("the key of %s has %d words", shared.Name, shared.words)
		}
		for _, place := range shared.places {
			_, known := places[place.field]
			if !known || place.shift > 0 && place.shift+width(place.field) > 64 {
				t.Errorf("the key of %s cannot hold field %d", shared.Name, place.field)
			}
		}
	}
}

// slowRules lists, by table and priority, the rules whose frames all go to Open vSwitch. Steady unicast traffic must
// meet none of them, so think twice before you add to it.
var slowRules = map[string]string{
	"forward 60000": "a switch with bare-metal endpoints floods to its cables, and then to them",
	"deliver 200":   "the agent gets a copy of a broadcast from a peer's further MAC, and a host with cables to separate parts tests an id's port",
	"admit 750":     "the agent gets a copy of an ARP claim",
	"admit 600":     "the agent gets a copy of an ND claim",
	"route 160":     "a link-local group is flooded",
	"admit 660":     "the agent gets a copy of a probe for a virtual address",
	"admit 650":     "and for a made-up one",
	"admit 670":     "the agent gets the reply to its own probe",
	"admit 550":     "an advertisement for a new address",
	"admit 330":     "and a packet from one",
	"answer 50":     "a request or reply is relayed",
	"answer 30":     "one from a new address goes to the agent",
	"route 101":     "a broadcast from a further MAC is flooded",
	"route 161":     "so is a link-local group",
	"route 100":     "a guest's broadcast is flooded",
	"route 180":     "IGMP and MLD are told apart by their headers",
	"route 140":     "so are multicast groups",
	"flood 100":     "the table is not run",
	"group 0":       "the table is not run",
}

// rulesLeftToOVS returns those of a pipeline. It asks the real layout, which hashes a rule or else encodes it.
func rulesLeftToOVS(t *testing.T, pipeline flow.Pipeline) (left []flow.Rule) {
	devices := map[fabric.Port]Device{}
	for _, port := range pipeline.Ports {
		devices[port.Number] = Device{Index: int(port.Number)}
	}
	policy, err := classifier.Build(slices.DeleteFunc(slices.Clone(pipeline.Rules), func(r flow.Rule) bool { return r.Table != flow.TablePolicy }), classifier.MaxTables)
	testenv.Check(t, err)
	l := newLayout(pipeline.Rules, devices, policy.Roots, 0)
	isHashed := func(rule flow.Rule) bool {
		at := slices.IndexFunc(sharedStages, func(s sharedStage) bool { return s.Table == rule.Table })
		if at < 0 {
			return false
		}
		stage := l.bank.Stages[sharedStages[at].stage]
		key, exact := sharedStages[at].exactKey(rule.Match, stage.LabelMask)
		return exact && slices.ContainsFunc(readAll[fastpathEntry](l.bytes, stage.Entries, stage.size()), func(e fastpathEntry) bool { return e.Key == key })
	}
	for _, rule := range pipeline.Rules {
		var runs bool
		switch {
		case rule.Table.Spec().FastPath == flow.NotRun:
		case rule.Table == flow.TablePolicy:
			continue // package classifier has the same test
		case isHashed(rule):
			runs = l.action(rule).Verdict != fastpathVerdictVERDICT_MISS
		case rule.Table == flow.TableForward:
			runs = !l.encode(rule, flow.InPort).isMiss()
		case rule.Table == flow.TableAdmit:
			runs = !l.encode(rule, flow.InPort, flow.Tag).isMiss()
		default:
			runs = !l.encode(rule).isMiss()
		}
		if !runs {
			left = append(left, rule)
		}
	}
	return left
}

func TestOnlyTheListedRulesAreLeftToOVS(t *testing.T) {
	unseen := maps.Clone(slowRules)
	for _, node := range testframes.Nodes {
		for _, rule := range rulesLeftToOVS(t, testframes.New(t, node).Pipeline) {
			name := fmt.Sprint(rule.Table, " ", rule.Priority)
			delete(unseen, name)
			// Rules that the fast path must run share a priority with the claims.
			isClaim := slices.ContainsFunc(rule.Actions, func(a flow.Action) bool { return a.Op == flow.OpOutput })
			_, byPort := rule.Match.Find(flow.InPort)
			if slowRules[name] == "" || (rule.Table == flow.TableAdmit || name == "deliver 200" && !byPort) && !isClaim {
				t.Errorf("%s: the fast path cannot run %s", node, rule)
			}
		}
	}
	for name := range unseen {
		t.Errorf("the list has %q, but no such rule is left to Open vSwitch", name)
	}
}
