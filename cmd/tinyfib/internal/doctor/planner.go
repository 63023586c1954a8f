package doctor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

const plannerTimeout = 15 * time.Second

func (e *exam) certificate() {
	const check = "certificate"
	want := certs.Identity{Role: certs.Agent, Name: e.Node.Node}
	issue := portbind.Run("tinyfib certs issue", want.String()) + " where the authority is, and copy the folder here"
	switch folder, err := certs.Open(e.Certs); {
	case err != nil:
		e.add(check, Mend, err.Error(), issue)
	case folder.Identity() != want:
		e.add(check, Mend, fmt.Sprintf("%s is for %s, not for %s", e.Certs, folder.Identity(), want), "correct --node, or "+issue)
	default:
		renew := portbind.Run("tinyfib certs renew") + " where the authority is, and check this machine's clock"
		if _, err := folder.ClientConfig(); err != nil {
			e.add(check, Mend, err.Error(), renew)
		} else if warning := folder.Warning(); warning != "" {
			e.add(check, Warn, warning, renew)
		} else {
			e.ok(check, fmt.Sprintf("%s is valid for %s", e.Certs, want))
		}
	}
}

// planner makes a call that an agent may make, and that does not displace the one that is running.
func (e *exam) planner(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, plannerTimeout)
	defer cancel()
	client, err := rpc.DialPlanners(e.Planner, e.Certs)
	if err == nil {
		defer client.Disconnect()
		_, err = client.ListEndpoints(ctx, connect.NewRequest(&api.ListEndpointsRequest{Node: e.Node.Node}))
	}
	remote, called := errors.AsType[*connect.Error](err)
	switch code := connect.CodeOf(err); {
	case err == nil:
		e.ok("planner", e.Planner+" answers")
	case !called:
		e.add("planner", Mend, "cannot try it: "+err.Error(), "correct --planner and --certs")
	case code == connect.CodeUnavailable || code == connect.CodeDeadlineExceeded:
		e.add("planner", Mend, fmt.Sprintf("cannot reach %s: %s", e.Planner, remote.Message()), "start the planner with --listen on that address, and open the way to it")
	case code == connect.CodeUnauthenticated || code == connect.CodePermissionDenied && e.Certs != "":
		e.add("planner", Mend, remote.Message(), "give --certs this node's folder, from the same authority as the planner's")
	default: // such as a port that serves nothing but agents' streams
		e.add("planner", Warn, fmt.Sprintf("%s answers, but says: %s", e.Planner, remote.Message()), "start the agent, and read `tinyfib status`")
	}
}
