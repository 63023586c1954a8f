package ovs

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// packets returns the number of frames that each of tinyfib's flows has matched, by cookie. Without tables, it reads all.
func (s session) packets(tables ...flow.Table) (map[uint64]uint64, error) {
	if tables == nil {
		tables = []flow.Table{ofp.AllTables}
	}
	packets := map[uint64]uint64{}
	for _, table := range tables {
		flows, err := s.Flows(table, ofp.MarkMask)
		if err != nil {
			return packets, err
		}
		for _, f := range flows {
			packets[f.Cookie] = f.Packets
		}
	}
	return packets, nil
}

// change deletes before it adds, so that a table at its limit has room.
func (s session) change(gone, come []uint64, flows flowSet) error {
	changes := make([]ofp.Message, 0, len(gone)+len(come))
	for _, cookie := range gone {
		changes = append(changes, encodeDelete(cookie))
	}
	for _, cookie := range come {
		add, err := encodeAdd(cookie, flows.rules[cookie])
		if err != nil {
			return err
		}
		changes = append(changes, add)
	}
	if len(changes) == 0 {
		return nil
	}
	err := s.Bundle(changes)
	if errors.Is(err, ofp.ErrTableFull) {
		return errors.New("the flow table is full")
	}
	return err
}

// showFragments is `ovs-ofctl set-frags nx-match`. Without it, first fragments have no ports, and a
// policy drops them. It notes the mode that [Bridge.Leave] is to restore.
func (b Bridge) showFragments(ctx context.Context, s session) error {
	mode, err := s.fragments()
	if err != nil || mode == matchFirstFragments {
		return err
	}
	database, hangUp := b.follow(ctx)
	defer hangUp()
	if err := database.SetExternalID(ovsdb.FragmentsKey, strconv.Itoa(int(mode))); err != nil {
		return err
	}
	return s.setFragments(matchFirstFragments)
}

// DropCache makes the flows take effect now. Otherwise what the datapath has cached of earlier flows goes
// on for some milliseconds, and a cached wildcard may cover a pair that has just got a rule of its own.
// Open vSwitch can only empty the cache of all its bridges at once.
func (b Bridge) DropCache(ctx context.Context) error {
	pid, err := os.ReadFile(filepath.Join(b.runDir(), "ovs-vswitchd.pid"))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(b.runDir(), fmt.Sprintf("ovs-vswitchd.%s.ctl", bytes.TrimSpace(pid))))
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if _, err := conn.Write([]byte(`{"id":0,"method":"revalidator/purge","params":[]}`)); err != nil {
		return err
	}
	var reply struct{ Error string }
	if err := json.NewDecoder(conn).Decode(&reply); err != nil {
		return fmt.Errorf("revalidator/purge: %w", cmp.Or(ctx.Err(), err))
	}
	if reply.Error != "" {
		return fmt.Errorf("revalidator/purge: %s", reply.Error)
	}
	return nil
}

// check cheaply makes sure that the bridge still has the ports under their numbers, and as many of
// tinyfib's flows as it should.
func (s session) check(ports []Port, flows flowSet) error {
	count, err := s.countFlows(ofp.MarkMask, ofp.None)
	if err != nil {
		return err
	}
	numbers, err := s.portNumbers()
	if err != nil {
		return err
	}
	renumbered := slices.ContainsFunc(ports, func(p Port) bool { return numbers[p.Interface] != uint32(p.Number) })
	if renumbered || count != len(flows.rules) {
		return errors.New("the bridge has other ports or flows than it should")
	}
	return nil
}
