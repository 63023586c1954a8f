// Package guard keeps a node's own network stack and its fabric ports apart, with nftables, in the network namespace
// of the calling thread. The rules outlast the process and need no eBPF. They take no qdisc either, so a port's
// ingress qdisc stays free for whoever limits its traffic.
//
// There are three tables of one name. Those of the inet and arp families drop all that passes between the ports and
// the node's protocols. That of the netdev family has a chain for each port that needs one, which runs after TC.
package guard

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Port is an interface that frames of the fabric arrive on.
type Port struct {
	Name  string
	Index int
	// Closed drops the frames that TC has passed, of whatever protocol. It is not for a port of Open vSwitch's
	// kernel datapath, which takes frames later than that.
	Closed bool
	// KeepsLLDP exempts LLDP from that.
	KeepsLLDP bool
	// Companion, unless it is 0, is the index of the interface that a closed port's frames are sent out of.
	Companion int
	// BroadcastLimit, unless it is 0, is how many broadcast and multicast frames may pass in a second.
	BroadcastLimit uint32
	// BroadcastBurst is how many of them may pass at once.
	BroadcastBurst uint32
}

func (p Port) exists() bool {
	link, err := netlink.LinkByName(p.Name)
	return err == nil && link.Attrs().Index == p.Index
}

// Guard is the name of the tables.
type Guard string

const (
	portsSet       = "ports"
	limitedCounter = "broadcast_limit"
	// priority is ahead of the reassembly and connection tracking of incoming packets.
	priority = -500
)

// stackHooks are where the stack meets an interface, for packets that come in and for those that go out.
var stackHooks = map[nftables.TableFamily][2]nftables.ChainHook{
	nftables.TableFamilyINet: {unix.NF_INET_PRE_ROUTING, unix.NF_INET_POST_ROUTING},
	nftables.TableFamilyARP:  {0, 1}, // NF_ARP_IN and NF_ARP_OUT
}

// setID names a new set within its batch. Left to itself, the library counts them in a variable that no lock guards.
const setID = 1

func (g Guard) table(family nftables.TableFamily) *nftables.Table {
	return &nftables.Table{Name: string(g), Family: family}
}

func withConn(use func(*nftables.Conn) error) error {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return err
	}
	// After a deletion, closing waits tens of milliseconds for the kernel's readers.
	defer func() { go conn.CloseLasting() }() //nolint:errcheck // only closes a socket
	return use(conn)
}

// Set guards these ports and no others. It changes only what differs. Unless verify is set, it takes a port's chain
// that exists to have its rules.
func (g Guard) Set(ports []Port, verify bool) error {
	return withConn(func(conn *nftables.Conn) error {
		for family := range stackHooks {
			if err := g.setStack(conn, family, ports, false); err != nil {
				return err
			}
		}
		return g.setChains(conn, ports, verify)
	})
}

// Add keeps further ports from the node's IPv4, IPv6 and ARP, until the next [Guard.Set].
func (g Guard) Add(ports []Port) error {
	return withConn(func(conn *nftables.Conn) (err error) {
		if g.addToSets(conn, ports) == nil {
			return nil
		}
		for family := range stackHooks {
			err = errors.Join(err, g.setStack(conn, family, ports, true))
		}
		return err
	})
}

// addToSets takes one transaction and reads nothing. It fails if a table is missing.
func (g Guard) addToSets(conn *nftables.Conn, ports []Port) (err error) {
	var elements []nftables.SetElement
	for _, port := range ports {
		elements = append(elements, nftables.SetElement{Key: indexBytes(port.Index)})
	}
	for family := range stackHooks {
		err = errors.Join(err, conn.SetAddElements(&nftables.Set{Table: g.table(family), Name: portsSet}, elements))
	}
	return errors.Join(err, conn.Flush())
}

// Remove deletes the tables. It is no error if they are gone, or if the kernel has no nftables.
func (g Guard) Remove() error {
	return g.removeTables(func(table *nftables.Table) bool { return table.Name == string(g) })
}

func (g Guard) removeTables(doomed func(*nftables.Table) bool) error {
	conn := &nftables.Conn{}
	tables, _ := conn.ListTables() // whoever cannot list them has not made any
	for _, table := range tables {
		if doomed(table) {
			conn.DelTable(table)
		}
	}
	return conn.Flush()
}

// Indexes returns those of the interfaces that are guarded.
func (g Guard) Indexes() (all []int) {
	set := &nftables.Set{Table: g.table(nftables.TableFamilyINet), Name: portsSet}
	elements, _ := new(nftables.Conn).GetSetElements(set) // without the set, there are none
	for _, element := range elements {
		all = append(all, int(binary.NativeEndian.Uint32(element.Key)))
	}
	return all
}

