package agent

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	// Each claim may cost the planner a generation. The burst lets a whole pool of addresses be taken over twice.
	claimsPerSecond, claimBurst = 20, 512
	// So many frames of one endpoint are looked at.
	framesPerSecond, frameBurst = 1000, 4000
)

// heldSockets reads what the node hands to its agent. Each source has a socket of its own, so none can drown another.
type heldSockets map[heldSource]*os.File

type heldSource struct {
	mac fabric.MAC
	// endpoint names the one that has the source, where that may change.
	endpoint string
	// via is the index of the interface behind [flow.AgentPort].
	via int
}

// follow keeps a socket for each of some sources. reader returns what is to take the frames of a new one.
func (h heldSockets) follow(sources map[heldSource]bool, reader func(heldSource) func(frame []byte)) (err error) {
	for source, socket := range h {
		if !sources[source] {
			go socket.Close() //nolint:errcheck // only ends its reader, but waits for an RCU grace period
			delete(h, source)
		}
	}
	for source := range sources {
		if h[source] != nil {
			continue
		}
		socket, failure := openHeld(source.mac)
		if failure != nil {
			err = fmt.Errorf("listen for guests' addresses: %w", failure)
			continue
		}
		h[source] = socket
		go readHeld(socket, reader(source))
	}
	return err
}

// claims hears which addresses and MACs the guests use.
type claims struct {
	// tell must not block.
	tell   func(claim)
	madeUp *madeUpAddresses
	macs   *sharedMACs
	// changed is signalled when [claims.amend] has something new to add.
	changed chan struct{}

	endpointSockets, aliasSockets heldSockets
	// amended is planned with what was learnt.
	planned, amended *flow.Pipeline
	learnt           learnt
}

// learnt is what an agent adds to its planner's rules.
type learnt struct {
	// Addresses were made up while there was no planner.
	Addresses []endpointAddress `json:"addresses,omitempty"`
	// Aliases are those of the endpoints that last used each shared MAC.
	Aliases []fabric.MAC `json:"aliases,omitempty"`
}

type endpointAddress struct {
	Endpoint string     `json:"endpoint"`
	Addr     netip.Addr `json:"address"`
}

func newClaims(planner *plannerClient, dropped *dropLog, last learnt) *claims {
	changed := make(chan struct{}, 1)
	return &claims{
		tell: planner.claim, changed: changed, endpointSockets: heldSockets{}, aliasSockets: heldSockets{},
		madeUp: newMadeUpAddresses(planner.claim, planner.connected.Load, changed, dropped, last.Addresses),
		macs:   newSharedMACs(changed, last.Aliases),
	}
}

func (c *claims) update(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	c.madeUp.follow(pipeline, devices)
	aliases, endpoints, via := map[heldSource]bool{}, map[heldSource]bool{}, devices[flow.AgentPort].Index
	for _, alias := range c.macs.follow(pipeline) {
		aliases[heldSource{mac: alias, via: via}] = true
	}
	for name, endpoint := range endpointsByName(pipeline) {
		if len(endpoint.Virtual)+len(endpoint.Open) > 0 {
			endpoints[heldSource{mac: flow.ClaimSource(endpoint.Port), endpoint: name, via: via}] = true
		}
	}
	if via == 0 {
		aliases, endpoints = nil, nil
	}
	return errors.Join(c.endpointSockets.follow(endpoints, c.endpointReader), c.aliasSockets.follow(aliases, c.macs.reader))
}

func endpointsByName(pipeline *flow.Pipeline) map[string]flow.Endpoint {
	names, endpoints := map[fabric.Port]string{}, map[string]flow.Endpoint{}
	for _, port := range pipeline.Ports {
		names[port.Number] = port.Endpoint
	}
	for _, endpoint := range pipeline.Endpoints {
		endpoints[names[endpoint.Port]] = endpoint
	}
	return endpoints
}

func (c *claims) endpointReader(source heldSource) func([]byte) {
	reading, claiming := rate.NewLimiter(framesPerSecond, frameBurst), rate.NewLimiter(claimsPerSecond, claimBurst)
	return func(frame []byte) {
		if !reading.Allow() {
			return
		}
		use := frames.Uses(frame)
		if slices.Contains(c.madeUp.endpoint(source.endpoint).Virtual, use.Announced) && claiming.Allow() {
			c.tell(claim{endpoint: source.endpoint, addr: use.Announced})
		}
		c.madeUp.hear(source.endpoint, use, frame)
	}
}

// amend returns a pipeline, which [claims.update] has had, with what has been learnt. The result is the same pointer
// for as long as neither changes.
func (c *claims) amend(planned *flow.Pipeline) *flow.Pipeline {
	now := learnt{Addresses: c.madeUp.provisional(), Aliases: c.macs.inUse()}
	if planned == c.planned && slices.Equal(now.Addresses, c.learnt.Addresses) && slices.Equal(now.Aliases, c.learnt.Aliases) {
		return c.amended
	}
	c.planned, c.amended, c.learnt = planned, planned, now
	if len(now.Addresses)+len(now.Aliases) > 0 {
		c.amended = new(*planned)
		c.amended.Rules = slices.Clone(planned.Rules)
		bindAll(c.amended, now.Addresses)
		routeByAliases(c.amended, now.Aliases)
	}
	return c.amended
}

func (c *claims) close() {
	c.madeUp.close()
	_ = errors.Join(c.endpointSockets.follow(nil, nil), c.aliasSockets.follow(nil, nil)) // nothing is opened
}
