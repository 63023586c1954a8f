package planner

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/internal/store"
	"github.com/tinyfib/tinyfib/topology"
)

// The keys of [store.Root]. The generation is a decimal number, the two fabrics are fabric files, and the rest are
// JSON. [store.Up] has the endpoints that are up on each node, [store.Journal] the edits that have come since
// the fabric, in the order of their keys, [store.Flows] a value for each pair of node names, joined by a space,
// and [store.Tables] one for each switch.
const (
	keyGeneration      = "generation"
	keyFabric          = "fabric"
	keyOptions         = "options"
	keyHistory         = "history"
	keyDynamic         = "dynamic"
	keyProgress        = "power"
	keyClaims          = "claims"
	keyPreviousFabric  = "previous_fabric"
	keyPreviousOptions = "previous_options"
	keyAdopted         = "adopted"
	// keyOldUp is what format 1 has in place of [store.Up].
	keyOldUp = "up"
)

// longestJournal is the number of edits at which the fabric is stored afresh. A restart replays them one by one.
const longestJournal = 256

// storedProgress is which links sleep or flood, and is also what one apply hands to the next.
type storedProgress struct {
	Period    int      `json:"period"`
	Unused    []string `json:"unused,omitempty"`
	Asleep    []string `json:"asleep,omitempty"`
	Avoided   []string `json:"avoided,omitempty"`
	Epoch     bool     `json:"epoch"`
	KeptAwake bool     `json:"kept_awake"`
	Branches  []branch `json:"branches,omitempty"`
	Clearing  bool     `json:"clearing,omitempty"`
	// Rolling is set if the nodes were changing over. A restart leaves out the steps that were still to come.
	Rolling bool `json:"rolling,omitempty"`
}

// durable is what a restart goes on from. An apply is acknowledged before it moves, and nothing else is.
func (a *applied) durable() *applied {
	if r := a.rollout; r != nil && r.preparing && r.cause == byEnergy {
		return r.from
	}
	return a
}

func (a *applied) progress() storedProgress {
	if a == nil {
		return storedProgress{Period: plan.NoPeriod}
	}
	d := a.durable()
	stored := storedProgress{
		Period: d.Power.Period, Unused: d.linkNames(d.Power.Unused), Asleep: d.linkNames(d.asleep), Avoided: d.linkNames(d.avoided),
		Epoch: d.Power.Epoch, KeptAwake: a.keptAwake, Branches: a.branches, Clearing: a.clearing, Rolling: a.rollout != nil,
	}
	if stored.Rolling && a.rollout.preparing {
		stored.Branches = a.rollout.from.branches
	}
	return stored
}

// in returns the power with which a fabric begins: the same links stay unused, so that an apply uses
// none that is not awake yet.
func (s storedProgress) in(f *fabric.Fabric, day *plan.Day) plan.Power {
	power := plan.Power{Period: plan.NoPeriod, Unused: betweenSwitches(f, linksNamed(f, s.Unused)), Epoch: s.Epoch}
	if day != nil && s.Period >= 0 && s.Period < len(day.Periods) && slices.Equal(day.Periods[s.Period].Sleeping, power.Unused) {
		power.Period = s.Period
	}
	return power
}

func (a *applied) storeProgress(change *store.Change) error {
	progress, err := json.Marshal(a.progress())
	change.Put(store.Root, keyProgress, progress)
	return err
}

// snapshot adds the fabric as it is, with every default spelled out, so that a later version cannot read it differently.
func (a *applied) snapshot(change *store.Change) error {
	var names []string
	for i, dynamic := range a.dynamic {
		if dynamic {
			names = append(names, a.Fabric.Endpoints[i].Name)
		}
	}
	options, err1 := protojson.Marshal(a.options)
	history, err2 := a.History().MarshalJSON()
	dynamic, err3 := json.Marshal(names)
	adopted, err4 := json.Marshal(a.previous.adopted)
	for key, value := range map[string][]byte{
		keyFabric: topology.Format(a.Fabric), keyOptions: options, keyHistory: history, keyDynamic: dynamic,
		keyPreviousFabric: a.previous.fabric, keyPreviousOptions: a.previous.options, keyAdopted: adopted,
	} {
		change.Put(store.Root, key, value)
	}
	return errors.Join(err1, err2, err3, err4)
}

// storedTraffic is the flows of a scheme that routes by flow, and the tables that carry them. As a change, a
// nil value deletes its key.
type storedTraffic struct{ Flows, Tables map[string][]byte }

func (t storedTraffic) change() store.Change {
	return store.Change{Set: store.State{store.Flows: t.Flows, store.Tables: t.Tables}}
}

// replace adds to a change that t takes the place of the stored traffic.
func (t storedTraffic) replace(change *store.Change) {
	change.Clear = append(change.Clear, store.Flows, store.Tables)
	for section, values := range t.change().Set {
		for key, value := range values {
			change.Put(section, key, value)
		}
	}
}

type storedClaim struct {
	Network  string     `json:"network"`
	Address  netip.Addr `json:"address"`
	Endpoint string     `json:"endpoint"`
}

