package ovs

import (
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

type meterCommand byte

const addMeter, deleteMeter meterCommand = 0, 2

func meterMods(command meterCommand) (messages []ofp.Message) {
	const byPacketsWithBurstAndStatistics, dropBand = 2 | 4 | 8, 1
	for _, why := range inspect.AllReasons.Known() {
		body := wire.AppendUint32([]byte{0, byte(command), 0, byPacketsWithBurstAndStatistics}, firstMeter+uint32(why))
		if command == addMeter {
			body = append(body, ofp.TLV(dropBand, wire.AppendUint32(wire.AppendUint32(nil, meterRate), meterBurst)...)...)
		}
		messages = append(messages, ofp.Message{Type: ofp.MeterMod, Body: body})
	}
	return messages
}

func (s session) removeTap() error {
	return s.confirm(slices.Insert(meterMods(deleteMeter), 0, encodeDelete(tapCookie))...)
}

func tapFlows(misses bool) (messages []ofp.Message) {
	const meter, toController, byAction = 6, 20, 1
	copyOut := niciraAction(toController, append(wire.AppendUint16(wire.AppendUint16(nil, ofp.WholeFrame), tapController), byAction)...)
	add := func(table flow.Table, priority uint16, match, instructions []byte) {
		change := ofp.Change{Table: table, Priority: priority, Cookie: tapCookie, Lease: tapLease, Match: match, Instructions: instructions}
		messages = append(messages, change.Message())
	}
	for _, why := range inspect.AllReasons.Known() {
		add(dropTable, 0, ofp.Match(ofp.Register(reasonRegister).With(uint64(why))...),
			append(ofp.TLV(meter, wire.AppendUint32(nil, firstMeter+uint32(why))...), ofp.Apply(copyOut)...))
	}
	if misses {
		add(missTable, 1, ofp.Match(ofp.EthDst.With(uint64(linkwatch.Destination))...), nil) // probes, which have reached the agent
		add(missTable, 0, ofp.Match(), ofp.Apply(encodeDrop(flow.NoRule)))
	}
	return messages
}

// missTable is where a frame that matches nothing in table 0 goes on to while a tap is open. A flow in table 0
// would take a slot that the plan may need.
const missTable flow.Table = 1

type missMode uint32

const continueOnMiss, dropOnMiss missMode = 1, 2

// setMisses says what becomes of those frames. The setting left OpenFlow after version 1.2.
func (b Bridge) setMisses(ctx context.Context, mode missMode) error {
	s, err := b.dial(ctx, ofp.Version12, commandTimeout, nil)
	if err != nil {
		return err
	}
	defer s.Close()
	return s.confirm(ofp.Message{Type: ofp.TableMod, Body: wire.AppendUint64(nil, uint64(mode))}) // of table 0
}

// ownsMisses reports whether no one else can mind where they go: tinyfib has made the bridge, and it has neither a
// controller nor flows in missTable.
func (b Bridge) ownsMisses(ctx context.Context, s session) bool {
	made, err := b.run(ctx, nil, "ovs-vsctl", "--bare", "--columns=name", "find", "Bridge", "name="+b.Name, "external_ids:"+ovsdb.MadeKey+"=true", "controller=[]")
	if err != nil || len(made) == 0 {
		return false
	}
	flows, err := s.Flows(missTable, 0)
	return err == nil && !slices.ContainsFunc(flows, func(f ofp.Flow) bool { return f.Cookie != tapCookie })
}
