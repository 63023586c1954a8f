package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

var agentAddress = netip.AddrPortFrom(managementAddress(0).Addr(), 6670).String()

func (l *Lab) startPlanner(program string) (err error) {
	l.PlannerPID, err = l.Name.management().Start(l.PlannerLog, program, "planner", "--state="+l.Name.path("planner.db"),
		"--listen="+string(l.Planner), "--insecure-agent-listen="+agentAddress)
	return err
}

func (n *Node) log() string { return filepath.Join(n.Dir, "agent.log") }

func (l *Lab) startOVS(ctx context.Context, node *Node) error {
	if l.OVSKernel {
		return ovsd.StartKernel(ctx, node.Netns, node.Dir)
	}
	return ovsd.Start(ctx, node.Netns, node.Dir)
}

func (l *Lab) startAgent(program string, node *Node) (err error) {
	node.AgentPID, err = node.Netns.Start(node.log(), program, "agent", "--node="+node.Name, "--planner="+agentAddress,
		"--datapath="+string(node.Datapath), "--bridge="+Bridge, fmt.Sprint("--ovs-userspace=", !l.OVSKernel), "--ovs-rundir="+node.Dir, "--state-dir="+node.Dir, "--pin-dir="+node.PinDir,
		"--metrics-listen="+string(node.Metrics))
	return err
}

// StopPlanner ends the planner, if it runs.
func (l *Lab) StopPlanner() error { return l.Name.management().Stop(l.PlannerPID, "planner") }

// StopControl ends the planner and then the agents. The nodes go on forwarding by the rules that they have.
func (l *Lab) StopControl() error {
	err := l.StopPlanner()
	for _, node := range l.Nodes {
		err = errors.Join(err, node.Netns.Stop(node.AgentPID, "agent"))
	}
	return err
}

func (l *Lab) plannerDied() error {
	if l.Name.management().Runs(l.PlannerPID, "planner") {
		return nil
	}
	return fmt.Errorf("the planner is not running: %s", lastLines(l.PlannerLog))
}

func lastLines(path string) string {
	log, _ := os.ReadFile(path)
	lines := strings.Split(string(bytes.TrimSpace(log)), "\n")
	return strings.Join(lines[max(0, len(lines)-3):], "\n")
}

// Restart ends the planner or a node's agent if it runs, starts it again, with the node's Open
// vSwitch if that has died, and waits until those concerned have acknowledged the plan.
func (l *Lab) Restart(ctx context.Context, program, name string, warn func(string)) error {
	if err := needRoot(); err != nil {
		return err
	}
	node := l.Node(name)
	var err error
	if node == nil {
		err = l.StopPlanner()
		if err == nil {
			err = l.startPlanner(program)
		}
	} else {
		err = errors.Join(node.Netns.Stop(node.AgentPID, "agent"), l.startOVS(ctx, node))
		if err == nil {
			err = l.startAgent(program, node)
		}
	}
	if err := errors.Join(err, l.save()); err != nil {
		return err
	}
	if l.plannerDied() != nil && node != nil {
		warn("the planner is not running, so the node keeps the rules that it has")
		return nil
	}
	return l.settle(ctx, warn, func(other *Node) bool { return other == node || other.Netns.Runs(other.AgentPID, "agent") })
}
