package rpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"
)

const (
	// electionWait is how long a call waits for a leader while some planner stands by.
	electionWait = 15 * time.Second
	askInterval  = 250 * time.Millisecond
)

// ErrStandby marks a planner that runs, but does not lead.
var ErrStandby = errors.New("stands by")

// finder sends each request to the planner that leads.
type finder struct {
	planners []*remote
	leader   atomic.Pointer[remote]
	terms    terms
}

// Do implements [connect.HTTPClient]. It repeats a request only if it is sure that no planner has acted on it.
func (f *finder) Do(request *http.Request) (*http.Response, error) {
	// A stream cannot be repeated, so it does not rely on who led before.
	if known := f.leader.Load(); known != nil && request.GetBody != nil && len(f.planners) > 1 {
		// Each try has a reader of its own. Connect's GetBody rewinds a shared one, from which the transport may
		// still read for a try that has been refused.
		body, err := io.ReadAll(request.Body)
		err = errors.Join(err, request.Body.Close())
		if err != nil {
			return nil, err
		}
		response, err := f.send(known, withBody(request, body))
		if err == nil && response.Header.Get(StandbyHeader) != "" {
			_ = response.Body.Close() // the refusal has no more to tell
		} else if !errors.As(err, new(dialError)) {
			return response, err
		}
		request = withBody(request, body)
	}
	leader, err := f.find(request.Context())
	if err != nil {
		return nil, errors.Join(err, request.Body.Close())
	}
	f.leader.Store(leader)
	return f.send(leader, request)
}

func withBody(request *http.Request, body []byte) *http.Request {
	request = request.Clone(request.Context())
	request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	request.Body = io.NopCloser(bytes.NewReader(body))
	return request
}

func (f *finder) send(to *remote, request *http.Request) (*http.Response, error) {
	response, err := to.send(request)
	if err == nil {
		err = f.terms.admit(to.at, response.Header)
		if err == nil {
			return response, nil
		}
		_ = response.Body.Close() // nothing of it is to be believed
	}
	f.leader.CompareAndSwap(to, nil)
	return nil, err
}

// find asks all planners at once, so that one that hangs delays nothing. It goes on while an election may be under way.
func (f *finder) find(ctx context.Context) (*remote, error) {
	if len(f.planners) == 1 {
		return f.planners[0], nil
	}
	ctx, cancel := context.WithTimeout(ctx, electionWait)
	type answer struct {
		from int
		err  error
	}
	answers := make(chan answer)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	reasons := make([]error, len(f.planners))
	unheard := len(f.planners)
	for i, planner := range f.planners {
		asking.Go(func() {
			for ctx.Err() == nil {
				select {
				case answers <- answer{i, f.ask(ctx, planner)}:
				case <-ctx.Done():
				}
				select {
				case <-time.After(askInterval):
				case <-ctx.Done():
				}
			}
		})
	}
	for unheard > 0 || errors.Is(errors.Join(reasons...), ErrStandby) {
		select {
		case <-ctx.Done():
			return nil, f.noLeader(reasons)
		case a := <-answers:
			if a.err == nil {
				return f.planners[a.from], nil
			}
			if ctx.Err() != nil {
				continue // the earlier reason tells more
			}
			if reasons[a.from] == nil {
				unheard--
			}
			reasons[a.from] = a.err
		}
	}
	return nil, f.noLeader(reasons)
}

func (f *finder) noLeader(reasons []error) error {
	var texts []string
	for i, reason := range reasons {
		if refusal := new(connect.Error); errors.As(reason, &refusal) {
			return refusal
		}
		if reason == nil {
			reason = fmt.Errorf("%s does not answer", f.planners[i].at)
		}
		texts = append(texts, reason.Error())
	}
	return errors.New("no planner leads: " + strings.Join(texts, "; "))
}

// ask returns nil if a planner leads.
func (f *finder) ask(ctx context.Context, planner *remote) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+LeaderPath, nil)
	if err != nil {
		return err
	}
	response, err := f.send(planner, request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1024)) // the status is the answer
	switch reason := strings.TrimSpace(string(body)); {
	case response.StatusCode == http.StatusOK:
		return nil
	case response.Header.Get(StandbyHeader) != "":
		return fmt.Errorf("%s %w (%s)", planner.at, ErrStandby, reason)
	case response.StatusCode == http.StatusUnauthorized:
		return connect.NewError(connect.CodeUnauthenticated, errors.New(reason))
	case response.StatusCode == http.StatusTooManyRequests:
		return connect.NewError(connect.CodeResourceExhausted, errors.New(reason))
	default:
		return fmt.Errorf("%s answers %s: %q", planner.at, response.Status, reason)
	}
}