// Limited returns how many frames the ports' broadcast limits have dropped.
func (g Guard) Limited() (frames uint64) {
	_ = withConn(func(conn *nftables.Conn) error { // without the counter, there has been no limit
		object, err := conn.GetObject(&nftables.CounterObj{Table: g.table(nftables.TableFamilyNetdev), Name: limitedCounter})
		if counter, ok := object.(*nftables.CounterObj); ok {
			frames = counter.Packets
		}
		return err
	})
	return frames
}

func indexBytes(index int) []byte { return binary.NativeEndian.AppendUint32(nil, uint32(index)) }

func hasRules(conn *nftables.Conn, chain *nftables.Chain, want int) bool {
	rules, err := conn.GetRules(chain.Table, chain)
	return err == nil && len(rules) == want
}

// difference returns what a set must gain and lose to have some keys.
func difference(present []nftables.SetElement, keys [][]byte) (added, removed []nftables.SetElement) {
	missing := map[string]bool{}
	for _, key := range keys {
		missing[string(key)] = true
	}
	for _, element := range present {
		if !missing[string(element.Key)] {
			removed = append(removed, nftables.SetElement{Key: element.Key})
		}
		delete(missing, string(element.Key))
	}
	for key := range missing {
		added = append(added, nftables.SetElement{Key: []byte(key)})
	}
	return added, removed
}

func (g Guard) setStack(conn *nftables.Conn, family nftables.TableFamily, ports []Port, keepOthers bool) error {
	table := g.table(family)
	set := &nftables.Set{Table: table, ID: setID, Name: portsSet, KeyType: nftables.TypeIFIndex, KeyByteOrder: nativeOrder}
	var keys [][]byte
	for _, port := range ports {
		keys = append(keys, indexBytes(port.Index))
	}
	present, absent := conn.GetSetElements(set)
	added, removed := difference(present, keys)
	var err error
	if absent != nil {
		conn.AddTable(table)
		err = conn.AddSet(set, nil)
	}
	if len(added) > 0 {
		err = errors.Join(err, conn.SetAddElements(set, added))
	}
	if len(removed) > 0 && !keepOthers {
		err = errors.Join(err, conn.SetDeleteElements(set, removed))
	}
	for way, device := range [2]expr.MetaKey{expr.MetaKeyIIF, expr.MetaKeyOIF} {
		chain := &nftables.Chain{
			Table: table, Name: [2]string{"from-ports", "to-ports"}[way], Type: nftables.ChainTypeFilter,
			Hooknum: new(stackHooks[family][way]), Priority: nftables.ChainPriorityRef(priority),
		}
		if !hasRules(conn, chain, 1) {
			writeChain(conn, chain, []rule{{&expr.Meta{Key: device, Register: 1}, &expr.Lookup{SourceRegister: 1, SetName: portsSet}, drop}})
		}
	}
	return errors.Join(err, conn.Flush())
}

func writeChain(conn *nftables.Conn, chain *nftables.Chain, rules []rule) {
	conn.AddChain(chain)
	conn.FlushChain(chain)
	for _, r := range rules {
		conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: r})
	}
}

// setChains replaces a port's chain in one transaction, so no frame passes both or neither.
func (g Guard) setChains(conn *nftables.Conn, ports []Port, verify bool) error {
	table := g.table(nftables.TableFamilyNetdev)
	chains, err := conn.ListChainsOfTableFamily(table.Family)
	if err != nil {
		return err
	}
	found := map[int]*nftables.Chain{}
	for _, chain := range chains {
		var index int
		if _, other := fmt.Sscanf(chain.Name, chainPrefix, &index); other == nil && chain.Table.Name == table.Name {
			found[index] = chain
		}
	}
	for _, port := range ports {
		rules, old := port.rules(), found[port.Index]
		if len(rules) == 0 {
			continue
		}
		delete(found, port.Index)
		same := old != nil && old.Name == port.chainName()
		if same && (!verify || hasRules(conn, old, len(rules))) {
			continue
		}
		conn.AddTable(table)
		if old != nil && !same {
			deleteChain(conn, old)
		}
		if port.BroadcastLimit != 0 {
			conn.AddObj(&nftables.CounterObj{Table: table, Name: limitedCounter})
			writeChain(conn, g.limitedChain(), []rule{{drop}})
		}
		writeChain(conn, &nftables.Chain{
			Table: table, Name: port.chainName(), Type: nftables.ChainTypeFilter, Device: port.Name,
			Hooknum: nftables.ChainHookIngress, Priority: nftables.ChainPriorityRef(priority),
		}, rules)
		if failure := conn.Flush(); failure != nil && port.exists() {
			err = errors.Join(err, fmt.Errorf("%s: %w", port.Name, failure))
		}
	}
	for _, index := range slices.Sorted(maps.Keys(found)) {
		deleteChain(conn, found[index])
		// Some kernels delete a chain with its interface.
		if failure := conn.Flush(); !errors.Is(failure, unix.ENOENT) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

func deleteChain(conn *nftables.Conn, chain *nftables.Chain) {
	conn.FlushChain(chain)
	conn.DelChain(chain)
}
