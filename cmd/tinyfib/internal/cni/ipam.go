package cni

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/containernetworking/cni/pkg/invoke"
	"github.com/containernetworking/cni/pkg/types"
	current "github.com/containernetworking/cni/pkg/types/100"
)

type command string

const (
	commandAdd    command = "ADD"
	commandDel    command = "DEL"
	commandCheck  command = "CHECK"
	commandGC     command = "GC"
	commandStatus command = "STATUS"
)

// delegate is the IPAM plugin, and what to tell it.
type delegate struct {
	path   string
	config []byte
	// older is set if it is spoken to in CNI 1.0, which has the same results as 1.1 but lacks GC and STATUS.
	older bool
}

func (r *request) findIPAM(ctx context.Context) (delegate, error) {
	path, err := invoke.FindInPath(r.IPAM.Type, filepath.SplitList(r.args.Path))
	if err != nil {
		return delegate{}, types.NewError(types.ErrInvalidNetworkConfig, err.Error(), "Debian's containernetworking-plugins has host-local, in /usr/lib/cni")
	}
	d := delegate{path: path, config: r.args.StdinData}
	if r.CNIVersion != "1.1.0" {
		return d, nil
	}
	info, err := invoke.GetVersionInfo(ctx, path, nil)
	if err != nil || slices.Contains(info.SupportedVersions(), r.CNIVersion) {
		return d, err
	}
	d.older = true
	d.config, err = asVersion1(r.raw)
	return d, err
}

func asVersion1(fields object) (text json.RawMessage, err error) {
	fields = maps.Clone(fields)
	fields["cniVersion"] = json.RawMessage(`"1.0.0"`)
	if previous := (object{}); json.Unmarshal(fields["prevResult"], &previous) == nil && previous != nil {
		fields["prevResult"], err = asVersion1(previous)
		if err != nil {
			return nil, err
		}
	}
	return json.Marshal(fields)
}

func (r *request) ipamArgs(c command) *invoke.Args {
	// The IPAM plugin would refuse the keys that are meant for this one.
	args := strings.TrimSuffix("IgnoreUnknown=1;"+r.args.Args, ";")
	return &invoke.Args{Command: string(c), ContainerID: r.containerID, IfName: r.ifName, NetNS: r.args.Netns, PluginArgsStr: args, Path: r.args.Path}
}

func (r *request) lease(ctx context.Context, d delegate) (*current.Result, error) {
	result, err := invoke.ExecPluginWithResult(ctx, d.path, d.config, r.ipamArgs(commandAdd), nil)
	if err != nil {
		return nil, r.explainIPAM(err)
	}
	lease, err := current.NewResultFromResult(result)
	if err == nil && (len(lease.IPs) == 0 || slices.Contains(lease.IPs, nil) || slices.Contains(lease.Routes, nil)) {
		err = fmt.Errorf("the IPAM plugin %s gave no address, or an empty entry", r.IPAM.Type)
	}
	return lease, err
}

// tellIPAM passes on a command that has no result.
func (r *request) tellIPAM(ctx context.Context, c command) error {
	if r.IPAM.Type == "" {
		return nil
	}
	d, err := r.findIPAM(ctx)
	if err != nil || d.older && (c == commandGC || c == commandStatus) {
		return err
	}
	return r.explainIPAM(invoke.ExecPluginWithoutResult(ctx, d.path, d.config, r.ipamArgs(c), nil))
}

// explainIPAM adds advice to the IPAM plugin's own error, and keeps its code.
func (r *request) explainIPAM(err error) error {
	failure, ok := errors.AsType[*types.Error](err)
	if !ok {
		return err
	}
	advice := fmt.Sprintf("if the leases of %s are damaged, remove those whose addresses `tinyfib endpoint list --node %s` lacks; for one that is lost, %s", r.IPAM.Type, r.Node, startAgain)
	return types.NewError(failure.Code, failure.Error(), advice)
}
