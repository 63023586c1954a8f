package rpc

import (
	"slices"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// Reporter shortens the reports of one stream, most of which only acknowledge. The zero value is ready.
type Reporter struct {
	// understood is set once the planner has shown that it can read them so.
	understood atomic.Bool
	up         []string
}

// Hello opens the stream.
func (*Reporter) Hello(node string) *api.AgentMessage {
	hello := &api.Hello{Node: node, Brief: true, Inspects: true, Features: []string{LiveTraceFeature, SurveyFeature}}
	for _, feature := range flow.Features() {
		hello.Features = append(hello.Features, string(feature))
	}
	return &api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: hello}}
}

// Hear may be called beside [Reporter.Message].
func (r *Reporter) Hear(update *api.Update) {
	if update.GetSamePorts() {
		r.understood.Store(true)
	}
}

// Message returns what to send for the next report, which it leaves as it is.
func (r *Reporter) Message(report *api.Report) *api.AgentMessage {
	up := report.GetEndpointsUp()
	if len(up) > 0 && r.understood.Load() && slices.Equal(up, r.up) {
		report = proto.CloneOf(report)
		report.EndpointsUp, report.SameEndpoints = nil, true
	}
	r.up = up
	return &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}}
}
