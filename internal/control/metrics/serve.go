package metrics

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// The routes. Only a planner has NodesPath.
const (
	Path       = "/metrics"
	NodesPath  = "/metrics/nodes"
	HealthPath = "/healthz"
	ReadyPath  = "/readyz"
)

const (
	scrapesAtOnce     = 4
	connectionsAtOnce = 64
	requestTime       = 10 * time.Second
)

// Serves reports whether a path is one of the routes.
func Serves(path string) bool {
	return slices.Contains([]string{Path, NodesPath, HealthPath, ReadyPath}, path)
}

// Scrape serves the metrics of some collectors.
func Scrape(all ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	for _, collector := range all {
		registry.MustRegister(unchecked{collector})
	}
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: scrapesAtOnce})
}

// unchecked spares a collector from saying beforehand which metrics it will have.
type unchecked struct{ prometheus.Collector }

func (unchecked) Describe(chan<- *prometheus.Desc) {}

// Handler serves a daemon's metrics, with those of its process. A daemon that is not healthy should be restarted;
// one that is not ready is not doing its job yet.
func Handler(healthy, ready func() error, all ...prometheus.Collector) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET "+Path, Scrape(append(all, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))...))
	for path, check := range map[string]func() error{HealthPath: healthy, ReadyPath: ready} {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) {
			if err := check(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
			} else {
				fmt.Fprintln(w, "ok")
			}
		})
	}
	return mux
}

// Addresses say where to serve metrics and health in plain text, and nothing else.
type Addresses struct {
	// Local holds sockets and addresses on loopback; Insecure, any.
	Local, Insecure []string
}

// Validate reports an address that is none, or that is open to other machines unasked.
func (a Addresses) Validate() error {
	for i, address := range slices.Concat(a.Local, a.Insecure) {
		if _, _, err := rpc.Address(address).Split(); err != nil {
			return err
		}
		if i < len(a.Local) && !rpc.Address(address).Local() {
			return fmt.Errorf("%s is not on loopback, and anyone could read the metrics there: scrape the planner's --listen with a viewer's certificate, or use --insecure-metrics-listen", address)
		}
	}
	return nil
}

// Serve returns once all addresses are open. They stay so until stop is called.
func (a Addresses) Serve(ctx context.Context, handler http.Handler, log *slog.Logger) (stop func(), err error) {
	server := &http.Server{Handler: handler, ReadTimeout: requestTime, WriteTimeout: 3 * requestTime, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10}
	stop = func() { _ = server.Close() } // only closes descriptors
	for _, address := range slices.Concat(a.Local, a.Insecure) {
		listener, err := rpc.Address(address).Listen(ctx)
		if err != nil {
			stop()
			return nil, fmt.Errorf("serve metrics: %w", err)
		}
		log.Info("serving metrics", "address", address)
		go server.Serve(netutil.LimitListener(listener, connectionsAtOnce)) //nolint:errcheck // it ends only when it is closed
	}
	return stop, nil
}
