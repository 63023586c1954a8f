package planner

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

const (
	nodesSection = "version: 1\nswitches:\n  - s1\n  - s2\nhosts:\n  - h1\n  - h12\n  - h2\n"
	linksSection = "links:\n  - [s1, s2]\n  - [h1, s1]\n  - [h12, s1]\n  - [h2, s2]\n"
	// These have the names that generated endpoints get.
	endpointsSection = `endpoints:
  - {name: vm1, host: h1, addresses: [10.0.0.1/24]}
  - {name: vm2, host: h12, addresses: [10.0.0.2/24]}
  - {name: vm3, host: h2, addresses: [10.0.0.3/24]}
`
	blockEndpoints = `endpoints:
  - name: a
    host: h2
    addresses: 10.0.0.1/24
  - name: b
    host: h12
    addresses:
      - 10.0.0.2/24
    mac: 52:54:00:00:00:02
    interface: tap12
`
	policySection = "networks:\n  - name: default\n    policy:\n      default: deny\n      rules:\n        - {action: allow}\n"
)

func rigWith(t *testing.T, file string) *rig {
	r := newRig(t, &memory{state: store.State{}})
	r.applyFile(file, nil)
	return r
}

func (r *rig) tryFile(request *api.ApplyRequest) (differences []string, err error) {
	response, err := r.Apply(r.t.Context(), connect.NewRequest(request))
	if err != nil {
		return nil, err
	}
	return response.Msg.GetDifferences(), nil
}

// Each file is cut at every byte. What is taken must differ only in parts that no guest needs, or be a cut
// between two entries of the last list.
func TestNoCutOfAFileLosesAGuest(t *testing.T) {
	for name, c := range map[string]struct{ whole, lastList string }{
		"endpoints last":     {nodesSection + linksSection + endpointsSection, endpointsSection},
		"without braces":     {nodesSection + linksSection + blockEndpoints, blockEndpoints},
		"links last":         {nodesSection + endpointsSection + linksSection, linksSection},
		"demands last":       {whole: nodesSection + linksSection + endpointsSection + "demands: [[vm1, vm3]]\n"},
		"links, then more":   {whole: nodesSection + endpointsSection + linksSection + "demands: [[vm1, vm3]]\n"},
		"a policy last":      {whole: nodesSection + linksSection + endpointsSection + policySection},
		"generated":          {whole: nodesSection + linksSection},
		"in brackets":        {whole: nodesSection + linksSection + "endpoints: [\n  {name: a, host: h1},\n  {name: b, host: h2},\n]\n"},
		"Windows' line ends": {whole: strings.ReplaceAll(nodesSection+linksSection+endpointsSection+"demands: [[vm1, vm3]]\n", "\n", "\r\n")},
	} {
		t.Run(name, func(t *testing.T) {
			r, refused := rigWith(t, c.whole), 0
			for length := range len(c.whole) + 1 {
				cut, rest := c.whole[:length], c.whole[length:]
				differences, err := r.tryFile(&api.ApplyRequest{Fabric: cut, DryRun: true})
				if strings.Contains(fmt.Sprint(err), "cut short") {
					refused++
				}
				next := strings.TrimLeft(rest, " \n")
				isEntry := strings.HasPrefix(next, "- name") || strings.HasPrefix(next, "- {") || strings.HasPrefix(next, "- [")
				betweenEntries := isEntry && len(rest) < len(c.lastList)-strings.Index(c.lastList, "- ")
				harms := slices.ContainsFunc(differences, func(d string) bool { return strings.Contains(d, " endpoint ") || strings.HasPrefix(d, "- link") })
				if harms && !betweenEntries || rest == "" && err != nil {
					t.Errorf("%q gives %q and %v", cut, differences, err)
				}
			}
			if refused == 0 {
				t.Error("no cut is called one")
			}
		})
	}
}

