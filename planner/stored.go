package planner

import (
	"encoding/json"
	"strconv"

	"github.com/tinyfib/tinyfib/internal/store"
)

type storedApplied struct{ Fabric, Options, History, Power []byte }

type storedUp map[string][]string

type storedTraffic struct{ Flows, Tables map[string][]byte }

type storedState struct {
	Generation uint64
	Applied    storedApplied
	Up         storedUp
	Traffic    storedTraffic
}

func decodeState(state store.State) (s storedState, err error) {
	root := state[store.Root]
	if root["generation"] == nil {
		return s, nil
	}
	s.Applied, s.Traffic = storedApplied{root["fabric"], root["options"], root["history"], root["power"]}, storedTraffic{state[store.Flows], state[store.Tables]}
	if s.Generation, err = strconv.ParseUint(string(root["generation"]), 10, 64); err != nil {
		return s, err
	}
	return s, json.Unmarshal(root["up"], &s.Up)
}

func (t storedTraffic) change() store.Change {
	return store.Change{Set: store.State{store.Flows: t.Flows, store.Tables: t.Tables}}
}

func (s *server) save(generation uint64, up storedUp, applied *storedApplied, traffic *storedTraffic) error {
	var change store.Change
	if traffic != nil {
		change = traffic.change()
		change.Clear = []store.Section{store.Flows, store.Tables}
	}
	upJSON, err := json.Marshal(up)
	if err != nil {
		return err
	}
	change.Put(store.Root, "generation", strconv.AppendUint(nil, generation, 10))
	change.Put(store.Root, "up", upJSON)
	if applied != nil {
		for key, value := range map[string][]byte{"fabric": applied.Fabric, "options": applied.Options, "history": applied.History, "power": applied.Power} {
			change.Put(store.Root, key, value)
		}
	}
	return s.store.Commit(change)
}
