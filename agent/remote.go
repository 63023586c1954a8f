package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/openflow"
)

// RemoteSwitch is a switch that the agent programs over OpenFlow 1.3, in place of this machine's Open vSwitch.
type RemoteSwitch struct {
	// Target is tcp:HOST:PORT or ssl:HOST:PORT to connect, ptcp:PORT[:IP] or pssl:PORT[:IP] to listen, or empty.
	Target string
	// Key, Cert and CA are PEM files, for ssl and pssl. CA has signed the switch's certificate.
	Key, Cert, CA string
	// DatapathID, unless it is 0, is that of the only switch to accept.
	DatapathID uint64
	// NoBundles has changes made one by one even if the switch has bundles.
	NoBundles bool
}

// target is nil if the node is this machine.
func (s RemoteSwitch) target() (*openflow.Target, error) {
	switch {
	case s == RemoteSwitch{}:
		return nil, nil
	case s.Target == "":
		return nil, errors.New("the --openflow-* flags are for a remote switch: say with --openflow where it is")
	}
	return openflow.ParseTarget(s.Target, openflow.Credentials{Key: s.Key, Cert: s.Cert, CA: s.CA})
}

// remote is the reconciler of a remote switch.
type remote struct {
	Config
	progress
	// session is nil while there is no connection, and absence then says why, once there has been time to find out.
	session *session
	absence error
	// asleep has the ports that are known to have been put to sleep, for a switch that forgets the mark.
	asleep  map[fabric.Port]bool
	repairs repairs
}

// attempt is the result of connecting.
type attempt struct {
	session *session
	err     error
}

func runRemote(ctx context.Context, config Config, planner *plannerClient, v *health) error {
	target, err := config.Remote.target()
	if err == nil {
		err = target.Listen(ctx)
	}
	if err != nil {
		return err
	}
	r := &remote{Config: config, progress: progress{planner: planner, health: v}, asleep: map[fabric.Port]bool{}}
	attempts, changed := make(chan attempt), make(chan struct{}, 1)
	go planner.run(ctx)
	v.count = r.counters
	go planner.serveDumps(ctx, r.dump)
	go refuseWatches(ctx, planner, "a remote switch does not tell of its drops; `tinyfib status --counters` counts them")
	go keepConnected(ctx, config, target, attempts, changed)
	checks, loads := time.Tick(checkInterval), time.Tick(loadInterval)
	for {
		v.beat()
		select {
		case <-ctx.Done():
			return nil
		case next := <-planner.goals:
			r.aim(next)
		case next := <-attempts:
			r.session, r.absence = next.session, next.err
		case <-changed:
		case <-checks:
			if r.session != nil {
				r.session.refresh()
			} else if r.absence == nil {
				r.absence = errors.New("it has yet to connect or to answer")
			}
		case <-planner.countersWanted:
			replace(planner.counters, r.counters())
			continue
		case task := <-planner.tasks:
			task()
			continue
		case <-loads:
			r.measure()
			continue
		}
		if r.session != nil || r.absence != nil {
			r.reconcile(ctx)
		}
	}
}

// keepConnected tells of each connection, and of each failure and end of one.
func keepConnected(ctx context.Context, config Config, target *openflow.Target, attempts chan<- attempt, changed chan<- struct{}) {
	tell := func(next attempt) {
		select {
		case attempts <- next:
		case <-ctx.Done():
		}
	}
	for backoff := shortestBackoff; ctx.Err() == nil; backoff = min(2*backoff, longestBackoff) {
		s, err := openSession(ctx, config, target, changed)
		if err == nil {
			config.Log.Info("connected", "switch", s.Switch)
			tell(attempt{session: s})
			backoff, err = shortestBackoff, s.watch(ctx)
		}
		tell(attempt{err: err})
		sleep(ctx, backoff)
	}
}

// reconcile brings the switch to the goal, and tells the planner where it stands.
func (r *remote) reconcile(ctx context.Context) {
	report, began := &api.Report{Datapath: rpc.RemoteDatapath}, time.Now()
	err := r.goal.unreadable
	if pipeline := r.wanted(); r.session == nil {
		// The switch may well be forwarding. If it is not, its neighbours say so.
		report.PortsDown = r.sent.GetPortsDown()
		err = errors.Join(err, fmt.Errorf("no connection to the switch at %s: %w", r.Remote.Target, r.absence))
	} else if pipeline != nil {
		failure := r.session.install(pipeline, r.installed.pipeline)
		if failure == nil {
			r.repairs.add(r.Log, r.session.damage)
			failure = r.session.setPower(pipeline.Ports, r.asleep)
		}
		r.session.damage = nil
		r.session.describe(pipeline, report)
		err = errors.Join(err, failure)
	}
	if ctx.Err() == nil {
		r.conclude(report, began, err)
	}
}

func (r *remote) counters() *api.Counters {
	if r.session == nil {
		return &api.Counters{Partial: true}
	}
	read, err := r.session.Counters(r.session.table)
	counters := &api.Counters{Forwarded: read.Forwarded, Dropped: map[string]uint64{}, Partial: err != nil}
	for why, frames := range read.Dropped {
		counters.Dropped[why.String()] = frames
	}
	if r.goal.pipeline != nil {
		received, err := r.session.receivedOn(r.goal.pipeline.Ports)
		addReceived(counters, received, err)
	}
	return counters
}

func (r *remote) measure() {
	if r.session == nil {
		return
	}
	if !r.goal.measure || r.goal.pipeline == nil {
		r.session.meter = meter{}
	} else if received, err := r.session.receivedOn(r.goal.pipeline.Ports); err == nil {
		r.planner.tell(r.session.meter.loads(received))
	}
}
