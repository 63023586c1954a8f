package ovs

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// packets returns the number of frames that each of tinyfib's flows has matched, by cookie. Without tables, it reads all.
func (b Bridge) packets(ctx context.Context, tables ...flow.Table) (map[uint64]uint64, error) {
	if tables == nil {
		tables = []flow.Table{ofp.AllTables}
	}
	packets := map[uint64]uint64{}
	return packets, b.openFlow(ctx, func(c connection) error {
		for _, table := range tables {
			flows, err := c.readFlows(table, ofp.MarkMask)
			if err != nil {
				return err
			}
			for _, f := range flows {
				packets[f.Cookie] = f.Packets
			}
		}
		return nil
	})
}

// change deletes before it adds, so that a table at its limit has room.
func (b Bridge) change(ctx context.Context, gone, come []uint64, flows flowSet, showFragments bool) error {
	if showFragments {
		if err := b.openFlow(ctx, func(c connection) error { return b.showFragments(ctx, c) }); err != nil {
			return err
		}
	}
	var encoded [][]byte
	for _, cookie := range gone {
		encoded = append(encoded, encodeDelete(cookie))
	}
	for _, cookie := range come {
		flowMod, ok := encodeAdd(cookie, flows.rules[cookie])
		if !ok {
			return b.changeByText(ctx, gone, come, flows)
		}
		encoded = append(encoded, flowMod)
	}
	if len(encoded) == 0 {
		return nil
	}
	return b.openFlow(ctx, func(c connection) error { return c.bundle(encoded) })
}

func (b Bridge) changeByText(ctx context.Context, gone, come []uint64, flows flowSet) error {
	var text bytes.Buffer
	for _, cookie := range gone {
		fmt.Fprintf(&text, "flow delete cookie=%#x/-1\n", cookie)
	}
	for _, cookie := range come {
		fmt.Fprintf(&text, "flow add %s\n", flowText(cookie, flows.rules[cookie]))
	}
	_, err := b.ofctl(ctx, text.Bytes(), "bundle", "-")
	return err
}

// showFragments is `ovs-ofctl set-frags nx-match`. Without it, first fragments have no ports, and a
// policy drops them. It notes the mode that [Bridge.Leave] is to restore.
func (b Bridge) showFragments(ctx context.Context, c connection) error {
	mode, err := c.fragments()
	if err != nil || mode == matchFirstFragments {
		return err
	}
	if _, err := b.run(ctx, nil, "ovs-vsctl", "--no-wait", "set", "Bridge", b.Name, fmt.Sprintf("external_ids:%s=%d", ovsdb.FragmentsKey, mode)); err != nil {
		return err
	}
	return c.setFragments(matchFirstFragments)
}

// DropCache makes the flows take effect now. Otherwise what the datapath has cached of earlier flows goes
// on for some milliseconds, and a cached wildcard may cover a pair that has just got a rule of its own.
func (b Bridge) DropCache(ctx context.Context) error {
	pid, err := os.ReadFile(filepath.Join(b.runDir(), "ovs-vswitchd.pid"))
	if err != nil {
		return err
	}
	return talk(ctx, filepath.Join(b.runDir(), fmt.Sprintf("ovs-vswitchd.%s.ctl", bytes.TrimSpace(pid))), func(c connection) error {
		if _, err := c.Write([]byte(`{"id":0,"method":"revalidator/purge","params":[]}`)); err != nil {
			return err
		}
		var reply struct{ Error string }
		if err := json.NewDecoder(c.in).Decode(&reply); err != nil || reply.Error == "" {
			return err
		}
		return fmt.Errorf("revalidator/purge: %s", reply.Error)
	})
}

// holds cheaply tells whether the bridge still has the ports under their numbers, and as many of
// tinyfib's flows as it should.
func (b Bridge) holds(ctx context.Context, ports []Port, flows flowSet) bool {
	holds := false
	err := b.openFlow(ctx, func(c connection) error {
		count, err := c.countFlows(ofp.MarkMask, ofp.None)
		if err != nil {
			return err
		}
		numbers, err := c.portNumbers()
		if err == nil && flows.fragments {
			err = b.showFragments(ctx, c)
		}
		holds = count == len(flows.rules) && !slices.ContainsFunc(ports, func(p Port) bool { return numbers[p.Interface] != uint32(p.Number) })
		return err
	})
	return err == nil && holds
}
