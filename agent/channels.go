package agent

import (
	"context"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// replace puts a value in a channel of capacity one, in place of any that has not been taken yet.
// The channel must have only one sender.
func replace[T goal | *api.Report | *api.Counters | *api.Watch | *api.ReadRequest | *api.SurveyRequest | *savedState | map[flow.Link]flow.Trouble](mailbox chan T, value T) {
	select {
	case <-mailbox:
	default:
	}
	mailbox <- value
}

// signal fills a channel of capacity one, unless it is full.
func signal(pending chan<- struct{}) {
	select {
	case pending <- struct{}{}:
	default:
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
