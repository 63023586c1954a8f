package planner

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/access"
	"github.com/tinyfib/tinyfib/planner/internal/members"
)

// joinSettings outlast a term.
type joinSettings struct {
	// folder is the planner's, or nil.
	folder    *certs.Folder
	addresses []string
}

// joining implements [api.JoiningHandler] and [api.TokensHandler]. A stranger gets no further than a look-up of its
// token or its key.
type joining struct {
	*server
	joinSettings
}

func (j joining) checkSigner() error {
	err := errors.New("no host can join this planner: start it with --certs, and with --signer and a folder from `tinyfib certs issue signer NAME`")
	if j.folder.HasSigner() {
		err = j.folder.CheckSigner()
	}
	if err != nil {
		return connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return nil
}

// commitMembers stores a change of tokens or keys. The caller holds s.admitting.
func (s *server) commitMembers(change store.Change) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.store.Commit(change); err != nil {
		return notStored(err)
	}
	return s.members.Follow(change)
}

// hasHost reports whether a fabric, which may be nil, has a host.
func (a *applied) hasHost(name string) bool {
	id, known := a.node(name)
	return known && a.Fabric.Nodes[id].Role == fabric.Host
}

// memberRole says which of a joined host's keys this is. The keys of one that an apply has left out count again once
// the host is back, so that a rollback undoes that apply.
func (s *server) memberRole(host string, key []byte) (certs.Role, error) {
	role := s.members.RoleOf(host, key)
	if role == "" || !s.generation().applied.hasHost(host) {
		return "", fmt.Errorf("%.128s is no member of this fabric with this key: if it was removed, run `tinyfib leave` there, and join again", host)
	}
	return role, nil
}

func (s *server) checkMember(who certs.Identity, key []byte) error {
	role, err := s.memberRole(who.Name, key)
	if err == nil && role != who.Role {
		return fmt.Errorf("the certificate of %s is for the key of its %s", who, role)
	}
	return err
}

// Join implements [api.JoiningHandler].
func (j joining) Join(ctx context.Context, request *connect.Request[api.JoinRequest]) (*connect.Response[api.JoinResponse], error) {
	shown, err := access.Applicant(ctx)
	if err != nil {
		return nil, err
	}
	keys := members.Keys{Agent: shown.RawSubjectPublicKeyInfo, CNI: request.Msg.GetCniKey()}
	response, _, err := j.screen(request.Msg, keys)
	if err == nil && !response.GetMember() && !request.Msg.GetDryRun() {
		if err := j.admitting.Acquire(ctx); err != nil {
			return nil, err
		}
		defer j.admitting.Unlock()
		// Another host may have taken the name or the token meanwhile.
		var token members.Token
		response, token, err = j.screen(request.Msg, keys)
		if err == nil && !response.GetMember() {
			err = j.admit(ctx, request.Msg, response, members.Admit(request.Msg.GetHost(), keys, token))
		}
	}
	if err != nil {
		return nil, refusal(ctx, err)
	}
	return connect.NewResponse(response), nil
}

// screen decides on a request, and changes nothing. A member needs no token.
func (j joining) screen(request *api.JoinRequest, keys members.Keys) (response *api.JoinResponse, token members.Token, err error) {
	host := request.GetHost()
	if role, _ := j.memberRole(host, keys.Agent); role == certs.Agent {
		return j.memberStatus(host), token, nil
	}
	token, err = j.members.Find(request.GetSecret())
	if err != nil {
		return nil, token, connect.NewError(connect.CodePermissionDenied, err)
	}
	_, badKey := x509.ParsePKIXPublicKey(keys.CNI)
	switch {
	case !fabric.ValidName(host):
		return nil, token, fmt.Errorf("%.140q cannot be a host's name: give --node up to 128 letters, digits, dots, dashes and underscores", host)
	case badKey != nil || bytes.Equal(keys.Agent, keys.CNI):
		return nil, token, errors.New("the CNI plugin needs a public key of its own")
	case token.Host != "" && token.Host != host:
		return nil, token, connect.NewError(connect.CodePermissionDenied, fmt.Errorf("the token is for the host %s: give --node that name", token.Host))
	}
	if err := j.checkSigner(); err != nil {
		return nil, token, err
	}
	response, err = j.placement(host, token)
	return response, token, err
}

// placement says where a token puts a host, or why its name is not free. The name may be empty.
func (j joining) placement(host string, token members.Token) (*api.JoinResponse, error) {
	a := j.generation().applied
	if a == nil {
		return nil, errNoFabric
	}
	node, taken := a.node(host)
	if taken && token.Host == host && a.hasHost(host) && !j.members.Has(host) {
		return listedPlacement(a.Fabric, node), nil
	}
	if taken || a.endpoint(host) >= 0 {
		return nil, connect.NewError(connect.CodeAlreadyExists,
			fmt.Errorf("the name %s is taken: give --node another, or free it with `tinyfib host remove %[1]s` on the planner's host", host))
	}
	segment, err := findSegment(a.Fabric, token.Switch)
	if err != nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, err)
	}
	response := &api.JoinResponse{Switch: a.name(segment), Kind: a.Fabric.Nodes[segment].Kind.String()}
	for _, link := range a.Fabric.Links {
		if near, far := hostEnd(a.Fabric, link); far.Node == segment && a.Fabric.Nodes[near.Node].Role == fabric.Host {
			response.Interface = near.Interface
			break
		}
	}
	return response, nil
}

