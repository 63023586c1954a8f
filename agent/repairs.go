package agent

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// Of one repair the first few entries are kept, and of all the latest.
const entriesPerRepair, repairEntries = 20, 100

// repairs remembers what the agent has put right. That is mostly done long before anyone can ask for a dump.
type repairs struct {
	// entries is replaced and never changed, so a dump may read it beside the loop.
	entries []inspect.Entry
	// logged keeps a fight with another program from filling the log.
	logged *rate.Sometimes
}

func (r *repairs) add(log *slog.Logger, damage []inspect.Entry) {
	if len(damage) == 0 {
		return
	}
	if r.logged == nil {
		r.logged = &rate.Sometimes{Interval: checkInterval}
	}
	first := damage[0]
	r.logged.Do(func() {
		log.Warn("repaired what was lost or changed; `tinyfib dump` lists it", "entries", len(damage), "first", string(first.State)+": "+cmp.Or(first.Found, first.Planned))
	})
	if more := len(damage) - entriesPerRepair; more > 0 {
		damage = damage[:entriesPerRepair]
		damage[entriesPerRepair-1].Note = fmt.Sprintf("and %d more", more)
	}
	for i, now := 0, time.Now(); i < len(damage); i++ {
		damage[i].Repaired = now
	}
	all := slices.Concat(r.entries, damage)
	r.entries = all[max(0, len(all)-repairEntries):]
}
