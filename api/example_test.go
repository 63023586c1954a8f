package api_test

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

// A client on a planner's socket applies a fabric file and adds an endpoint. An error's code says what kind it is.
func Example() {
	socket, stop := startPlanner() // an installed one is at /run/tinyfib/planner.sock
	defer stop()
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}
	client := api.NewPlannerClient(&http.Client{Transport: transport}, "http://localhost")
	ctx := context.Background()

	applied, err := client.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: `
version: 1
switches: [leaf]
hosts: [h1, h2]
links: [[h1, leaf], [h2, leaf]]
endpoints: [{name: web, host: h1, addresses: [10.0.0.1/24]}]
`}))
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Printf("scheme %s, at most %d rules on a switch\n", applied.Msg.GetScheme(), applied.Msg.GetMaxRules())

	db := &api.PutEndpointRequest{Endpoint: &api.Endpoint{Name: "db", Node: "h2", Addresses: []string{"10.0.0.2/24"}}, OnlyNew: true}
	added, err := client.PutEndpoint(ctx, connect.NewRequest(db))
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println("db has the interface", added.Msg.GetEndpoint().GetInterface())

	_, err = client.PutEndpoint(ctx, connect.NewRequest(db))
	fmt.Println("adding it again:", connect.CodeOf(err))
	// Output:
	// scheme labels, at most 3 rules on a switch
	// db has the interface ep-db
	// adding it again: already_exists
}

// startPlanner runs a planner in a temporary folder, and returns once it listens.
func startPlanner() (socket string, stop func()) {
	dir, err := os.MkdirTemp("", "tinyfib")
	if err != nil {
		log.Fatal(err)
	}
	socket = filepath.Join(dir, "planner.sock")
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		config := planner.Config{State: filepath.Join(dir, "planner.db"), Listen: []string{"unix:" + socket}, Log: slog.New(slog.DiscardHandler)}
		if err := planner.Run(ctx, config); err != nil {
			log.Fatal(err)
		}
	}()
	for !isListening(socket) {
		time.Sleep(10 * time.Millisecond)
	}
	return socket, func() {
		cancel()
		<-done
		_ = os.RemoveAll(dir)
	}
}

func isListening(socket string) bool {
	conn, err := net.Dial("unix", socket)
	return err == nil && conn.Close() == nil
}
