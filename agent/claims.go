package agent

import (
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// Each claim may cost the planner a generation. A takeover repeats its announcement a few times, for each address.
const claimsPerSecond, claimBurst = 20, 200

// claimant is an endpoint that has virtual addresses.
type claimant struct {
	endpoint string
	port     fabric.Port
	// via is the index of the interface behind [flow.AgentPort].
	via int
}

// claims hears the endpoints announce their virtual addresses. Each has a socket of its own, so none can drown another.
type claims struct {
	// tell must not block.
	tell    func(endpoint string, addr netip.Addr)
	sockets map[claimant]*os.File
}

func (c *claims) update(pipeline *flow.Pipeline, devices map[fabric.Port]device) (err error) {
	claiming, sockets := map[fabric.Port]bool{}, map[claimant]*os.File{}
	for _, endpoint := range pipeline.Endpoints {
		claiming[endpoint.Port] = len(endpoint.Virtual) > 0
	}
	for _, port := range pipeline.Ports {
		if !claiming[port.Number] {
			continue
		}
		who := claimant{endpoint: port.Endpoint, port: port.Number, via: devices[flow.AgentPort].Index}
		if socket := c.sockets[who]; socket != nil {
			sockets[who] = socket
			delete(c.sockets, who)
		} else if socket, failure := c.listen(who); failure == nil {
			sockets[who] = socket
		} else {
			err = errors.Join(err, fmt.Errorf("listen for the virtual addresses of %s: %w", who.endpoint, failure))
		}
	}
	c.close()
	c.sockets = sockets
	return err
}

func (c *claims) listen(who claimant) (*os.File, error) {
	socket, err := openHeld(flow.ClaimSource(who.port))
	if err != nil {
		return nil, err
	}
	limiter := rate.NewLimiter(claimsPerSecond, claimBurst)
	go readHeld(socket, func(frame []byte) {
		if addr := frames.Announced(frame); addr.IsValid() && limiter.Allow() {
			c.tell(who.endpoint, addr)
		}
	})
	return socket, nil
}

func (c *claims) close() {
	for _, socket := range c.sockets {
		_ = socket.Close() // only ends its reader
	}
}
