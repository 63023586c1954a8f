package planner

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/planner/internal/access"
	"github.com/tinyfib/tinyfib/planner/internal/members"
)

const (
	defaultTokenLife = 24 * time.Hour
	longestTokenLife = 366 * 24 * time.Hour
)

// joinAddresses returns the addresses that a token names unless it is given others. There are none on etcd, as a host
// must also know the planners that stand by.
func (c Config) joinAddresses() (addresses []string) {
	for at, kind := range c.listeners() {
		if kind == access.MutualTLS && !isWildcard(at) && !c.onEtcd() {
			addresses = append(addresses, string(at))
		}
	}
	return addresses
}

func isWildcard(at rpc.Address) bool {
	numeric, _ := netip.ParseAddrPort(string(at)) // a name is none
	return numeric.Addr().IsUnspecified() || strings.HasPrefix(string(at), ":")
}

// CreateToken implements [api.TokensHandler].
func (j joining) CreateToken(ctx context.Context, request *connect.Request[api.CreateTokenRequest]) (*connect.Response[api.CreateTokenResponse], error) {
	if err := j.checkSigner(); err != nil {
		return nil, err
	}
	planners, err := j.tokenAddresses(request.Msg.GetPlanners())
	if err != nil {
		return nil, refusal(ctx, err)
	}
	token := certs.Token{Pin: j.folder.Pin(), Planners: planners}
	_, _ = rand.Read(token.Secret[:]) // it never fails
	life := cmp.Or(time.Duration(request.Msg.GetLifeSeconds())*time.Second, defaultTokenLife)
	kept := members.Token{
		Hash: members.Hash(token.Secret[:]), Expires: time.Now().Add(life),
		Uses: max(1, request.Msg.GetUses()), Host: request.Msg.GetHost(), Switch: request.Msg.GetSwitch(),
	}
	switch {
	case life > longestTokenLife:
		return nil, refusal(ctx, errors.New("a token may last up to 366 days"))
	case kept.Host != "" && !fabric.ValidName(kept.Host):
		return nil, refusal(ctx, fmt.Errorf("%.140q cannot be a host's name", kept.Host))
	}
	if err := j.admitting.Acquire(ctx); err != nil {
		return nil, err
	}
	defer j.admitting.Unlock()
	if _, err := j.placement(kept.Host, kept); err != nil {
		return nil, refusal(ctx, err)
	}
	change, err := j.members.Add(kept)
	if err != nil {
		return nil, connect.NewError(connect.CodeResourceExhausted, err)
	}
	if err := j.commitMembers(change); err != nil {
		return nil, err
	}
	j.log.Info("new token", "id", kept.ID(), "uses", kept.Uses, "expires", kept.Expires)
	return connect.NewResponse(&api.CreateTokenResponse{Token: token.Text(), Status: tokenStatus(kept)}), nil
}

func (j joining) tokenAddresses(given []string) (string, error) {
	if len(given) == 0 {
		given = j.addresses
	}
	if len(given) == 0 {
		return "", errors.New("this planner cannot tell where hosts reach it and any that stand by: give --address the HOST:PORT of each")
	}
	for _, at := range given {
		network, _, _ := rpc.Address(at).Split()
		if network != "tcp" || isWildcard(rpc.Address(at)) || !rpc.IsWord(at) {
			return "", fmt.Errorf("a host cannot join at %.140q: give --address a HOST:PORT", at)
		}
	}
	return strings.Join(given, ","), nil
}

func tokenStatus(token members.Token) *api.TokenStatus {
	return &api.TokenStatus{Id: token.ID(), Expires: token.Expires.Unix(), UsesLeft: token.Uses, Host: token.Host, Switch: token.Switch}
}

// ListTokens implements [api.TokensHandler].
func (j joining) ListTokens(context.Context, *connect.Request[api.ListTokensRequest]) (*connect.Response[api.ListTokensResponse], error) {
	response := &api.ListTokensResponse{}
	for _, token := range j.members.Tokens() {
		response.Tokens = append(response.Tokens, tokenStatus(token))
	}
	return connect.NewResponse(response), nil
}

// RevokeToken implements [api.TokensHandler].
func (j joining) RevokeToken(ctx context.Context, request *connect.Request[api.RevokeTokenRequest]) (*connect.Response[api.RevokeTokenResponse], error) {
	if err := j.admitting.Acquire(ctx); err != nil {
		return nil, err
	}
	defer j.admitting.Unlock()
	change, err := j.members.Revoke(request.Msg.GetId())
	if err != nil {
		return nil, connect.NewError(connect.CodeNotFound, err)
	}
	if err := j.commitMembers(change); err != nil {
		return nil, err
	}
	return connect.NewResponse(&api.RevokeTokenResponse{}), nil
}
