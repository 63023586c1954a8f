package guard

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

type rule []expr.Any

var (
	nativeOrder = binaryutil.NativeEndian
	drop        = &expr.Verdict{Kind: expr.VerdictDrop}
)

const chainPrefix = "port%d"

// chainName says all that the chain's rules depend on, so a list of the chains shows which are out of date.
func (p Port) chainName() string {
	// Newer kernels hook a chain to a name, which may have characters that nft could not read back.
	name := fmt.Sprintf(chainPrefix+"-%08x", p.Index, crc32.ChecksumIEEE([]byte(p.Name)))
	if p.BroadcastLimit != 0 {
		name += fmt.Sprint("-limit", p.BroadcastLimit, "-burst", p.BroadcastBurst)
	}
	if p.Closed {
		name += "-closed"
	}
	if p.KeepsLLDP {
		name += "-lldp"
	}
	if p.Companion != 0 {
		name += fmt.Sprint("-to", p.Companion)
	}
	return name
}

func (p Port) rules() (rules []rule) {
	if p.BroadcastLimit != 0 {
		rules = append(rules, rule{
			&expr.Payload{Base: expr.PayloadBaseLLHeader, Len: 1, DestRegister: 1},
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{1}, Xor: []byte{0}},
			&expr.Cmp{Register: 1, Data: []byte{1}},
			&expr.Limit{Type: expr.LimitTypePkts, Over: true, Rate: uint64(p.BroadcastLimit), Unit: expr.LimitTimeSecond, Burst: p.BroadcastBurst},
			&expr.Objref{Type: unix.NFT_OBJECT_COUNTER, Name: limitedCounter},
			&expr.Verdict{Kind: expr.VerdictGoto, Chain: limitedChain},
		})
	}
	if !p.Closed {
		return rules
	}
	if p.KeepsLLDP {
		rules = append(rules, rule{
			&expr.Meta{Key: expr.MetaKeyPROTOCOL, Register: 1},
			&expr.Cmp{Register: 1, Data: binary.BigEndian.AppendUint16(nil, unix.ETH_P_LLDP)},
			&expr.Verdict{Kind: expr.VerdictAccept},
		}, rule{
			&expr.Meta{Key: expr.MetaKeyPROTOCOL, Register: 1},
			&expr.Cmp{Register: 1, Data: binary.BigEndian.AppendUint16(nil, netdev.TwinType)},
			&expr.Payload{Base: expr.PayloadBaseLLHeader, Len: 6, DestRegister: 1},
			&expr.Cmp{Register: 1, Data: netdev.TwinDestination[:]},
			&expr.Verdict{Kind: expr.VerdictAccept},
		})
	}
	if p.Companion != 0 {
		rules = append(rules, rule{&expr.Immediate{Register: 1, Data: indexBytes(p.Companion)}, &expr.Dup{RegDev: 1, IsRegDevSet: true}})
	}
	return append(rules, rule{drop})
}
