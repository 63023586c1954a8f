package lab

import (
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

func TestADamagedRecordLeadsNowhereElse(t *testing.T) {
	f, _, err := topology.Load("leafspine:spines=1,leaves=1,hosts=2")
	testenv.Check(t, err)
	want := describe("test", f, agent.EBPF)
	sound, err := json.Marshal(want)
	testenv.Check(t, err)
	if got, err := decode("test", sound); !reflect.DeepEqual(got, want) {
		t.Fatal(got, err)
	}
	for _, text := range []string{"", "null", "[]", `{"version": 1}`, `{"version": 2}`, string(sound[:len(sound)/2]),
		strings.Replace(string(sound), `"nodes":[`, `"nodes":[null,`, 1), strings.Replace(string(sound), `"ebpf"`, `"dpdk"`, 1),
		strings.Replace(string(sound), `"10.0.0.1"`, `"ten"`, 1), strings.Replace(string(sound), `"role":"host"`, `"agent_pid":-1`, 1)} {
		if _, err := decode("test", []byte(text)); err == nil || !strings.Contains(err.Error(), "lab down") {
			t.Errorf("%.60s gives %v", text, err)
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		flipped := slices.Clone(sound)
		flipped[random.IntN(len(sound))] ^= 1 << random.IntN(8)
		got, err := decode("test", flipped)
		if err != nil {
			continue
		}
		for i, node := range got.Nodes {
			if node.Netns != want.Nodes[i].Netns || node.Dir != want.Nodes[i].Dir || got.FabricFile != want.FabricFile {
				t.Fatalf("commands would act on %+v", got)
			}
		}
	}
}
