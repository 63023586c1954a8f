package flow

import (
	"fmt"
	"slices"
)

// Table is the number of an OpenFlow table. Numbers say nothing about order: see [Tables].
type Table uint8

// TableForward is the only table that a switch needs. The others are level 0, which runs in software;
// their numbers keep clear of those that OVN and Neutron use. Package ovs keeps 1 and 112 for watching
// drops, so later tables are numbered from 113.
const (
	TableForward Table = 0   // a switch's table; on a host, sorts frames by port
	TableAdmit   Table = 101 // checks what an endpoint sends
	TableResolve Table = 102 // finds the label of the address that an endpoint asks for
	TableAnswer  Table = 103 // turns an ARP or ND request into its reply
	TableRoute   Table = 104 // checks the label against the sender's network
	TableHash    Table = 105 // hashes a connection to one of its pair's paths
	TableSpread  Table = 106 // sets the label of that path
	TableDeliver Table = 107 // restores the real MAC
	TableFlood   Table = 108 // copies a frame to the network's endpoints on this node
	TableFlow    Table = 109 // lets known flows leave, and hands new ones to the agent
	TableGroup   Table = 110 // the same for multicast groups
	TablePolicy  Table = 111 // allows or denies
	TableDepart  Table = 113 // gives a frame a source that plain switches may learn from
	TableSender  Table = 114 // checks that source, and restores the real one
)

// tables declares each table, in the order that a frame can pass them.
var tables = []TableSpec{
	{Table: TableForward, Name: "forward", FastPath: OnMACs},
	{Table: TableAdmit, Name: "admit", FastPath: OnHeaders},
	{Table: TablePolicy, Name: "policy", FastPath: OnHeaders, FirstFragments: true},
	{Table: TableResolve, Name: "resolve", FastPath: OnHeaders, Key: []Field{Network, EthType, IPProto, ICMPType, Target}, Miss: Drop(UnknownAddress)},
	{Table: TableAnswer, Name: "answer", FastPath: OnHeaders},
	{Table: TableRoute, Name: "route", FastPath: OnMACs, Key: []Field{Network, EthDst}, Miss: Drop(UnknownLabel)},
	{Table: TableHash, Name: "hash", FastPath: OnHeaders, Key: []Field{Bucket, Fragment, IPProto, EthType}},
	{Table: TableSpread, Name: "spread", FastPath: OnMACs, Key: []Field{Bucket, EthDst}},
	{Table: TableDepart, Name: "depart", FastPath: OnMACs, Key: []Field{Bucket, Network, EthSrc}},
	{Table: TableSender, Name: "sender", FastPath: OnMACs, Key: []Field{EthSrc}, Miss: Drop(Foreign)},
	{Table: TableDeliver, Name: "deliver", FastPath: OnMACs, Key: []Field{EthDst}, MaskedKey: true, Miss: Drop(UnknownEndpoint)},
	{Table: TableFlood, Name: "flood"},
	{Table: TableFlow, Name: "flow", FastPath: OnMACs, Key: []Field{EthDst}, MaskedKey: true, Miss: Output(AgentPort), OnDemand: true},
	{Table: TableGroup, Name: "group", Key: []Field{EthSrc, IPDst}, Miss: Output(AgentPort), OnDemand: true},
}

// TableSpec declares a table. The interpreter, both back ends, the planner and the agent derive from it
// what they need to know of the table.
type TableSpec struct {
	Table Table
	Name  string
	// Key lists the fields that most rules test whole. The fast path finds such rules in one probe, if no other
	// rule has a higher priority. For an ARP frame, [ARPOp] stands in for [ICMPType], and [IPProto] is 0.
	Key []Field
	// MaskedKey is set if those rules test only some bits of [EthDst], all of them the same bits.
	MaskedKey bool
	// Miss is the action of the table's [Table.MissRule]. Without one, a frame that matches no rule is
	// dropped with [NoRule].
	Miss Action
	// FastPath says how much of a frame the eBPF program knows when it searches the table.
	FastPath Depth
	// FirstFragments is set if rules must see the transport header of a first fragment.
	FirstFragments bool
	// OnDemand is set if rules come when traffic asks for them, and go when they are idle. See [Rule.Flow].
	OnDemand bool
}

// Depth is how far into a frame the fast path looks in a table. It leaves a frame to Open vSwitch
// if a rule that looks further might match.
type Depth uint8

const (
	// NotRun is for a table whose frames all go to Open vSwitch.
	NotRun Depth = iota
	// OnMACs covers the table's key, the VLAN tag and the two MACs.
	OnMACs
	// OnHeaders also covers the network and transport headers, [Network] and [Bucket].
	OnHeaders
)

// positions has, by number, one more than a table's index in tables, or 0.
var positions = func() (positions [256]uint8) {
	for i, spec := range tables {
		positions[spec.Table] = uint8(i + 1)
	}
	return positions
}()

// Tables returns the declarations, in the order that a frame can pass the tables. The caller must not
// change their keys.
func Tables() []TableSpec { return slices.Clone(tables) }

// Declared reports whether the table is one of [Tables].
func (t Table) Declared() bool { return positions[t] != 0 }

// Spec returns the table's declaration, or the zero value if it has none.
func (t Table) Spec() TableSpec {
	if !t.Declared() {
		return TableSpec{}
	}
	return tables[positions[t]-1]
}

// String returns the table's name.
func (t Table) String() string {
	if !t.Declared() {
		return fmt.Sprintf("table %d", uint8(t))
	}
	return t.Spec().Name
}

// MissRule returns the rule of lowest priority that a node which uses the table holds, if it has one.
func (t Table) MissRule() (Rule, bool) {
	miss := t.Spec().Miss
	if miss == (Action{}) {
		return Rule{}, false
	}
	return Rule{Table: t, Actions: []Action{miss}}, true
}

// precedes reports whether a frame may go from one declared table on to another.
func (t Table) precedes(next Table) bool { return positions[t] < positions[next] }
