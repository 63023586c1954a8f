package lab

import (
	"context"
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

const (
	pollInterval = 25 * time.Millisecond
	// settleTimeout is how long a lab may go without one more node acknowledging.
	settleTimeout = 30 * time.Second
)

// awaitStatus waits for a planner that is still starting.
func (l *Lab) awaitStatus(ctx context.Context, client api.PlannerClient) (*api.StatusResponse, error) {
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
	if _, err := l.awaitStatus(ctx, client); err != nil {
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
		status, err := l.awaitStatus(ctx, client)
		if err != nil {
			return err
		}
		var behind []*api.NodeStatus
		all := true
		for _, state := range status.GetNodes() {
			node := l.Node(state.GetName())
			if node != nil && !node.HasAgent() {
				continue
			}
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
			fewest, deadline = len(behind), time.Now().Add(settleTimeout)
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
