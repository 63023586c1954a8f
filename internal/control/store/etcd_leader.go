package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// ErrDeposed is in the error of a [Leader] whose term is over.
var ErrDeposed = errors.New("this planner no longer leads")

// TakenError names the planner that leads.
type TakenError string

func (e TakenError) Error() string { return string(e) + " leads" }

// Leader is one planner's term, and the [Store] that it writes to. etcd refuses each of its writes unless the
// leader's key is still the one that this term created.
type Leader struct {
	// Identity names the store, and Term is higher than that of every leader of the store before.
	Identity string
	Term     int64

	etcd  *Etcd
	lease clientv3.LeaseID
	// sureUntil is a time before which etcd cannot have let the lease run out.
	sureUntil atomic.Pointer[time.Time]
	ctx       context.Context
	end       context.CancelCauseFunc
	tasks     sync.WaitGroup

	// writing is held for the whole of a write, and guards at and folding.
	writing sync.Mutex
	at      position
	// folding, unless it is nil, yields the weight of a fold that is under way.
	folding chan int
}

// Lead takes the lead and reads the state, or fails with a [TakenError]. The term ends with ctx at the latest.
func (e *Etcd) Lead(ctx context.Context, name string) (*Leader, State, error) {
	attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	// A standby only reads.
	leader, err := e.client.Get(attempt, e.keys.leader())
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", e, err)
	}
	for _, kv := range leader.Kvs {
		return nil, nil, TakenError(kv.Value)
	}
	asked := time.Now()
	lease, err := e.client.Grant(attempt, int64(e.config.Lease/time.Second))
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", e, err)
	}
	l := &Leader{etcd: e, lease: lease.ID}
	l.ctx, l.end = context.WithCancelCause(ctx)
	l.renewed(asked)
	state, err := l.begin(name)
	if err != nil {
		_ = l.Close() // else the lease runs out
		if !errors.As(err, new(TakenError)) {
			err = fmt.Errorf("%s: %w", e, err)
		}
		return nil, nil, err
	}
	return l, state, nil
}

func (l *Leader) begin(name string) (state State, err error) {
	keys := l.etcd.keys
	create := func(key, value string, options ...clientv3.OpOption) clientv3.Op {
		return clientv3.OpTxn([]clientv3.Cmp{clientv3.Compare(clientv3.CreateRevision(key), "=", 0)}, []clientv3.Op{clientv3.OpPut(key, value, options...)}, nil)
	}
	response, err := l.etcd.do(l.ctx, clientv3.OpTxn(nil, []clientv3.Op{
		create(keys.leader(), name, clientv3.WithLease(l.lease)), create(keys.identity(), rand.Text()), create(keys.head(), "0"),
		clientv3.OpGet(keys.leader()), clientv3.OpGet(keys.identity()),
	}, nil))
	if err != nil {
		return nil, err
	}
	leader, identity := response.Txn().Responses[3].GetResponseRange().Kvs[0], response.Txn().Responses[4].GetResponseRange().Kvs[0]
	if clientv3.LeaseID(leader.Lease) != l.lease {
		return nil, TakenError(leader.Value)
	}
	l.Identity, l.Term = string(identity.Value), leader.CreateRevision
	l.tasks.Go(l.keepLease)
	state, l.at, err = l.etcd.replay(l.ctx)
	return state, err
}

// renewed counts from before the request, and leaves a tenth for clocks that run at different rates.
func (l *Leader) renewed(asked time.Time) {
	l.sureUntil.Store(new(asked.Add(l.etcd.config.Lease * 9 / 10)))
}

func (l *Leader) keepLease() {
	for l.Check() == nil {
		asked, pause := time.Now(), l.etcd.config.Lease/5
		switch err := l.renew(); {
		case err == nil:
			l.renewed(asked)
		case errors.Is(err, rpctypes.ErrLeaseNotFound) || errors.Is(err, errReplaced):
			l.depose(errReplaced)
		default:
			pause = retryPause
		}
		select {
		case <-l.ctx.Done():
		case <-time.After(min(pause, time.Until(*l.sureUntil.Load()))):
		}
	}
}

var errReplaced = errors.New("etcd has ended its lease")

// renew also reads the key. That takes a quorum, while an etcd member that is cut off may still renew a lease.
func (l *Leader) renew() error {
	ctx, cancel := context.WithTimeout(l.ctx, min(l.etcd.config.Lease/3, time.Until(*l.sureUntil.Load())))
	defer cancel()
	if _, err := l.etcd.client.KeepAliveOnce(ctx, l.lease); err != nil {
		return err
	}
	leader, err := l.etcd.client.Get(ctx, l.etcd.keys.leader())
	if err == nil && (len(leader.Kvs) == 0 || leader.Kvs[0].CreateRevision != l.Term) {
		return errReplaced
	}
	return err
}

func (l *Leader) depose(reason error) { l.end(fmt.Errorf("%w: %w", ErrDeposed, reason)) }

// Check returns nil only if no other planner can have been elected. It looks at the clock itself, as a process
// that was frozen may run anything before the goroutine that keeps the lease.
func (l *Leader) Check() error {
	if time.Now().After(*l.sureUntil.Load()) {
		l.depose(errors.New("it could not renew its lease in time"))
	}
	return context.Cause(l.ctx)
}

// Context ends with the term.
func (l *Leader) Context() context.Context { return l.ctx }

// Close ends the term, and lets another planner lead at once.
func (l *Leader) Close() error {
	l.depose(errors.New("it has resigned"))
	l.writing.Lock() // no fold starts after this
	defer l.writing.Unlock()
	l.tasks.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if _, err := l.etcd.client.Revoke(ctx, l.lease); err != nil && !errors.Is(err, rpctypes.ErrLeaseNotFound) {
		return fmt.Errorf("%s: give up the lease: %w", l.etcd, err)
	}
	return nil
}
