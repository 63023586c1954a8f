package setup

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// Leave plans to undo [Init] or [Join]. Without force, it refuses to cut guests or other hosts off, or to go on without
// the planner.
func Leave(ctx context.Context, force bool) (*Plan, error) {
	r, err := ReadRecord()
	p := &Plan{Record: r}
	if r == nil {
		return p, err
	}
	switch {
	case r.Left:
	case r.First && !force:
		err = checkFabricIsEmpty(ctx, r)
	case !r.First:
		err = p.addRemoval(ctx, force)
	}
	if err != nil {
		return nil, err
	}
	p.add("", func(context.Context) error {
		r.Left = true
		return r.write()
	})
	daemons, paths := []daemon{r.renewer(), r.agent()}, []string{agentDir, CNIDir}
	if r.First {
		daemons, paths = append(daemons, r.planner()), append(paths, plannerDir, signerDir, authorityDir, plannerStateDir)
	}
	// An agent that has never started has installed nothing, and Open vSwitch need not run.
	agentHasRun := exists(r.agent().flagsFile())
	for _, d := range daemons {
		p.add("stop `tinyfib "+d.command+"` for good", d.stop)
		paths = append(paths, d.flagsFile(), d.pidFile(), d.logFile())
	}
	if agentHasRun {
		p.add("remove the agent's programs, rules and ports, and the bridge "+r.Bridge+" if it made that and no other port is on it", func(ctx context.Context) error {
			return agent.Cleanup(ctx, r.config())
		})
	}
	if link, err := netlink.LinkByName(r.Interface); err == nil && r.WasDown {
		p.add("bring "+r.Interface+" down again", func(context.Context) error { return netlink.LinkSetDown(link) })
	}
	drafts, _ := filepath.Glob(configDir + "/.tinyfib-*") // the pattern is well formed
	paths = slices.DeleteFunc(slices.Concat(paths, drafts, []string{recordFile}), func(path string) bool { return !exists(path) })
	p.add("delete "+strings.Join(paths, ", "), func(context.Context) error { return remove(paths) })
	return p, nil
}

func checkFabricIsEmpty(ctx context.Context, r *Record) error {
	if !exists(plannerState) {
		return nil
	}
	const remedy = "give --force to delete the fabric and its authority all the same"
	client := localPlanner()
	status, err := call(ctx, client.Status, &api.StatusRequest{})
	var list *api.ListEndpointsResponse
	if len(status.GetNodes()) > 0 {
		list, err = call(ctx, client.ListEndpoints, &api.ListEndpointsRequest{})
	}
	if err != nil {
		return fmt.Errorf("%w\nStart it with `tinyfib init`, or %s", plainly(err), remedy)
	}
	var hosts, endpoints []string
	for _, node := range status.GetNodes() {
		if node.GetRole() == fabric.Host.String() && node.GetName() != r.Node {
			hosts = append(hosts, node.GetName())
		}
	}
	for _, endpoint := range list.GetEndpoints() {
		endpoints = append(endpoints, endpoint.GetEndpoint().GetName())
	}
	switch {
	case hosts != nil:
		return fmt.Errorf("this host has the planner of %s: run `tinyfib leave` there first, or %s", wording.SomeOf(hosts), remedy)
	case endpoints != nil:
		return fmt.Errorf("the fabric still has the %s %s: delete those first, or %s", wording.Plural(len(endpoints), "endpoint"), wording.SomeOf(endpoints), remedy)
	}
	return nil
}

// addRemoval takes the host out of the fabric, unless it is out already.
func (p *Plan) addRemoval(ctx context.Context, force bool) error {
	r := p.Record
	h, unreadable := newHolder(r, agentDir)
	ask := func(ctx context.Context, dryRun bool) error {
		_, err := call(ctx, h.Leave, &api.LeaveRequest{Host: r.Node, Force: force, DryRun: dryRun})
		return err
	}
	err := unreadable
	if err == nil {
		err = ask(ctx, true)
	}
	switch code := connect.CodeOf(err); {
	case code == connect.CodeNotFound:
	case err == nil:
		change := "remove the host " + r.Node + " from the fabric at " + r.Planners
		if force {
			change += ", with its endpoints"
		}
		p.add(change, func(ctx context.Context) error { return ask(ctx, false) })
	case ctx.Err() != nil:
		return ctx.Err()
	case force:
		p.Warnings = append(p.Warnings, fmt.Sprintf("%s stays in the fabric (%v): run `tinyfib host remove %[1]s` on the planner's host", r.Node, plainly(err)))
	case code == connect.CodeFailedPrecondition:
		return plainly(err)
	default:
		return fmt.Errorf("%w\nWith --force, this host is cleaned up and the planner is not told", plainly(err))
	}
	return nil
}

// remove stops at the first failure, so that the record stays.
func remove(paths []string) error {
	for _, path := range paths {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	// Each of these fails, as it should, on a folder that has others' files.
	_ = os.Remove(runDir)
	if !hasUnits() { // else the folder is the package's
		_ = os.Remove(configDir)
	}
	return nil
}
