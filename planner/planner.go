// Package planner is the daemon that holds a fabric's state. It plans and verifies what is applied,
// stores it, streams each agent its own node's changes, and knows which generation each has installed.
//
// A generation is a plan together with the set of endpoints whose ports are up. It is on disk before
// any agent hears of it.
package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/access"
)

// Config says where a planner keeps its state and where it listens.
type Config struct {
	// State is the path of the state file.
	State string
	// Etcd, if it has endpoints, holds the state in place of the file. Planners that share it elect a leader.
	Etcd Etcd
	// Listen holds addresses for the whole API: unix:PATH or HOST:PORT. Off loopback it is served over mutual TLS.
	Listen []string
	// Certs is the folder of the planner's certificate.
	Certs string
	// Signer is the folder of a signer's certificate. With it, hosts can join with a token.
	Signer string
	// InsecureAgentListen holds addresses anywhere, which serve agents only, in plain text and
	// without checking who they are.
	InsecureAgentListen []string
	// MetricsListen holds sockets and addresses on loopback that serve only metrics and health.
	// InsecureMetricsListen holds such addresses anywhere, which serve whoever reaches them.
	MetricsListen, InsecureMetricsListen []string
	// Log defaults to [slog.Default].
	Log *slog.Logger
}

// Etcd says where the state is in an etcd cluster.
type Etcd struct {
	// Endpoints are URLs, all http or all https.
	Endpoints []string
	// Prefix sets one fabric's keys apart. It defaults to /tinyfib.
	Prefix string
	// CA, Cert and Key are PEM files, for https.
	CA, Cert, Key string
	// Lease is how long after a leader's last sign of life another may take over. It defaults to 5 seconds.
	Lease time.Duration
	// KeepHistory leaves it to others to compact etcd's history, which all its users share.
	KeepHistory bool
}

func (c Config) onEtcd() bool { return len(c.Etcd.Endpoints) > 0 }

func (c Config) metricsAddresses() metrics.Addresses {
	return metrics.Addresses{Local: c.MetricsListen, Insecure: c.InsecureMetricsListen}
}

// Validate reports a setting that cannot work, or that would open the whole API to other machines.
func (c Config) Validate() error {
	_, err := c.openCerts()
	return cmp.Or(err, store.EtcdConfig(c.Etcd).Validate(), c.metricsAddresses().Validate())
}

// Run serves until ctx ends, and then returns nil.
func Run(ctx context.Context, config Config) (err error) {
	folder, err := config.openCerts()
	err = cmp.Or(err, config.Validate())
	if err != nil {
		return err
	}
	l := newLeadership(cmp.Or(config.Log, slog.Default()))
	l.join = joinSettings{folder: folder, addresses: config.joinAddresses()}
	ctx, stop := context.WithCancel(ctx)
	group, ctx := errgroup.WithContext(ctx)
	defer func() {
		stop()
		err = errors.Join(err, group.Wait())
	}()
	if !config.onEtcd() {
		// With a file there is no one to stand by for, so the planner listens only once it can answer.
		if info, err := os.Stat(config.State); err == nil && info.Size() == 0 {
			l.log.Warn("the state file is empty, so there is no fabric. If it had one, stop the planner and "+store.Recovery, "file", config.State)
		}
		db, stored, err := store.OpenFile(config.State)
		if err != nil {
			return err
		}
		t := &term{db: db, state: db, ctx: ctx, check: ctx.Err}
		if err := l.assume(t, stored); err != nil {
			return errors.Join(fmt.Errorf("%s: %w", config.State, err), db.Close())
		}
		group.Go(func() error {
			t.server.run(ctx)
			return db.Close()
		})
	}
	guard := access.NewGuard(folder, l.log)
	for at, kind := range config.listeners() {
		listener, err := at.Listen(ctx)
		if err != nil {
			return err
		}
		logListener(l.log, at, kind)
		group.Go(func() error { return serve(ctx, listener, kind, guard, guard.API(l)) })
	}
	stopMetrics, err := config.metricsAddresses().Serve(ctx, l.metrics, l.log)
	if err != nil {
		return err
	}
	defer stopMetrics()
	if folder != nil {
		group.Go(func() error {
			folder.Watch(ctx, time.Second, l.log)
			return nil
		})
	}
	if config.onEtcd() {
		group.Go(func() error { return l.campaign(ctx, config) })
	}
	<-ctx.Done()
	return nil
}
