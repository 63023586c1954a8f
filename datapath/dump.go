package datapath

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// Snapshot is a copy of what the kernel has of a fast path. Taking one is quick, and comparing it may not be.
type Snapshot struct {
	rules   []flow.Rule
	devices map[fabric.Port]Device
	// entries are those that took no work.
	entries []inspect.Entry
	// bank is nil if no program is loaded.
	bank   []byte
	level0 bool
	roots  map[uint32]uint32
}

// Snapshot reads back the programs at some devices, and the maps that this process's program has. The
// rules are those that it should hold.
func (f *FastPath) Snapshot(rules []flow.Rule, devices map[fabric.Port]Device) (*Snapshot, error) {
	s := &Snapshot{rules: rules, devices: devicesAt(f.hook, devices)}
	if f.loaded == nil {
		s.entries = []inspect.Entry{{Part: inspect.Programs, State: inspect.Missing, Planned: "the fast path, which is not loaded"}}
		return s, nil
	}
	var err error
	s.entries, err = f.programEntries(devices)
	if err != nil {
		return nil, err
	}
	number, bank, err := f.loaded.live()
	if err != nil {
		return nil, err
	}
	s.bank, s.level0, s.roots = bank, f.loaded.features.Level0, f.policy.roots
	s.entries = append(s.entries, compareBank(number, bank, f.loaded.image))
	s.entries = append(s.entries, f.policy.entries(rules)...)
	return s, nil
}

func (f *FastPath) programEntries(devices map[fabric.Port]Device) (entries []inspect.Entry, _ error) {
	info, err := f.loaded.Programs[f.hook.program()].Info()
	if err != nil {
		return nil, err
	}
	own, _ := info.ID() // every kernel that runs the program has ids
	for _, number := range slices.Sorted(maps.Keys(devices)) {
		if !devices[number].takesProgram(f.hook) {
			continue
		}
		found, err := programsAt(devices[number].Index)
		if err != nil {
			return nil, fmt.Errorf("list the programs at port %d: %w", number, err)
		}
		entries = append(entries, comparePrograms(number, found, running{f.hook, own}, info.Name)...)
	}
	return entries, nil
}

// comparePrograms takes the programs in the order in which they run.
func comparePrograms(port fabric.Port, found []running, own running, name string) (entries []inspect.Entry) {
	describe := func(r running) string { return fmt.Sprintf("port=%d hook=%s id=%d", port, r.hook, r.id) }
	at := slices.IndexFunc(found, func(r running) bool { return r.id == own.id })
	for i, r := range found {
		entry := inspect.Entry{Part: inspect.Programs, State: inspect.Foreign, Found: describe(r)}
		switch {
		case i == at:
			entry.State, entry.Note = inspect.OK, name
		case at < 0 && i == 0:
			entry.State, entry.Planned = inspect.Altered, describe(own)
		case i < at:
			entry.State = inspect.Intruding
		}
		entries = append(entries, entry)
	}
	if len(found) == 0 {
		return []inspect.Entry{{Part: inspect.Programs, State: inspect.Missing, Planned: describe(own), Note: name}}
	}
	return entries
}

func compareBank(number int, found, written []byte) inspect.Entry {
	return compareImage(fmt.Sprintf("bank %d", number), found, written)
}

// compareImage also finds what decoding does not show, such as a wrong seed of a hash.
func compareImage(name string, found, written []byte) inspect.Entry {
	entry := inspect.Entry{Part: inspect.Maps, State: inspect.OK, Found: fmt.Sprintf("%s: %d bytes, as they were written", name, len(written))}
	changed, first := 0, 0
	for i := len(written) - 1; i >= 0; i-- {
		if found[i] != written[i] {
			changed, first = changed+1, i
		}
	}
	if changed > 0 {
		entry.State, entry.Found = inspect.Altered, fmt.Sprintf("%s: %d of %d bytes have changed, the first at offset %d", name, changed, len(written), first)
	}
	return entry
}

// entries does not decode the classifier's trees. It vouches for its bytes, and lists its rules with their counts.
func (p *policy) entries(planned []flow.Rule) (entries []inspect.Entry) {
	if !p.holds(planned) {
		entries = append(entries, inspect.Entry{Part: inspect.Maps, State: inspect.Altered, Found: "policy: built from other rules than the plan's"})
	}
	if p.image == nil {
		return entries
	}
	entries = append(entries, compareImage("policy", p.image.memory, p.written))
	counts := p.tallies.read()
	for _, counter := range slices.Compact(slices.Sorted(slices.Values(p.tallies.counters()))) {
		if counter != 0 {
			entries = append(entries, inspect.Entry{
				Part: inspect.Maps, State: inspect.OK, Found: fmt.Sprintf("table=policy counter=%#x", counter), Counter: counter, Packets: new(counts[counter]),
			})
		}
	}
	return entries
}

// Entries decodes the bank, and compares it with one that it lays out afresh.
func (s *Snapshot) Entries() []inspect.Entry {
	if s.bank == nil {
		return s.entries
	}
	l := newLayout(s.rules, s.devices, s.roots, 0)
	return slices.Concat(s.entries, compareRules(decode(s.bank, s.level0, s.devices), decode(l.bytes, l.settings.Level0, s.devices)))
}

func compareRules(found, planned []decoded) (entries []inspect.Entry) {
	// Rules of different priorities may have the same key.
	unseen := map[string][]string{}
	for _, rule := range planned {
		unseen[rule.key] = append(unseen[rule.key], rule.action)
	}
	for _, rule := range found {
		entry := inspect.Entry{Part: inspect.Maps, State: inspect.Extra, Found: rule.String()}
		if actions := unseen[rule.key]; len(actions) > 0 {
			entry.State = inspect.OK
			unseen[rule.key] = actions[1:]
			if actions[0] != rule.action {
				entry.State, entry.Planned = inspect.Altered, decoded{rule.key, actions[0]}.String()
			}
		}
		entries = append(entries, entry)
	}
	for _, rule := range planned {
		for _, action := range unseen[rule.key] {
			entries = append(entries, inspect.Entry{Part: inspect.Maps, State: inspect.Missing, Planned: decoded{rule.key, action}.String()})
		}
		delete(unseen, rule.key)
	}
	return entries
}