func encodeClaims(claimants map[virtual]string) []byte {
	var claims []storedClaim
	for v, endpoint := range claimants {
		claims = append(claims, storedClaim{v.network, v.addr, endpoint})
	}
	data, _ := json.Marshal(claims) // plain data
	return data
}

func (s *server) save(g *generation, change store.Change) error {
	change.Put(store.Root, keyGeneration, strconv.AppendUint(nil, g.number, 10))
	return s.store.Commit(change)
}

// compact stores the fabric afresh, in place of the journal. Edits go on meanwhile.
func (s *server) compact() error {
	s.committing.Lock()
	a, keys := s.generation().applied, s.journal
	s.committing.Unlock()
	if len(keys) < longestJournal {
		return nil
	}
	var change store.Change
	if err := a.snapshot(&change); err != nil {
		return err
	}
	for _, key := range keys {
		change.Put(store.Journal, key, nil)
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	if len(s.journal) == 0 || s.journal[0] != keys[0] {
		return nil // a newer fabric has been stored
	}
	err := s.store.Commit(change)
	if err == nil {
		s.journal = s.journal[len(keys):]
	}
	return err
}

func decodeSightings(state store.State) (seen sightings, err error) {
	seen.up, seen.claimants = map[string][]string{}, map[virtual]string{}
	var claims []storedClaim
	if old := state[store.Root][keyOldUp]; old != nil {
		err = json.Unmarshal(old, &seen.up)
	}
	if stored := state[store.Root][keyClaims]; stored != nil {
		err = errors.Join(err, json.Unmarshal(stored, &claims))
	}
	for node, stored := range state[store.Up] {
		var up []string
		err = errors.Join(err, json.Unmarshal(stored, &up))
		seen.up[node] = up
	}
	for _, up := range seen.up {
		slices.Sort(up)
	}
	for _, claim := range claims {
		seen.claimants[virtual{claim.Network, claim.Address}] = claim.Endpoint
	}
	return seen, err
}

// restore plans the stored fabric again. Should this version give other labels than the one that
// stored it, that is a new generation, in which the old labels still work.
func (s *server) restore(ctx context.Context, state store.State) error {
	root := state[store.Root]
	if root[keyGeneration] == nil {
		return nil
	}
	opt, progress, dynamic := plan.Options{PlanOptions: &api.PlanOptions{}, Past: &level0.History{}}, storedProgress{Period: plan.NoPeriod}, []string(nil)
	number, err1 := strconv.ParseUint(string(root[keyGeneration]), 10, 64)
	seen, err2 := decodeSightings(state)
	f, _, err3 := topology.Parse("fabric", root[keyFabric])
	orNull := func(key string) []byte { return []byte(cmp.Or(string(root[key]), "null")) }
	if err := errors.Join(err1, err2, err3, protojson.Unmarshal(root[keyOptions], opt.PlanOptions), opt.Past.UnmarshalJSON(root[keyHistory]),
		json.Unmarshal(orNull(keyProgress), &progress), json.Unmarshal(orNull(keyDynamic), &dynamic)); err != nil {
		return err
	}
	a, _, err := s.compile(ctx, f, opt, progress, true)
	if err != nil {
		return fmt.Errorf("plan the stored fabric: %w", err)
	}
	slices.Sort(dynamic)
	for i := range f.Endpoints {
		_, a.dynamic[i] = slices.BinarySearch(dynamic, f.Endpoints[i].Name)
	}
	a.previous = input{fabric: root[keyPreviousFabric], options: root[keyPreviousOptions]}
	history, err := a.History().MarshalJSON()
	err = errors.Join(err, json.Unmarshal(orNull(keyAdopted), &a.previous.adopted))
	s.journal = slices.Sorted(maps.Keys(state[store.Journal]))
	for i := 0; i < len(s.journal) && err == nil; i++ {
		a, err = s.replay(ctx, a, state[store.Journal][s.journal[i]])
	}
	if err != nil {
		return fmt.Errorf("go over the stored changes of endpoints: %w", err)
	}
	g, change := &generation{number, a, seen}, store.Change{}
	if !bytes.Equal(history, root[keyHistory]) || progress.Rolling {
		g.number, change.Clear, s.journal, err = number+1, []store.Section{store.Journal}, nil, a.snapshot(&change)
		change.Put(store.Root, keyOldUp, nil)
		for node, up := range seen.up {
			value, _ := json.Marshal(up) // strings
			change.Put(store.Up, node, value)
		}
	}
	traffic, err4 := a.traffic.inherit(storedTraffic{state[store.Flows], state[store.Tables]})
	traffic.replace(&change)
	if err := errors.Join(err, err4, a.storeProgress(&change)); err != nil {
		return err
	}
	if err := s.save(g, change); err != nil {
		return err
	}
	s.current, s.wholeAt, s.wholeSince, s.steppedAt = g, g.number, time.Now(), g.number
	a.traffic.resume(nil)
	return nil
}
