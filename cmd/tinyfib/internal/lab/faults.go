package lab

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/wires"
)

// SetCable cuts a cable or repairs it. Both ends lose their carrier.
func (l *Lab) SetCable(link Link, works bool) error {
	if l.NICs {
		return l.Name.Wires().SetFaults(context.Background(), l.NIC(link.A, link.AIf), wires.Faults{Cut: !works})
	}
	return l.setInterfaces(l.Node(link.A), works, link.AIf)
}

// SetSwitch cuts a switch's power or restores it: all its cables lose their carrier, and its agent falls silent
// without closing its connection.
func (l *Lab) SetSwitch(node *Node, works bool) error {
	var names []string
	for _, link := range l.Links {
		if link.A == node.Name {
			names = append(names, link.AIf)
		} else if link.B == node.Name {
			names = append(names, link.BIf)
		}
	}
	if !node.HasAgent() {
		return l.setInterfaces(node, works, names...)
	}
	if !node.Netns.Runs(node.AgentPID, "agent") {
		return fmt.Errorf("the agent of %s is not running", node.Name)
	}
	if works {
		return errors.Join(l.setInterfaces(node, true, names...), unix.Kill(node.AgentPID, unix.SIGCONT))
	}
	return errors.Join(unix.Kill(node.AgentPID, unix.SIGSTOP), l.setInterfaces(node, false, names...))
}

// SetForwarding has a plain switch hang, or work again. Its cables keep their carrier, and it forgets what it has learnt.
func (l *Lab) SetForwarding(node *Node, works bool) error {
	return l.setInterfaces(node, works, PlainBridge)
}

// setInterfaces changes all in one request, by way of a group.
func (l *Lab) setInterfaces(node *Node, up bool, names ...string) error {
	const chosen = 7
	setGroup := func(group int) (err error) {
		for _, name := range names {
			link, failure := netlink.LinkByName(name)
			if failure == nil {
				failure = netlink.LinkSetGroup(link, group)
			}
			err = errors.Join(err, failure)
		}
		return err
	}
	return node.Netns.Do(func() error {
		if err := setGroup(chosen); err != nil {
			return err
		}
		request, change := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_ACK), nl.NewIfInfomsg(unix.AF_UNSPEC)
		change.Change = unix.IFF_UP
		if up {
			change.Flags = unix.IFF_UP
		}
		request.AddData(change)
		request.AddData(nl.NewRtAttr(unix.IFLA_GROUP, nl.Uint32Attr(chosen)))
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return errors.Join(err, setGroup(0))
	})
}

// BusyCables returns those on which at least some frames arrive within a time.
func (l *Lab) BusyCables(ctx context.Context, within time.Duration, frames uint64) (busy []Link, err error) {
	received := func() (counts []uint64) {
		for _, link := range l.Links {
			var sum uint64
			for node, name := range map[string]string{link.A: link.AIf, link.B: link.BIf} {
				err = errors.Join(err, l.Node(node).Netns.Do(func() error {
					end, err := netlink.LinkByName(name)
					if err == nil {
						sum += end.Attrs().Statistics.RxPackets
					}
					return err
				}))
			}
			counts = append(counts, sum)
		}
		return counts
	}
	before := received()
	time.Sleep(within)
	for i, after := range received() {
		if after-before[i] >= frames {
			busy = append(busy, l.Links[i])
		}
	}
	return busy, errors.Join(err, ctx.Err())
}

// PinNeighbours makes a guest keep the MACs that it has learnt, whatever it is told.
func (e Endpoint) PinNeighbours() error {
	return e.Netns.Do(func() error {
		neighbours, err := netlink.NeighList(0, unix.AF_UNSPEC)
		for _, neighbour := range neighbours {
			if neighbour.State&(netlink.NUD_REACHABLE|netlink.NUD_STALE|netlink.NUD_DELAY|netlink.NUD_PROBE) != 0 {
				neighbour.State = netlink.NUD_PERMANENT
				err = errors.Join(err, netlink.NeighSet(&neighbour))
			}
		}
		return err
	})
}
