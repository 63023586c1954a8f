package planner

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

// campaignInterval is how often a standby looks whether the lead is free.
const campaignInterval = 200 * time.Millisecond

// processName tells operators which process holds the lead.
func processName(what string) string {
	host, _ := os.Hostname() // the rest still tells
	return fmt.Sprintf("%s (process %d on %s)", what, os.Getpid(), host)
}

// campaign leads whenever it can, until ctx ends. It fails only on a state that it cannot use.
func (l *leadership) campaign(ctx context.Context, config Config) error {
	cluster, err := store.DialEtcd(store.EtcdConfig(config.Etcd))
	if err != nil {
		return err
	}
	defer cluster.Close()
	for _, endpoint := range config.Etcd.Endpoints {
		if at, err := url.Parse(endpoint); err == nil && at.Scheme == "http" && !rpc.Address(at.Host).Local() {
			l.log.Warn("whoever reaches etcd can change the fabric: use https, with --etcd-cert and --etcd-key", "etcd", endpoint)
		}
	}
	name := processName("the planner at " + strings.Join(config.Listen, ","))
	for {
		leader, stored, err := cluster.Lead(ctx, name)
		if errors.Is(err, store.ErrUnreadable) {
			return err
		}
		if err == nil {
			if err := l.lead(cluster, leader, stored); err != nil {
				return fmt.Errorf("%s: %w", cluster, err)
			}
			err = context.Cause(leader.Context())
		}
		if ctx.Err() == nil {
			l.standBy(err)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(campaignInterval):
		}
	}
}

func (l *leadership) standBy(why error) {
	if *l.standbyReason.Swap(new(why.Error())) == why.Error() {
		return
	}
	if errors.As(why, new(store.TakenError)) {
		l.log.Info("standing by", "reason", why)
	} else {
		l.log.Warn("standing by", "error", why)
	}
}

// lead serves one term.
func (l *leadership) lead(cluster *store.Etcd, leader *store.Leader, stored store.State) error {
	defer leader.Close() // a lease that cannot be given up runs out
	l.standbyReason.Store(new("it has been elected, and is still loading the state"))
	t := &term{db: leader, state: cluster, ctx: leader.Context(), check: leader.Check, id: rpc.Term{Store: leader.Identity, Number: leader.Term}.String()}
	switch err := l.assume(t, stored); {
	case err == nil:
		l.log.Info("leading", "term", leader.Term)
		t.server.run(t.ctx)
		l.current.Store(nil)
	case leader.Check() == nil:
		return err
	}
	return nil
}
