package planner

import (
	"fmt"
	"path/filepath"
	"testing"

	"connectrpc.com/connect"
	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/rpc"
	"github.com/tinyfib/tinyfib/internal/testenv"
)

func TestTheLimitsLetThousandsOfAgentsOntoOneSocket(t *testing.T) {
	const agents = 2500
	dir := testenv.ShortDir(t)
	p := start(t, dir)
	var connecting errgroup.Group
	for i := range agents {
		connecting.Go(func() error {
			client, err := rpc.Dial(rpc.Address("unix:" + filepath.Join(dir, "sock")))
			if err != nil {
				return err
			}
			return client.Sync(t.Context()).Send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: fmt.Sprint("n", i)}}})
		})
	}
	testenv.Check(t, connecting.Wait())
	p.await(func(status *api.StatusResponse) bool { return len(status.GetStrangers()) == agents })
	for range 1000 {
		_, err := p.Trace(t.Context(), connect.NewRequest(&api.TraceRequest{}))
		if connect.CodeOf(err) == connect.CodeResourceExhausted {
			t.Fatal(err)
		}
	}
}