func TestWhatIsMeantIsApplied(t *testing.T) {
	const listed, generated = nodesSection + linksSection + endpointsSection, nodesSection + linksSection
	without := func(file, text string) (rest string) {
		for line := range strings.Lines(file) {
			if !strings.Contains(line, text) {
				rest += line
			}
		}
		return rest
	}
	for name, c := range map[string]struct {
		before  string
		request *api.ApplyRequest
		refusal string
	}{
		"bare endpoints":             {listed, &api.ApplyRequest{Fabric: generated + "endpoints:\n"}, "lists no endpoints, and would cut off vm1, vm2"},
		"bare, over generated ones":  {generated, &api.ApplyRequest{Fabric: generated + "endpoints:\n"}, "lists no endpoints"},
		"bare, in the middle":        {listed, &api.ApplyRequest{Fabric: nodesSection + "endpoints:\n" + linksSection}, "lists no endpoints"},
		"bare rules":                 {listed + policySection, &api.ApplyRequest{Fabric: without(listed+policySection, "action")}, "change the policy"},
		"as a client saw it":         {listed, &api.ApplyRequest{Fabric: generated + "endpoints: []\n", Omitted: []string{string(topology.OmittedEndpoints)}}, "lists no endpoints"},
		"another tool's format":      {listed, &api.ApplyRequest{Fabric: "graph { s1 -- s2 }"}, "lists no endpoints"},
		"no endpoints, on purpose":   {listed, &api.ApplyRequest{Fabric: generated + "endpoints: []\n"}, ""},
		"forced":                     {listed, &api.ApplyRequest{Fabric: generated, Force: true}, ""},
		"the last endpoint deleted":  {listed, &api.ApplyRequest{Fabric: strings.TrimSpace(without(listed, "vm3"))}, ""},
		"a policy deleted":           {listed + policySection, &api.ApplyRequest{Fabric: listed}, ""},
		"a generated endpoint's end": {generated, &api.ApplyRequest{Fabric: without(generated, "h12")}, ""},
		"no guests to lose":          {generated + "endpoints: []\n", &api.ApplyRequest{Fabric: generated}, ""},
	} {
		r := rigWith(t, c.before)
		before := r.generation().number
		_, err := r.tryFile(c.request)
		refused := connect.CodeOf(err) == connect.CodeFailedPrecondition && strings.Contains(err.Error(), c.refusal)
		if changed := r.generation().number != before; changed != (c.refusal == "") || refused == changed {
			t.Errorf("%s: got %v, want the refusal %q", name, err, c.refusal)
		}
	}
}

func TestACutFileStrandsNoEndpointOfTheAPI(t *testing.T) {
	r := rigWith(t, nodesSection+linksSection+"endpoints: []\n")
	for _, host := range []string{"h1", "h2"} {
		_, err := r.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: "on-" + host, Node: host}}))
		testenv.Check(t, err)
	}
	_, err := r.tryFile(&api.ApplyRequest{Fabric: nodesSection + strings.TrimSuffix(linksSection, "  - [h2, s2]\n")})
	if !strings.Contains(fmt.Sprint(err), "would cut off on-h2") {
		t.Error(err)
	}
}

func TestAListThatLosesMostRunningGuestsIsRefused(t *testing.T) {
	file := func(first, end int) string {
		text := nodesSection + linksSection + "endpoints:\n"
		for i := first; i < end; i++ {
			text += fmt.Sprintf("  - {name: e%02d, host: h1, addresses: [10.0.0.%d/24]}\n", i, i+1)
		}
		return text
	}
	for name, c := range map[string]struct {
		running int
		request *api.ApplyRequest
		refused bool
	}{
		"most are lost":        {20, &api.ApplyRequest{Fabric: file(0, 9)}, true},
		"forced":               {20, &api.ApplyRequest{Fabric: file(0, 9), Force: true}, false},
		"half are lost":        {20, &api.ApplyRequest{Fabric: file(0, 10)}, false},
		"the first are lost":   {20, &api.ApplyRequest{Fabric: file(18, 20)}, false},
		"they have stopped":    {2, &api.ApplyRequest{Fabric: file(0, 2)}, false},
		"only a few still run": {9, &api.ApplyRequest{Fabric: file(0, 2)}, false},
		"none, on purpose":     {20, &api.ApplyRequest{Fabric: nodesSection + linksSection + "endpoints: []\n"}, false},
	} {
		r, report := rigWith(t, file(0, 20)), &api.Report{}
		for i := range c.running {
			report.EndpointsUp = append(report.EndpointsUp, fmt.Sprintf("e%02d", i))
		}
		r.noteReport("h1", report)
		testenv.Check(t, r.commitStatus())
		if _, err := r.tryFile(c.request); (err != nil) != c.refused || c.refused && !strings.Contains(err.Error(), "cut short") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
