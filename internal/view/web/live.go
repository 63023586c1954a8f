package web

import (
	"bytes"
	"context"
	"net/http"
	"net/url"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// Snapshot is a running fabric at one moment.
type Snapshot struct {
	// Fabric is nil until one is applied. Status has its nodes in the same order.
	Fabric *fabric.Fabric
	Status *api.StatusResponse
	// Links is in the order of the fabric's.
	Links []metrics.State
}

// Planner is what the live page shows.
type Planner interface {
	Snapshot() Snapshot
	// Counters returns, by node, those that it can get before the context ends.
	Counters(context.Context) map[string]*api.Counters
	Trace(context.Context, *api.TraceRequest) (*api.TraceResponse, error)
}

type live struct {
	planner Planner
	// turn lets one page be made at a time, so that viewers cannot take more than a core. It guards the rest.
	turn    chan struct{}
	traffic traffic
	drawn   *fabric.Fabric
	drawing *drawing.Drawing
}

// NewLive returns the handler of the live page. It checks no one's rights.
func NewLive(planner Planner) http.Handler {
	return &live{planner: planner, turn: make(chan struct{}, 1), traffic: traffic{ask: planner.Counters, nodes: map[string]reading{}}}
}

func (l *live) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var body bytes.Buffer
	if err := l.write(r.Context(), &body, r.URL.Query()); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", policy()+"; frame-ancestors 'none'")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = body.WriteTo(w) // the viewer has gone
}

func (l *live) write(ctx context.Context, body *bytes.Buffer, query url.Values) error {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	l.traffic.refresh(ctx)
	now := l.planner.Snapshot()
	p := page{Title: "Live fabric", Picker: newPicker(now.Fabric, query)}
	for _, agent := range now.Status.GetStrangers()[:min(len(now.Status.GetStrangers()), shownRows)] {
		p.Notices = append(p.Notices, notice{warn, "An agent is connected as " + agent + ", which the fabric does not have."})
	}
	if now.Fabric == nil {
		p.Subtitle = "No fabric yet: run tinyfib apply FILE"
		return p.write(body)
	}
	// Most generations only change endpoints.
	if l.drawn == nil || !slices.Equal(l.drawn.Nodes, now.Fabric.Nodes) || !slices.Equal(l.drawn.Links, now.Fabric.Links) {
		l.drawn = now.Fabric
		l.drawing = drawing.Of(now.Fabric)
	}
	running := newRunning(now, l.drawing, l.traffic.nodes)
	running.describe(&p)
	if request, err := p.Picker.request(); err != nil {
		p.Path = failedPath(err)
	} else if request != nil {
		if trace, err := l.planner.Trace(ctx, request); err != nil {
			p.Path = failedPath(err)
		} else {
			p.Path = newPath(trace)
			if p.Figure != nil {
				running.drawPath(p.Figure, trace)
			}
		}
	}
	return p.write(body)
}
