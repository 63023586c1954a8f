package agent

import (
	"testing"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

func TestStateOfEitherVersionOpensWithFacts(t *testing.T) {
	files, err := openState(t.TempDir(), "br")
	testenv.Check(t, err)
	defer files.close()
	want := testframes.New(t, "h1-wildcard").Pipeline
	for version, stored := range map[int]flow.Pipeline{
		1: {Ports: want.Ports, Rules: want.Rules},
		// With no rules to infer them from, the facts can only come from the file.
		stateVersion: {Ports: want.Ports, Endpoints: want.Endpoints, Neighbours: want.Neighbours},
	} {
		testenv.Check(t, files.write(&savedState{Version: version, pipeline: &stored}))
		state, err := files.read()
		testenv.Check(t, err)
		got := state.pipeline
		if len(got.Endpoints) != 3 || got.Endpoints[2].Source != want.Endpoints[2].Source || len(got.Neighbours) < len(want.Neighbours) {
			t.Errorf("version %d has %v and %v", version, got.Endpoints, got.Neighbours)
		}
	}
}
