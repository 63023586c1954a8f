package rpc

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testframes"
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
	rapid.Check(t, func(t *rapid.T) {
		var sender Sender
		var receiver Receiver
		var before []int
		for range 4 {
			chosen := rapid.SliceOfDistinct(rapid.IntRange(0, len(pool.Rules)-1), rapid.ID).Draw(t, "rules")
			want, fresh := flow.Pipeline{Ports: pool.Ports}, 0
			for _, i := range chosen {
				if want.Rules = append(want.Rules, pool.Rules[i]); !slices.Contains(before, i) {
					fresh++
				}
			}
			update, err := sender.Update(&want, nil)
			if err != nil {
				t.Fatal(err)
			}
			got, err := receiver.Apply(update)
			if err != nil || !slices.Equal(texts(got.Rules), texts(want.Rules)) || !slices.Equal(got.Ports, want.Ports) || len(update.GetAdded()) != fresh {
				t.Fatalf("%d added for %d new rules, giving %v: %v", len(update.GetAdded()), fresh, got, err)
			}
			before = chosen
		}
	})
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
