package guard

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Tunnel names the VXLAN packets of one device. Its filter is a table of its own, which leaves all other packets alone.
type Tunnel struct {
	VNI  uint32
	Port uint16
	IPv6 bool
}

const (
	peersSet = "peers"
	// elementsPerBatch keeps a list of elements within a netlink attribute.
	elementsPerBatch = 1000
)

// tunnelPrefix ends with a character that no bridge's name has.
func (g Guard) tunnelPrefix() string { return string(g) + "/" }

func (g Guard) tunnelTable(t Tunnel) nftables.Table {
	table := nftables.Table{Name: fmt.Sprintf("%svni%d-port%d", g.tunnelPrefix(), t.VNI, t.Port), Family: nftables.TableFamilyIPv4}
	if t.IPv6 {
		table.Family = nftables.TableFamilyIPv6
	}
	return table
}

// rules are for the packets that the host takes, and for those that it routes. Were it to masquerade one of the latter,
// for a container perhaps, a peer would take it for the host's own, at any of its addresses.
func (t Tunnel) rules() []rule {
	source, length := uint32(12), uint32(4)
	if t.IPv6 {
		source, length = 8, 16
	}
	fromPeer := rule{
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: source, Len: length, DestRegister: 1},
		&expr.Lookup{SourceRegister: 1, SetName: peersSet},
	}
	toPort := rule{
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1},
		&expr.Cmp{Register: 1, Data: []byte{unix.IPPROTO_UDP}},
		&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2, DestRegister: 1},
		&expr.Cmp{Register: 1, Data: binary.BigEndian.AppendUint16(nil, t.Port)},
	}
	hasOtherVNI := rule{
		&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 12, Len: 3, DestRegister: 1},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: binary.BigEndian.AppendUint32(nil, t.VNI)[1:]},
	}
	accept := rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	// The last rule tests no VNI, as IPv6 is filtered before reassembly, and a first fragment may end before that.
	return []rule{slices.Concat(fromPeer, accept), slices.Concat(toPort, hasOtherVNI, accept), slices.Concat(toPort, rule{drop})}
}

// SetTunnel has the host take a tunnel's packets only from some peers. It changes only what differs, so that those which
// stay lose nothing.
func (g Guard) SetTunnel(t Tunnel, peers []netip.Addr) error {
	return withConn(func(conn *nftables.Conn) error {
		table := new(g.tunnelTable(t))
		set := &nftables.Set{Table: table, ID: setID, Name: peersSet, KeyType: nftables.TypeIPAddr}
		if t.IPv6 {
			set.KeyType = nftables.TypeIP6Addr
		}
		present, absent := conn.GetSetElements(set)
		if absent != nil {
			conn.AddTable(table)
			if err := conn.AddSet(set, nil); err != nil {
				return err
			}
		}
		keys := make([][]byte, len(peers))
		for i, peer := range peers {
			keys[i] = peer.AsSlice()
		}
		added, removed := difference(present, keys)
		if err := inBatches(conn, set, added, conn.SetAddElements); err != nil {
			return err
		}
		if err := inBatches(conn, set, removed, conn.SetDeleteElements); err != nil {
			return err
		}
		rules := t.rules()
		for name, hook := range map[string]*nftables.ChainHook{"input": nftables.ChainHookInput, "forward": nftables.ChainHookForward} {
			chain := &nftables.Chain{Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityRaw}
			if !hasRules(conn, chain, len(rules)) {
				writeChain(conn, chain, rules)
			}
		}
		return conn.Flush()
	})
}

func inBatches(conn *nftables.Conn, set *nftables.Set, elements []nftables.SetElement, change func(*nftables.Set, []nftables.SetElement) error) error {
	for batch := range slices.Chunk(elements, elementsPerBatch) {
		if err := change(set, batch); err != nil {
			return err
		}
		if err := conn.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// KeepTunnels removes the filters of all others.
func (g Guard) KeepTunnels(tunnels []Tunnel) error {
	return g.removeTables(func(table *nftables.Table) bool {
		isKept := slices.ContainsFunc(tunnels, func(t Tunnel) bool {
			own := g.tunnelTable(t)
			return own.Name == table.Name && own.Family == table.Family
		})
		return strings.HasPrefix(table.Name, g.tunnelPrefix()) && !isKept
	})
}
