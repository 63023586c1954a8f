package setup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// waitTimeout bounds each wait for a daemon or a planner.
const waitTimeout = 2 * time.Minute

// Plan is what a command will do to the machine and the fabric.
type Plan struct {
	// Record describes the host as it will be, or for [Leave] as it was. It is nil if there is nothing to leave.
	Record   *Record
	Warnings []string
	steps    []step
}

type step struct {
	// change is empty for a step that only waits or checks.
	change string
	take   func(context.Context) error
}

func (p *Plan) add(change string, take func(context.Context) error) {
	p.steps = append(p.steps, step{change: change, take: take})
}

// Changes lists them in order, each as an imperative.
func (p *Plan) Changes() []string {
	changes := []string{}
	for _, s := range p.steps {
		if s.change != "" {
			changes = append(changes, s.change)
		}
	}
	return changes
}

// Run takes the steps, and may add warnings.
func (p *Plan) Run(ctx context.Context) error {
	for _, s := range p.steps {
		err := ctx.Err()
		if err == nil {
			err = s.take(ctx)
		}
		if err != nil && s.change != "" {
			return fmt.Errorf("cannot %s: %w", s.change, plainly(err))
		} else if err != nil {
			return plainly(err)
		}
	}
	return nil
}

// Lock keeps a second command from planning or running until the first closes it. It leaves no file.
func Lock() (io.Closer, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("this needs root: run the command with sudo")
	}
	socket, err := net.Listen("unix", "@tinyfib-setup")
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, errors.New("another `tinyfib init`, `join` or `leave` is running here: wait for it")
	}
	return socket, err
}

// InputError is a fault of the arguments.
type InputError struct{ error }

func (e InputError) Unwrap() error { return e.error }

// plainly drops the code from a planner's error.
func plainly(err error) error {
	remote, isRemote := errors.AsType[*connect.Error](err)
	switch {
	case !isRemote:
		return err
	case remote.Code() == connect.CodeCanceled:
		return context.Canceled
	case remote.Code() == connect.CodeUnavailable && !connect.IsWireError(err):
		return errors.New("cannot reach the planner: " + remote.Message())
	}
	return errors.New(remote.Message())
}

// call waits out a planner's limits and elections. Every procedure that it is used for can be repeated.
func call[Request, Response any](ctx context.Context, method func(context.Context, *connect.Request[Request]) (*connect.Response[Response], error), request *Request) (*Response, error) {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	var response *connect.Response[Response]
	var err error
	rpc.Poll(ctx, func() bool {
		response, err = method(ctx, connect.NewRequest(request))
		passes := connect.CodeOf(err) == connect.CodeResourceExhausted || connect.CodeOf(err) == connect.CodeUnavailable
		return !passes || !connect.IsWireError(err)
	})
	if err != nil {
		return nil, err
	}
	return response.Msg, nil
}
