package rpc

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

func texts(rules []flow.Rule) (all []string) {
	for _, rule := range rules {
		all = append(all, rule.String())
	}
	slices.Sort(all)
	return all
}

func TestUpdatesCarryOnlyTheDifference(t *testing.T) {
	pool := testframes.New(t, "h1").Pipeline
	testenv.Property(t, func(t *rapid.T) {
		var sent SentFlows
		var receiver Receiver
		var before []int
		for range 4 {
			chosen := rapid.SliceOfDistinct(rapid.IntRange(0, len(pool.Rules)-1), rapid.ID).Draw(t, "rules")
			want, fresh := flow.Pipeline{Ports: pool.Ports}, 0
			for _, i := range chosen {
				want.Rules = append(want.Rules, pool.Rules[i])
				if !slices.Contains(before, i) {
					fresh++
				}
			}
			update := &api.Update{Ports: EncodePorts(want.Ports)}
			sent.Advance(want.Rules).AddTo(update)
			got, err := receiver.Apply(update)
			if err != nil || !slices.Equal(texts(got.Rules), texts(want.Rules)) || !slices.Equal(got.Ports, want.Ports) || len(update.GetAdded()) != fresh {
				t.Fatalf("%d added for %d new rules, giving %v: %v", len(update.GetAdded()), fresh, got, err)
			}
			before = chosen
		}
	})
}

func TestFactsArriveOrAreInferred(t *testing.T) {
	for _, node := range testframes.Nodes {
		want := testframes.New(t, node).Pipeline
		update := Encode(want)
		got, err := new(Receiver).Apply(update)
		testenv.Check(t, err)
		if diff := cmp.Diff(want, *got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})); diff != "" {
			t.Errorf("%s:\n%s", node, diff)
		}
	}
	// As from the first release's planner.
	want := testframes.New(t, "h1").Pipeline
	update := Encode(flow.Pipeline{Ports: want.Ports, Rules: want.Rules})
	got, err := new(Receiver).Apply(update)
	if err != nil || len(got.Endpoints) != 3 || len(got.Neighbours) < len(want.Neighbours) {
		t.Errorf("inferred %v and %v: %v", got.Endpoints, got.Neighbours, err)
	}
}

func TestAChangeOfFactsAloneGivesANewPipeline(t *testing.T) {
	before := flow.Pipeline{Endpoints: []flow.Endpoint{{Port: 1}}}
	after := flow.Pipeline{Endpoints: []flow.Endpoint{{Port: 1, Snooped: true}}}
	var receiver Receiver
	first, _ := receiver.Apply(Encode(before))
	if again, _ := receiver.Apply(&api.Update{}); again != first {
		t.Error("an empty update gives another pipeline")
	}
	update := &api.Update{}
	Diff(before, after).AddTo(update)
	got, err := receiver.Apply(update)
	if err != nil || len(got.Endpoints) != 1 || !got.Endpoints[0].Snooped {
		t.Errorf("got %v: %v", got, err)
	}
}

func TestReceiverRefusesBadFacts(t *testing.T) {
	for _, update := range []*api.Update{
		{AddedEndpoints: []*api.LocalEndpoint{{Id: 1, Port: 1 << 16}}},
		{AddedEndpoints: []*api.LocalEndpoint{{Id: 1, Port: 1, Virtual: [][]byte{{10, 0, 0}}}}},
		{AddedNeighbours: []*api.Neighbour{{Id: 1}}},
	} {
		var receiver Receiver
		if _, err := receiver.Apply(update); err == nil {
			t.Errorf("%v passes", update)
		}
		if _, err := receiver.Apply(&api.Update{Removed: []uint64{1}}); err != nil {
			t.Errorf("it does not recover from %v: %v", update, err)
		}
	}
}

func TestReceiverRefusesWhatItCannotInstall(t *testing.T) {
	var receiver Receiver
	if _, err := receiver.Apply(&api.Update{Ports: []*api.Port{{Number: 1, Interface: "--dry-run"}}}); err == nil {
		t.Error("an option passes for an interface")
	}
	if _, err := receiver.Apply(&api.Update{Added: []*api.Rule{{Id: 1, Actions: []*api.Action{{Op: 256 + uint32(flow.OpOutput), Arg: 1}}}}}); err == nil {
		t.Error("an unknown action passes")
	}
	if pipeline, err := receiver.Apply(&api.Update{Removed: []uint64{1}}); err != nil || len(pipeline.Rules) != 0 {
		t.Errorf("it does not recover: %v", err)
	}
}

func TestADeltaInPartsArrivesWhole(t *testing.T) {
	numbered := func(first, count int) (p flow.Pipeline) {
		for i := range count {
			p.Rules = append(p.Rules, flow.Rule{Priority: uint16(first + i), Actions: []flow.Action{flow.Output(1)}})
		}
		return p
	}
	var receiver Receiver
	var before flow.Pipeline
	ports := []flow.Port{{Number: 1, Interface: "p1"}}
	for step, want := range []flow.Pipeline{numbered(0, 5000), numbered(4500, 1000), numbered(0, 129), numbered(0, 128), {}} {
		delta := Diff(before, want)
		for part := range delta.Split() {
			if got, err := receiver.Apply(part); got != nil || err != nil || len(part.GetAdded()) > 128 {
				t.Fatalf("a part of %d rules gives %v: %v", len(part.GetAdded()), got, err)
			}
		}
		last := &api.Update{SamePorts: step > 0}
		delta.AddTo(last)
		if step == 0 {
			last.Ports = EncodePorts(ports)
		}
		got, err := receiver.Apply(last)
		if err != nil || len(last.GetAdded()) > 128 || !slices.Equal(texts(got.Rules), texts(want.Rules)) || !slices.Equal(got.Ports, ports) {
			t.Fatalf("step %d: %v", step, err)
		}
		before = want
	}
}

func TestReportsAreShortenedOnlyForAPlannerThatReadsThemSo(t *testing.T) {
	var reporter Reporter
	isShort := func(up ...string) bool {
		return reporter.Message(&api.Report{EndpointsUp: up}).GetReport().GetSameEndpoints()
	}
	isShort("a")
	reporter.Hear(&api.Update{})
	if isShort("a") {
		t.Error("an earlier planner would take the endpoint for down")
	}
	reporter.Hear(&api.Update{SamePorts: true})
	if !isShort("a") || isShort("a", "b") || isShort() || isShort("a", "b") {
		t.Error("only a repeated list may be left out")
	}
}
