package planner

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestTheLimitsLetThousandsOfAgentsOntoOneSocket(t *testing.T) {
	const agents = 2500
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	ctx, stop := context.WithTimeout(t.Context(), 2*time.Minute)
	var streams sync.WaitGroup
	defer streams.Wait()
	defer stop()
	for i := range agents {
		client, err := rpc.Dial(rpc.Address("unix:" + filepath.Join(dir, "sock")))
		testenv.Check(t, err)
		streams.Go(func() {
			// Go's HTTP/2 server hangs up if a greeting takes two seconds, as on a loaded machine. Agents try again.
			for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
				stream := client.Sync(ctx)
				_ = stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: fmt.Sprint("n", i)}}}) // Receive tells
				if _, err := stream.Receive(); connect.CodeOf(err) == connect.CodeResourceExhausted {
					t.Error(err)
					return
				}
			}
		})
	}
	for connected := 0; connected < agents; time.Sleep(25 * time.Millisecond) {
		status, err := p.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		if err == nil {
			connected = len(status.Msg.GetStrangers())
		} else if ctx.Err() != nil || connect.CodeOf(err) == connect.CodeResourceExhausted {
			t.Fatalf("with %d agents connected: %v", connected, err)
		}
	}
}
