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
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/ovsd"
	"github.com/tinyfib/tinyfib/internal/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

const (
	pollInterval = 25 * time.Millisecond
	// patience is how long a lab may go without one more node acknowledging.
	patience = 30 * time.Second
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
		"--metrics-listen=unix:"+filepath.Join(node.Dir, "metrics"))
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

// status waits for a planner that is still starting.
func (l *Lab) status(ctx context.Context, client api.PlannerClient) (*api.StatusResponse, error) {
	for {
		response, err := client.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		if err == nil {
			return response.Msg, nil
		}
		if err := errors.Join(ctx.Err(), l.plannerDied()); err != nil {
			return nil, err
		}
		time.Sleep(pollInterval)
	}
}

func (l *Lab) apply(ctx context.Context, f *fabric.Fabric, options *api.PlanOptions, warn func(string)) error {
	client, err := rpc.Dial(l.Planner)
	if err != nil {
		return err
	}
	if _, err := l.status(ctx, client); err != nil {
		return err
	}
	response, err := client.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: string(topology.Format(f)), Options: options}))
	if err != nil {
		return err
	}
	if reason := response.Msg.GetReason(); reason != "" {
		warn("chose the scheme: " + reason)
	}
	for _, warning := range response.Msg.GetWarnings() {
		warn(warning)
	}
	return nil
}

// Settle waits until every node has acknowledged the current generation. It fails if a process has
// died or a node does without the eBPF that it was asked to use, and warns if XDP gave way to TC.
func (l *Lab) Settle(ctx context.Context, warn func(string)) error {
	return l.settle(ctx, warn, func(*Node) bool { return true })
}

// settle waits for the nodes that matter.
func (l *Lab) settle(ctx context.Context, warn func(string), matters func(*Node) bool) error {
	client, err := rpc.Dial(l.Planner)
	if err != nil {
		return err
	}
	fewest, deadline := len(l.Nodes)+1, time.Time{}
	for ; ; time.Sleep(pollInterval) {
		status, err := l.status(ctx, client)
		if err != nil {
			return err
		}
		var behind []*api.NodeStatus
		all := true
		for _, state := range status.GetNodes() {
			node := l.Node(state.GetName())
			if node == nil || !matters(node) {
				all = false
			} else if !state.GetConnected() || state.GetReport().GetGeneration() != status.GetGeneration() || state.GetReport().GetError() != "" {
				behind = append(behind, state)
				if !node.Netns.Runs(node.AgentPID, "agent") {
					return fmt.Errorf("the agent of %s is not running: %s", node.Name, lastLines(node.log()))
				}
			}
		}
		if len(behind) == 0 && (status.GetSettled() || !all) {
			return l.checkDatapaths(status, warn)
		}
		if len(behind) < fewest || len(behind) == 0 {
			fewest, deadline = len(behind), time.Now().Add(patience)
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%d nodes have not acknowledged the plan; the agent of %s says: %s",
				len(behind), behind[0].GetName(), lastLines(l.Node(behind[0].GetName()).log()))
		}
	}
}

func (l *Lab) checkDatapaths(status *api.StatusResponse, warn func(string)) error {
	for _, node := range status.GetNodes() {
		switch report := node.GetReport(); {
		case report.GetWarning() == "":
		case l.Node(node.GetName()) != nil && string(l.Node(node.GetName()).Datapath) == report.GetDatapath():
			warn(node.GetName() + ": " + report.GetWarning())
		case report.GetDatapath() == string(agent.OVS):
			return fmt.Errorf("%s %s\nTo do without eBPF, use --datapath ovs", node.GetName(), report.GetWarning())
		default:
			warn(fmt.Sprintf("%s uses %s, as it %s", node.GetName(), report.GetDatapath(), report.GetWarning()))
		}
	}
	return nil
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
		if err = l.StopPlanner(); err == nil {
			err = l.startPlanner(program)
		}
	} else if err = errors.Join(node.Netns.Stop(node.AgentPID, "agent"), l.startOVS(ctx, node)); err == nil {
		err = l.startAgent(program, node)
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
