package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/wires"
)

// Wires is where the process that carries the frames of a lab with [Options.NICs] is reached.
func (n Name) Wires() wires.Socket { return wires.Socket(n.path("wires.sock")) }

func (l *Lab) startWires(ctx context.Context, program string) error {
	if !l.NICs {
		return nil
	}
	log := l.Name.path("wires.log")
	pid, err := l.Name.management().Start(log, program, "lab", "wires", "--name="+string(l.Name))
	for ; err == nil; err = ctx.Err() {
		if conn, notYet := new(net.Dialer).DialContext(ctx, "unix", string(l.Name.Wires())); notYet == nil {
			return conn.Close()
		}
		if !l.Name.management().Runs(pid, "wires") {
			return fmt.Errorf("the process that carries the lab's frames is not running: %s", lastLines(log))
		}
		time.Sleep(pollInterval)
	}
	return err
}

// connect lays a cable, or else plugs a guest into its port, in the way of the lab's kind.
func (l *Lab) connect(ctx context.Context, a, b plug, mtu int, cable bool) error {
	if !l.NICs {
		return errors.Join(ctx.Err(), join(a, b, mtu))
	}
	pair := wires.Pair{
		A: wires.Port{Netns: a.netns, Name: a.name}, B: wires.Port{Netns: b.netns, Name: b.name},
		Cable: cable, Offloads: !cable && l.guestsKeepOffloads(),
	}
	if err := l.Name.Wires().Join(ctx, pair); err != nil {
		return err
	}
	a.mtu, b.mtu = mtu, mtu
	return errors.Join(a.raise(), b.raise())
}

// guestsKeepOffloads does not hold under XDP and userspace Open vSwitch, which cannot finish what a guest has left to its interface.
func (l *Lab) guestsKeepOffloads() bool {
	return l.Datapath == agent.EBPF || l.Datapath == agent.OVS && l.OVSKernel
}

// NIC returns a node's end of a cable, for [Name.Wires].
func (l *Lab) NIC(node, name string) wires.Port {
	return wires.Port{Netns: l.Node(node).Netns, Name: name}
}

// LaySpareCable makes a link event that concerns no node. For a second after one, Linux announces no NIC's carrier loss.
func (l *Lab) LaySpareCable(ctx context.Context, number int) error {
	end := func(side string) wires.Port {
		return wires.Port{Netns: l.Name.management(), Name: fmt.Sprint("spare", number, side)}
	}
	return l.Name.Wires().Join(ctx, wires.Pair{A: end("a"), B: end("b"), Cable: true})
}
