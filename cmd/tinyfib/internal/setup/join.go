package setup

import (
	"context"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/certs"
)

// Join plans to add this host to the fabric that a token is for. It asks the planner, and does not use the token up.
func Join(ctx context.Context, q Request, token certs.Token) (*Plan, error) {
	p, repeated, err := q.begin()
	if err != nil {
		return nil, err
	}
	r := p.Record
	switch {
	case r.First:
		return nil, errors.New("this is the first host of a fabric, where `tinyfib init` has run: run `tinyfib join` on another, or `tinyfib leave` here first")
	case repeated && certs.Pin(r.Pin) != token.Pin:
		return nil, errors.New("this host has joined another fabric: run `tinyfib leave` first")
	}
	r.Planners, r.Pin = token.Planners, token.Pin[:]
	if err := p.examine(ctx, repeated); err != nil {
		return nil, err
	}
	m, err := newMember(r)
	if err != nil {
		return nil, InputError{err}
	}
	place, err := m.ask(ctx, token.Secret[:])
	if err != nil {
		return nil, plainly(err)
	}
	if !repeated {
		r.Kind = place.GetKind()
		r.Interface, err = q.chooseInterface(ctx, place, r.Planners)
		if err != nil {
			return nil, InputError{err}
		}
	}
	p.addRecord()
	if !place.GetMember() {
		change := fmt.Sprintf("%s, and add the host %s to the fabric at %s", makeKeys, r.Node, r.Planners)
		if !place.GetListed() {
			change += fmt.Sprintf(", with %s on the %s switch %s", r.Interface, place.GetKind(), place.GetSwitch())
		}
		p.add(change, func(ctx context.Context) error { return m.join(ctx, token.Secret[:]) })
	}
	if !place.GetMember() || isDue(agentDir) || isDue(CNIDir) {
		p.add(certify, m.certify)
	}
	p.addAgent(ctx)
	return p, nil
}

// chooseInterface returns the host's end of its link, or "" if the fabric lists it with links of another kind.
func (q Request) chooseInterface(ctx context.Context, place *api.JoinResponse, planners string) (string, error) {
	if place.GetListed() && q.Interface != "" && q.Interface != place.GetInterface() {
		return "", fmt.Errorf("the fabric already has the links of %s: leave --interface out", q.Node)
	}
	tunnels := place.GetKind() == fabric.VXLAN.String()
	var link netlink.Link
	var err error
	switch {
	case place.GetKind() == "":
		return "", nil
	case q.Interface != "":
		link, err = findInterface(q.Interface)
	case tunnels && !place.GetListed():
		link, err = interfaceTowards(ctx, planners)
	case place.GetInterface() == "":
		err = fmt.Errorf("give --interface the one that is cabled to %s", place.GetSwitch())
	default:
		link, err = findInterface(place.GetInterface())
	}
	switch {
	case err != nil:
		return "", err
	case !tunnels:
		return link.Attrs().Name, checkCable(link)
	}
	_, err = tunnelAddress(link)
	return link.Attrs().Name, err
}
