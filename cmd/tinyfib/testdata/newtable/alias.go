package level0

import (
	"encoding/binary"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Aliases let a guest reach a peer without ARP, at the MAC 02:a1 followed by the peer's IPv4 address.
func init() { register(feature{node: takeAliases, peer: routeAliases}) }

const aliasPrefix, aliasMask fabric.MAC = 0x02a1 << 32, 0xffff << 32

func takeAliases(b *builder) {
	b.add(flow.TableRoute, 250, flow.All(flow.Masked(flow.EthDst, aliasPrefix, aliasMask)), flow.Goto(flow.TableAlias))
	b.addMiss(flow.TableAlias)
}

func routeAliases(b *builder, to peer) {
	send := b.sendTo(to)
	send.Table, send.Priority = flow.TableAlias, 100
	for _, prefix := range to.Addresses {
		if prefix.Addr().Is4() {
			alias := aliasPrefix | fabric.MAC(binary.BigEndian.Uint32(prefix.Addr().AsSlice()))
			send.Match = flow.All(inNetwork(to.Network), flow.Is(flow.EthDst, alias))
			b.addRule(send)
		}
	}
}
