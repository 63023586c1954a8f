package planner

import (
	"encoding/json"
	"errors"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/topology"
)

// The keys of [store.Root]. The generation is a decimal number, the two fabrics are fabric files, and the rest are
// JSON. [store.Up] has the endpoints that are up on each node, and [store.Journal] the edits that have come since
// the fabric, in the order of their keys. Package scheduler stores the flows.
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

// storedProgress is which links sleep or flood, and is also what one apply hands to the next.
type storedProgress struct {
	Period    int              `json:"period"`
	Unused    []string         `json:"unused,omitempty"`
	Asleep    []string         `json:"asleep,omitempty"`
	Avoided   []string         `json:"avoided,omitempty"`
	Severed   []string         `json:"severed,omitempty"`
	Epoch     bool             `json:"epoch"`
	KeptAwake bool             `json:"kept_awake"`
	Branches  []rollout.Branch `json:"branches,omitempty"`
	Clearing  bool             `json:"clearing,omitempty"`
	// Rolling is set if the nodes were changing over. Without a Step, a restart leaves out those that were still to come.
	Rolling  bool           `json:"rolling,omitempty"`
	Step     *storedStep    `json:"step,omitempty"`
	Retiring bool           `json:"retiring,omitempty"`
	Fences   rollout.Fences `json:"fences,omitzero"`
}

// storedStep is how far a rollout has got.
type storedStep struct {
	Preparing bool          `json:"preparing"`
	Cause     rollout.Cause `json:"cause"`
	// Holding is set in place of Preparing, and Late then names the nodes that have not prepared.
	Holding bool     `json:"holding,omitempty"`
	Late    []string `json:"late,omitempty"`
	// Retreating or Replacing may be set in place of Holding.
	Retreating bool `json:"retreating,omitempty"`
	Replacing  bool `json:"replacing,omitempty"`
}

// durable is what a restart goes on from. An apply is acknowledged before it moves, and nothing else is.
func (a *applied) durable() *applied {
	if a.change != nil && a.change.Cause == rollout.ByEnergy {
		return a.leading()
	}
	return a
}

// ownProgress leaves any rollout out. The fabric may be nil.
func (a *applied) ownProgress() storedProgress {
	if a == nil {
		return storedProgress{Period: plan.NoPeriod}
	}
	return storedProgress{
		Period: a.Power.Period, Unused: a.linkNames(a.Power.Excluded()), Asleep: a.linkNames(a.asleep), Avoided: a.linkNames(a.avoided),
		Epoch: a.Power.Epoch, KeptAwake: a.keptAwake, Branches: a.leading().forest.Branches, Clearing: a.scheme == rollout.Clearing,
		Severed: a.linkNames(a.partition.severed), Retiring: a.retiring, Fences: a.fences,
	}
}

func (a *applied) progress() storedProgress {
	stored := a.durable().ownProgress()
	stored.KeptAwake, stored.Fences, stored.Rolling = a.keptAwake, a.fences, a.change != nil
	if stored.Rolling && a.durable() == a {
		stored.Step = &storedStep{
			Preparing: a.change.Phase == rollout.Preparing, Holding: a.change.Phase == rollout.Holding, Cause: a.change.Cause, Late: a.change.late,
			Retreating: a.change.Phase == rollout.Retreating || a.hasRetreated(), Replacing: a.isReplacing(),
		}
	}
	return stored
}

// in returns the power with which a fabric begins: the same links stay unused, so that an apply uses
// none that is not awake yet.
func (s storedProgress) in(f *fabric.Fabric, day *plan.Day) plan.Power {
	power := plan.Power{Period: plan.NoPeriod, Failed: betweenSwitches(f, linksNamed(f, s.Unused)), Epoch: s.Epoch}
	if day != nil && s.Period >= 0 && s.Period < len(day.Periods) && slices.Equal(day.Periods[s.Period].Sleeping, power.Failed) {
		power.Period, power.Sleeping, power.Failed = s.Period, power.Failed, nil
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
	options, err1 := protojson.Marshal(a.Options)
	history, err2 := a.History().MarshalJSON()
	change.Put(store.Root, prefix+keyFabric, topology.Format(a.Fabric))
	change.Put(store.Root, prefix+keyOptions, options)
	change.Put(store.Root, prefix+keyHistory, history)
	return errors.Join(err1, err2)
}

// needsSnapshot reports whether the stored fabric and the journal would not give a again, if they give the fabric
// before it, which may be nil.
func (a *applied) needsSnapshot(before *applied) bool {
	if before == nil || a.durable().Plan != before.durable().Plan {
		return true
	}
	// The journal is replayed on both fabrics only while the rollout prepares.
	return before.leading() != before && before.change.edited
}

// encodeAfter returns what to store of a in place of the fabric before it, which may be nil.
func (a *applied) encodeAfter(before *applied) (change store.Change, err error) {
	if a.needsSnapshot(before) {
		change.Clear = []store.Section{store.Journal}
		err = a.snapshot(&change)
	}
	switch hadRollout := before != nil && before.change != nil; {
	case a.change == nil && hadRollout:
		forgetRollout(&change)
	case a.change != nil && a.leading() == a && before.leading() != before && a.needsSnapshot(before):
		// It has begun to move, and the earlier fabric stays as it is from now on.
		err = errors.Join(err, a.storeEarlierFabric(&change))
	}
	return change, errors.Join(err, a.storeProgress(&change, ""))
}

// storeEarlierFabric adds the one that a rollout leaves.
func (a *applied) storeEarlierFabric(change *store.Change) error {
	return errors.Join(a.change.from.storePlan(change, rolloutPrefix), a.change.from.storeProgress(change, rolloutPrefix))
}

func forgetRollout(change *store.Change) {
	for _, key := range []string{keyFabric, keyOptions, keyHistory, keyProgress} {
		change.Put(store.Root, rolloutPrefix+key, nil)
	}
}

// snapshot adds the fabrics that the journal would be replayed on, as they are.
func (a *applied) snapshot(change *store.Change) error {
	d := a.durable()
	var names []string
	for i, dynamic := range d.dynamic {
		if dynamic {
			names = append(names, d.Fabric.Endpoints[i].Name)
		}
	}
	dynamic, err1 := json.Marshal(names)
	adopted, err2 := json.Marshal(d.previous.adopted)
	for key, value := range map[string][]byte{keyDynamic: dynamic, keyPreviousFabric: d.previous.fabric, keyPreviousOptions: d.previous.options, keyAdopted: adopted} {
		change.Put(store.Root, key, value)
	}
	err := errors.Join(err1, err2, d.storePlan(change, ""))
	if d != a.leading() {
		err = errors.Join(err, a.storeEarlierFabric(change))
	}
	return err
}

type storedClaim struct {
	Network  string     `json:"network"`
	Address  netip.Addr `json:"address"`
	Endpoint string     `json:"endpoint"`
}

func encodeClaims(claimants map[virtual]string) []byte {
	var claims []storedClaim
	for v, endpoint := range claimants {
		claims = append(claims, storedClaim{Network: v.network, Address: v.addr, Endpoint: endpoint})
	}
	data, _ := json.Marshal(claims) // plain data
	return data
}