// hostEnd puts a link's end on a host first, if it has one.
func hostEnd(f *fabric.Fabric, link fabric.Link) (near, far fabric.End) {
	if f.Nodes[link.B.Node].Role == fabric.Host {
		return link.B, link.A
	}
	return link.A, link.B
}

func listedPlacement(f *fabric.Fabric, host fabric.NodeID) *api.JoinResponse {
	for _, link := range f.Links {
		if near, far := hostEnd(f, link); near.Node == host && !f.Nodes[far.Node].HasAgent() {
			return &api.JoinResponse{Listed: true, Switch: f.Nodes[far.Node].Name, Kind: f.Nodes[far.Node].Kind.String(), Interface: near.Interface}
		}
	}
	return &api.JoinResponse{Listed: true}
}

// findSegment returns the plain or vxlan switch with a name, or else the only one.
func findSegment(f *fabric.Fabric, name string) (fabric.NodeID, error) {
	var found fabric.NodeID
	var names []string
	for id, node := range f.Nodes {
		if !node.HasAgent() && (name == "" || node.Name == name) {
			found, names = fabric.NodeID(id), append(names, node.Name)
		}
	}
	const otherwise = "for a host with other links, add it with `tinyfib host add`, and make a token with --host"
	switch {
	case len(names) > 1:
		return 0, fmt.Errorf("a host could join %s: make a token with --switch", wording.SomeOf(names))
	case len(names) == 0 && name != "":
		return 0, fmt.Errorf("the fabric has no plain or vxlan switch %.140q: %s", name, otherwise)
	case len(names) == 0:
		return 0, errors.New("the fabric has no plain or vxlan switch: " + otherwise)
	}
	return found, nil
}

func (j joining) memberStatus(host string) *api.JoinResponse {
	j.mu.Lock()
	defer j.mu.Unlock()
	response := &api.JoinResponse{}
	if node, known := j.current.applied.node(host); known {
		response = listedPlacement(j.current.applied.Fabric, node)
	}
	report := j.reports[host]
	response.Member, response.Current = true, j.sessions[host] != nil && j.isCurrentLocked(host)
	response.Problems = slices.DeleteFunc([]string{report.GetError(), report.GetWarning()}, func(text string) bool { return text == "" })
	return response
}

// admit stores the host, its keys and the token's use in one change. The caller holds s.admitting.
func (j joining) admit(ctx context.Context, request *api.JoinRequest, place *api.JoinResponse, admission store.Change) (err error) {
	host := request.GetHost()
	if place.GetListed() {
		err = j.commitMembers(admission)
	} else {
		defer j.members.Expect(host, admission)()
		link := &api.HostLink{Interface: request.GetInterface(), Switch: place.GetSwitch()}
		_, err = j.PutHost(ctx, connect.NewRequest(&api.PutHostRequest{Name: host, Links: []*api.HostLink{link}}))
	}
	if err == nil {
		j.log.Info("a host has joined", "node", host, "token", members.Token{Hash: members.Hash(request.GetSecret())}.ID())
	}
	return err
}

// Certify implements [api.JoiningHandler].
func (j joining) Certify(ctx context.Context, request *connect.Request[api.CertifyRequest]) (*connect.Response[api.CertifyResponse], error) {
	shown, err := access.Applicant(ctx)
	if err != nil {
		return nil, err
	}
	role, err := j.memberRole(request.Msg.GetHost(), shown.RawSubjectPublicKeyInfo)
	if err != nil {
		return nil, connect.NewError(connect.CodeNotFound, err)
	}
	cert, signer, err := j.folder.Certify(certs.Identity{Role: role, Name: request.Msg.GetHost()}, shown.PublicKey)
	if err != nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return connect.NewResponse(&api.CertifyResponse{Certificate: cert, Signer: signer}), nil
}

// Leave implements [api.JoiningHandler].
func (j joining) Leave(ctx context.Context, request *connect.Request[api.LeaveRequest]) (*connect.Response[api.LeaveResponse], error) {
	shown, err := access.Applicant(ctx)
	if err != nil {
		return nil, err
	}
	host := request.Msg.GetHost()
	isBound := func() bool { return j.members.RoleOf(host, shown.RawSubjectPublicKeyInfo) == certs.Agent }
	notBound := connect.NewError(connect.CodeNotFound, fmt.Errorf("no host %.140q has joined with this key", host))
	if !isBound() {
		return nil, notBound
	}
	if err := j.admitting.Acquire(ctx); err != nil {
		return nil, err
	}
	defer j.admitting.Unlock()
	if !isBound() {
		return nil, notBound
	}
	_, err = j.deleteHost(ctx, &api.DeletePartRequest{Name: host, Force: request.Msg.GetForce(), DryRun: request.Msg.GetDryRun()})
	if err != nil {
		return nil, err
	}
	return connect.NewResponse(&api.LeaveResponse{}), nil
}
