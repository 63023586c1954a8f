package ovs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/ovsdb"
)

// A cookie's top 16 bits mark a flow as tinyfib's, and the rest are a hash of its text. So the
// cookies alone show what a bridge lacks or has too much of, also to a process that has just started.
const (
	cookieMark     = 0x7f1b << 48
	cookieMarkMask = 0xffff << 48
)

// Flows is a set of rules, ready to be installed.
type Flows struct {
	rules map[uint64]flow.Rule // by cookie
	// fragments is set if the rules must see the transport header of a first fragment.
	fragments bool
}

// NewFlows prepares rules whose port numbers are the bridge's.
func NewFlows(rules []flow.Rule) Flows {
	flows := Flows{rules: make(map[uint64]flow.Rule, len(rules))}
	for _, rule := range rules {
		flows.fragments = flows.fragments || rule.Table == flow.TablePolicy
		for _, part := range rule.WithoutRanges() {
			flows.add(part)
		}
	}
	return flows
}

// add returns the rule's cookie.
func (f Flows) add(rule flow.Rule) uint64 {
	// The text leaves out the counter, and the reason of a drop.
	sum := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(rule.String()), rule.Actions[0].Arg^rule.Counter))
	for ; ; sum = sha256.Sum256(sum[:]) {
		cookie := cookieMark | binary.BigEndian.Uint64(sum[:])>>16
		if other, taken := f.rules[cookie]; !taken || other.String() == rule.String() {
			f.rules[cookie] = rule
			return cookie
		}
	}
}

// packets returns the number of frames that each of tinyfib's flows has matched, by cookie. Without tables, it reads all.
func (b Bridge) packets(ctx context.Context, tables ...flow.Table) (map[uint64]uint64, error) {
	if tables == nil {
		tables = []flow.Table{allTables}
	}
	packets := map[uint64]uint64{}
	return packets, b.openFlow(ctx, func(c connection) (err error) {
		for i := 0; i < len(tables) && err == nil; i++ {
			err = c.readPackets(tables[i], packets)
		}
		return err
	})
}

// Install makes tinyfib's flows on the bridge equal to flows, in one atomic bundle that holds only
// the difference. After an error the bridge has the flows that it had before.
func (b Bridge) Install(ctx context.Context, flows Flows) error {
	have, err := b.packets(ctx)
	if err != nil {
		return err
	}
	gone, come := flows.differences(slices.Collect(maps.Keys(have)))
	return b.change(ctx, gone, come, flows, flows.fragments)
}

// Change is a faster [Bridge.Install] for a bridge that is known to hold from.
func (b Bridge) Change(ctx context.Context, from, to Flows) error {
	gone, come := to.differences(slices.Collect(maps.Keys(from.rules)))
	return b.change(ctx, gone, come, to, to.fragments)
}

// differences returns the cookies that a bridge has too many, and those that it lacks.
func (f Flows) differences(have []uint64) (gone, come []uint64) {
	missing := maps.Clone(f.rules)
	for _, cookie := range have {
		if _, wanted := missing[cookie]; !wanted {
			gone = append(gone, cookie)
		}
		delete(missing, cookie)
	}
	return gone, slices.Collect(maps.Keys(missing))
}

// change deletes before it adds, so that a table at its limit has room.
func (b Bridge) change(ctx context.Context, gone, come []uint64, flows Flows, showFragments bool) error {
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

func (b Bridge) changeByText(ctx context.Context, gone, come []uint64, flows Flows) error {
	var text bytes.Buffer
	for _, cookie := range gone {
		fmt.Fprintf(&text, "flow delete cookie=%#x/-1\n", cookie)
	}
	for _, cookie := range come {
		fmt.Fprintf(&text, "flow add cookie=%#x,%s\n", cookie, flows.rules[cookie])
	}
	_, err := b.run(ctx, text.Bytes(), "ovs-ofctl", "-O", "OpenFlow15", "--no-names", "bundle", b.Name, "-")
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
	return b.talk(ctx, fmt.Sprintf("ovs-vswitchd.%s.ctl", bytes.TrimSpace(pid)), func(c connection) error {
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

// Holds cheaply tells whether the bridge still has the ports under their numbers, and as many of
// tinyfib's flows as it should.
func (b Bridge) Holds(ctx context.Context, ports []Port, flows Flows) bool {
	holds := false
	err := b.openFlow(ctx, func(c connection) error {
		count, err := c.countFlows(cookieMarkMask, anyPort)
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

// Matched returns the installed rules, each with the number of frames that it has matched. Open vSwitch
// brings these up to date about twice a second.
func (b Bridge) Matched(ctx context.Context, flows Flows) (iter.Seq2[flow.Rule, uint64], error) {
	return b.matched(ctx, flows, nil)
}

func (b Bridge) matched(ctx context.Context, flows Flows, tables []flow.Table) (iter.Seq2[flow.Rule, uint64], error) {
	packets, err := b.packets(ctx, tables...)
	return func(yield func(flow.Rule, uint64) bool) {
		for cookie, rule := range flows.rules {
			if (tables == nil || slices.Contains(tables, rule.Table)) && !yield(rule, packets[cookie]) {
				return
			}
		}
	}, err
}
