package agent

import (
	"context"
	"time"

	"github.com/tinyfib/tinyfib/api"
)

// inspection is the part of a planner client that serves `tinyfib monitor`, `tinyfib dump`, `tinyfib trace --live`,
// `tinyfib discover` and the metrics.
type inspection struct {
	// These three hold only the latest request.
	watches chan *api.Watch
	reads   chan *api.ReadRequest
	surveys chan *api.SurveyRequest
	// liveTraces is a queue. What does not fit is left out, and the planner says that it got no answer.
	liveTraces chan liveTrace
	answers    chan *api.AgentMessage
	// tasks are run by the node's loop, as they read what only it may.
	tasks chan func()
}

func newInspection() inspection {
	return inspection{
		watches:    make(chan *api.Watch, 1),
		reads:      make(chan *api.ReadRequest, 1),
		surveys:    make(chan *api.SurveyRequest, 1),
		liveTraces: make(chan liveTrace, liveTraceQueue),
		answers:    make(chan *api.AgentMessage, 2),
		tasks:      make(chan func()),
	}
}

// hear takes a planner's message, or nil when the stream has ended.
func (i inspection) hear(message *api.PlannerMessage) {
	if watch := message.GetWatch(); watch != nil || message == nil {
		replace(i.watches, watch)
	}
	if request := message.GetReadRequest(); request != nil {
		replace(i.reads, request)
	}
	if request := message.GetSurvey(); request != nil {
		replace(i.surveys, request)
	}
	if request := message.GetLiveTrace(); request != nil {
		select {
		case i.liveTraces <- liveTrace{request: request, deadline: time.Now().Add(liveTraceTimeout)}:
		default:
		}
	}
}

func (i inspection) answer(ctx context.Context, message *api.AgentMessage) {
	select {
	case i.answers <- message:
	case <-ctx.Done():
	}
}

// inLoop returns once the node's loop has run a task.
func (i inspection) inLoop(ctx context.Context, task func() error) error {
	done := make(chan error, 1)
	select {
	case i.tasks <- func() { done <- task() }:
		return <-done
	case <-ctx.Done():
		return ctx.Err()
	}
}
