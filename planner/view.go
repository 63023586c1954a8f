package planner

import (
	"context"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/view/web"
)

// viewed is a server as the live page sees it.
type viewed struct{ *server }

func (v viewed) Snapshot() web.Snapshot {
	flows := v.flowStatus()
	v.mu.Lock()
	defer v.mu.Unlock()
	snapshot := web.Snapshot{Status: v.statusLocked(flows)}
	if a := v.current.applied; a != nil {
		snapshot.Fabric, snapshot.Links = a.Fabric, v.linkStatesLocked(a)
	}
	return snapshot
}

func (v viewed) Counters(ctx context.Context) map[string]*api.Counters { return v.gatherCounters(ctx) }

func (v viewed) Trace(ctx context.Context, request *api.TraceRequest) (*api.TraceResponse, error) {
	response, err := v.server.Trace(ctx, connect.NewRequest(request))
	if err != nil {
		return nil, err
	}
	return response.Msg, nil
}
