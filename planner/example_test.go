package planner_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/planner"
)

// A planner stores what is applied to it, so another one can go on from a backup of its state.
func Example() {
	dir, err := os.MkdirTemp("", "tinyfib")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	ctx, socket := context.Background(), filepath.Join(dir, "planner.sock")
	config := planner.Config{State: filepath.Join(dir, "first.db"), Listen: []string{"unix:" + socket}, Log: slog.New(slog.DiscardHandler)}

	withPlanner(config, socket, func(client api.PlannerClient) {
		_, err := client.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: "{version: 1, switches: [s1, s2], links: [[s1, s2]]}"}))
		check(err)
	})

	backup, err := planner.Backup(ctx, config)
	check(err)
	config.State = filepath.Join(dir, "second.db")
	check(planner.Restore(ctx, config, backup, false))

	withPlanner(config, socket, func(client api.PlannerClient) {
		status, err := client.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		check(err)
		for _, node := range status.Msg.GetNodes() {
			fmt.Println(node.GetRole(), node.GetName())
		}
	})
	// Output:
	// switch s1
	// switch s2
	// host h-s1
	// host h-s2
}

// withPlanner runs a planner for as long as use does.
func withPlanner(config planner.Config, socket string, use func(api.PlannerClient)) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		check(planner.Run(ctx, config))
	}()
	dialOnceListening := func(ctx context.Context, _, _ string) (net.Conn, error) {
		for {
			if conn, err := net.Dial("unix", socket); err == nil || ctx.Err() != nil {
				return conn, err
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
	use(api.NewPlannerClient(&http.Client{Transport: &http.Transport{DialContext: dialOnceListening}}, "http://localhost"))
	cancel()
	<-done
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
