package planner

import (
	"bytes"
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const squareFabric = `version: 1
switches: [s1, s2, s3, s4]
hosts: [h1, h2]
links: [[h1, s1], [h2, s3], [s1, s2], [s2, s3], [s3, s4], [s4, s1]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24], virtual: [10.0.0.9]}
  - {name: b, host: h2, addresses: [10.0.0.2/24]}
`

// soundStates returns backups of each scheme: at rest with a journal and a flow, and in the middle of a rollout.
func soundStates(t *testing.T) (backups [][]byte) {
	for _, scheme := range []string{"labels", "wildcard", "portstack", "perhop"} {
		db := &memory{state: store.State{store.Root: {"format": []byte("2")}}}
		r, options := newRig(t, db), &api.PlanOptions{Scheme: scheme}
		r.applyFile(squareFabric, options)
		_, err := r.PutEndpoint(t.Context(), connect.NewRequest(&api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: "c", Node: "h2"}}))
		testenv.Check(t, err)
		rest := maps.Clone(db.state)
		rest[store.Up] = map[string][]byte{"h1": []byte(`["a"]`), "h2": []byte(`["b","c"]`)}
		maps.Copy(rest, storedTraffic(r))
		backups = append(backups, store.EncodeBackup(rest))
		r.applyFile(strings.Replace(squareFabric, ", [s4, s1]", "", 1), options)
		backups = append(backups, store.EncodeBackup(db.state))
	}
	return backups
}

var (
	storedTokens = []*regexp.Regexp{regexp.MustCompile(`"[^"]*"`), regexp.MustCompile(`-?\d+|true|false`), regexp.MustCompile(`\[[^\[\]]*\]`), regexp.MustCompile(`\{[^{}]*\}`)}
	senseless    = []string{"-1", "0", "3", "99", "4294967295", "9223372036854775807", `""`, `"s1"`, `"nobody"`, "null", "true", "[]", "[null]", "[99]", "{}", "[[]]"}
)

// spoil returns a value as missing, cut and flipped, and with each of its parts replaced by what makes no sense.
func spoil(value []byte) [][]byte {
	spoilt, parts := [][]byte{nil, {}}, [][]int{{0, len(value)}}
	for _, token := range storedTokens {
		parts = append(parts, token.FindAllIndex(value, -1)...)
	}
	for _, part := range parts {
		for _, other := range senseless {
			spoilt = append(spoilt, slices.Concat(value[:part[0]], []byte(other), value[part[1]:]))
		}
		if part[0] < part[1] {
			flipped := bytes.Clone(value)
			flipped[(part[0]+part[1])/2] ^= 1
			spoilt = append(spoilt, flipped, value[:part[0]])
		}
	}
	return spoilt
}

// startFrom reports whether a planner starts from a state. If so it must serve, and if not it must say what to do.
func startFrom(t *testing.T, state store.State, section store.Section, key string) bool {
	defer func() {
		if crash := recover(); crash != nil {
			t.Errorf("with %s/%s as %q: %v\n%s", section, key, state[section][key], crash, debug.Stack())
		}
	}()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	s := newServer(discardStore{}, slog.New(slog.DiscardHandler))
	if err := s.restore(ctx, state); err != nil {
		if !strings.Contains(err.Error(), "tinyfib restore") {
			t.Errorf("no advice in: %v", err)
		}
		return false
	}
	g := s.generation()
	if g.applied == nil {
		t.Fatal("the fabric is lost without a word")
	}
	for _, node := range g.applied.Fabric.Nodes {
		g.pipeline(node.Name)
	}
	_, err := s.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
	testenv.Check(t, err)
	stop()
	s.run(ctx)
	return true
}

func TestASenselessStateIsRefusedOrServed(t *testing.T) {
	random, outcomes := rand.New(rand.NewPCG(1, 2)), map[bool]int{}
	for _, backup := range soundStates(t) {
		sound, err := store.DecodeBackup(backup)
		testenv.Check(t, err)
		for _, section := range slices.Sorted(maps.Keys(sound)) {
			for _, key := range slices.Sorted(maps.Keys(sound[section])) {
				spoilt := spoil(sound[section][key])
				for _, i := range random.Perm(len(spoilt))[:min(len(spoilt), testenv.Cases(30))] {
					state, _ := store.DecodeBackup(backup) // as above
					state[section][key] = spoilt[i]
					outcomes[startFrom(t, state, section, key)]++
				}
			}
		}
	}
	if outcomes[true] == 0 || outcomes[false] == 0 {
		t.Errorf("started or not: %v", outcomes)
	}
}

// storedTraffic routes a flow from h1 to h2, under a scheme that has flows.
func storedTraffic(r *rig) store.State {
	a := r.generation().applied
	for _, neighbour := range a.own("h1", endpointStatus{allUp: true}).Neighbours {
		a.flows.Hear("h1", &api.AgentMessage{Kind: &api.AgentMessage_NewFlow{NewFlow: &api.Flow{Label: uint64(neighbour.MAC)}}})
	}
	all, thaw := a.flows.Freeze()
	thaw(false)
	if a.Summary.Scheme != "labels" && len(all[store.Flows]) == 0 {
		r.t.Fatalf("no flow under %s", a.Summary.Scheme)
	}
	return store.State(all)
}
