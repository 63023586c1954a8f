package planner

import (
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
	"strconv"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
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
	// rolloutPrefix, before the keys of a fabric and its options, history and progress, gives those that a rollout leaves.
	rolloutPrefix = "rollout_"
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
	// Rolling is set if the nodes were changing over. Without a Step, a restart leaves out those that were still to come.
	Rolling bool        `json:"rolling,omitempty"`
	Step    *storedStep `json:"step,omitempty"`
}

// storedStep is how far a rollout has got.
type storedStep struct {
	Preparing bool  `json:"preparing"`
	Cause     cause `json:"cause"`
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
	if stored.Rolling && d == a {
		stored.Step = &storedStep{a.rollout.preparing, a.rollout.cause}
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

func (a *applied) storeProgress(change *store.Change, prefix string) error {
	progress, err := json.Marshal(a.progress())
	change.Put(store.Root, prefix+keyProgress, progress)
	return err
}

// storePlan adds what it takes to plan the fabric again. Every default is spelled out, so that a later version cannot read it differently.
func (a *applied) storePlan(change *store.Change, prefix string) error {
	options, err1 := protojson.Marshal(a.options)
	history, err2 := a.History().MarshalJSON()
	change.Put(store.Root, prefix+keyFabric, topology.Format(a.Fabric))
	change.Put(store.Root, prefix+keyOptions, options)
	change.Put(store.Root, prefix+keyHistory, history)
	return errors.Join(err1, err2)
}

// storeRollout adds the fabric that a rollout leaves as that begins, and removes it at the end. The one before may be nil.
func (a *applied) storeRollout(change *store.Change, before *applied) error {
	var from *applied
	if before != nil && before.rollout != nil {
		from = before.rollout.from
	}
	switch {
	case a.rollout != nil && a.rollout.from != from:
		return errors.Join(a.rollout.from.storePlan(change, rolloutPrefix), a.rollout.from.storeProgress(change, rolloutPrefix))
	case a.rollout == nil && from != nil:
		forgetRollout(change)
	}
	return nil
}

func forgetRollout(change *store.Change) {
	for _, key := range []string{keyFabric, keyOptions, keyHistory, keyProgress} {
		change.Put(store.Root, rolloutPrefix+key, nil)
	}
}

// snapshot adds the fabric as it is.
func (a *applied) snapshot(change *store.Change) error {
	var names []string
	for i, dynamic := range a.dynamic {
		if dynamic {
			names = append(names, a.Fabric.Endpoints[i].Name)
		}
	}
	dynamic, err1 := json.Marshal(names)
	adopted, err2 := json.Marshal(a.previous.adopted)
	for key, value := range map[string][]byte{keyDynamic: dynamic, keyPreviousFabric: a.previous.fabric, keyPreviousOptions: a.previous.options, keyAdopted: adopted} {
		change.Put(store.Root, key, value)
	}
	return errors.Join(err1, err2, a.storePlan(change, ""))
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
