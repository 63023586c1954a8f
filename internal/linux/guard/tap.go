package guard

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// limitedChain drops the frames that are over a broadcast limit. A [Tap] has it log some first.
const limitedChain = "limited"

const copiesPerSecond = 1000

// From linux/netfilter/nfnetlink_log.h.
const (
	logConfig                             = unix.NFNL_SUBSYS_ULOG<<8 | 1
	configCommand, configMode             = 1, 2
	commandBind, copyPacket               = 1, 2
	packetIndex, packetBody, packetHeader = 4, 9, 16
)

func (g Guard) limitedChain() *nftables.Chain {
	return &nftables.Chain{Table: g.table(nftables.TableFamilyNetdev), Name: limitedChain}
}

// logGroup keeps the guards of one namespace apart, and away from the low numbers that people choose.
func (g Guard) logGroup() uint16 { return uint16(crc32.ChecksumIEEE([]byte(g))) | 1<<15 }

// Tap gets copies of the frames that broadcast limits drop.
type Tap struct {
	guard Guard
	// log is nil until a port has a limit, so a node that has none needs nothing of the kernel.
	log *netlink.Conn
}

// Copy is a dropped frame, and the index of its port.
type Copy struct {
	Index int
	Frame []byte
}

// Tap returns one that must be closed. A guard can have one at a time.
func (g Guard) Tap() *Tap {
	t := &Tap{guard: g}
	_ = t.open() // Take tries again, and says why it cannot
	return t
}

// Take returns the copies that have come since the last call, and what [Guard.Limited] does.
func (t *Tap) Take() (copies []Copy, limited uint64, err error) {
	limited = t.guard.Limited()
	if limited > 0 {
		err = t.open()
	}
	if t.log == nil {
		return nil, limited, err
	}
	raw, failure := t.log.SyscallConn()
	if failure == nil {
		failure = raw.Control(func(fd uintptr) { copies = drain(int(fd)) })
	}
	return copies, limited, errors.Join(err, failure)
}

// open also puts the logging rule back, which goes whenever a port gets a limit.
func (t *Tap) open() error {
	return withConn(func(conn *nftables.Conn) error {
		chain := t.guard.limitedChain()
		rules, err := conn.GetRules(chain.Table, chain)
		if err != nil || len(rules) == 0 {
			return err
		}
		if t.log == nil {
			t.log, err = bindLog(t.guard.logGroup())
		}
		if err != nil || len(rules) > 1 {
			return err
		}
		writeChain(conn, chain, []rule{{
			&expr.Limit{Type: expr.LimitTypePkts, Rate: copiesPerSecond, Unit: expr.LimitTimeSecond, Burst: copiesPerSecond / 10},
			&expr.Log{Key: 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_QTHRESHOLD, Group: t.guard.logGroup(), QThreshold: 1},
		}, {drop}})
		return conn.Flush()
	})
}

func bindLog(group uint16) (*netlink.Conn, error) {
	settings, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: configCommand, Data: []byte{commandBind}},
		{Type: configMode, Data: []byte{0, 0, 0, 0, copyPacket, 0}}, // a range of 0 is the whole packet
	})
	if err != nil {
		return nil, err
	}
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	header := binary.BigEndian.AppendUint16([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0}, group)
	_, err = conn.Execute(netlink.Message{Header: netlink.Header{Type: logConfig, Flags: netlink.Request | netlink.Acknowledge}, Data: append(header, settings...)})
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// drain reads messages of one packet each, without waiting.
func drain(fd int) (copies []Copy) {
	const headers = unix.SizeofNlMsghdr + 4
	buffer := make([]byte, 128<<10)
	for range copiesPerSecond {
		n, err := unix.Read(fd, buffer)
		if errors.Is(err, unix.ENOBUFS) {
			continue // some were lost, which the count shows
		}
		if err != nil || n < headers {
			break
		}
		attributes, _ := netlink.UnmarshalAttributes(buffer[headers:n]) // what cannot be read has no port
		values := map[uint16][]byte{}
		for _, attribute := range attributes {
			values[attribute.Type] = attribute.Data
		}
		if len(values[packetIndex]) == 4 {
			copies = append(copies, Copy{Index: int(binary.BigEndian.Uint32(values[packetIndex])), Frame: slices.Concat(values[packetHeader], values[packetBody])})
		}
	}
	return copies
}

// Close ends the copying.
func (t *Tap) Close() {
	if t.log == nil {
		return
	}
	_ = t.log.Close()                              // it was only read
	_ = withConn(func(conn *nftables.Conn) error { // a rule that stays logs to no one
		writeChain(conn, t.guard.limitedChain(), []rule{{drop}})
		return conn.Flush()
	})
}
