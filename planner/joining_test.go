package planner

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const oneHost = "{version: 1, switches: [{name: tor, kind: plain}], hosts: [h1], links: [[h1:eth1, tor]]}"

// joinable is planners that have a signer, and an admin's client of them.
type joinable struct {
	*rpc.Client
	t         *testing.T
	authority *certs.Authority
	config    Config
	addresses []string
}

func newJoinable(t *testing.T, planners int) *joinable {
	t.Parallel()
	dir := t.TempDir()
	testenv.Check(t, certs.CreateAuthority(dir))
	authority, err := certs.OpenAuthority(dir)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, authority.Close()) })
	j := &joinable{t: t, authority: authority}
	j.config = Config{State: filepath.Join(t.TempDir(), "db"), Certs: j.issue(certs.Planner), Signer: j.issue(certs.Signer), Log: slog.New(slog.DiscardHandler)}
	for range planners {
		j.addresses = append(j.addresses, testenv.FreeAddress(t))
	}
	j.Client, err = rpc.DialPlanners(strings.Join(j.addresses, ","), j.issue(certs.Admin))
	testenv.Check(t, err)
	return j
}

func (j *joinable) issue(role certs.Role) string {
	dir := j.t.TempDir()
	_, err := j.authority.Issue(dir, certs.Identity{Role: role, Name: "n"}, nil, time.Hour)
	testenv.Check(j.t, err)
	return dir
}

// run starts a planner, and returns once one leads and has a fabric.
func (j *joinable) run(planner int) (stop func()) {
	config, ended := j.config, make(chan error)
	config.Listen = j.addresses[planner : planner+1]
	ctx, cancel := context.WithCancel(context.Background())
	go func() { ended <- Run(ctx, config) }()
	stop = sync.OnceFunc(func() {
		cancel()
		testenv.Check(j.t, <-ended)
	})
	j.t.Cleanup(stop)
	testenv.Eventually(j.t, func() error {
		status, err := j.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		if err == nil && len(status.Msg.GetNodes()) == 0 {
			_, err = j.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: oneHost}))
		}
		return err
	})
	return stop
}

func (j *joinable) token(request *api.CreateTokenRequest) (token certs.Token, id string) {
	j.t.Helper()
	request.Planners = j.addresses
	response, err := j.CreateToken(j.t.Context(), connect.NewRequest(request))
	testenv.Check(j.t, err)
	token, err = certs.ParseToken(response.Msg.GetToken())
	testenv.Check(j.t, err)
	return token, response.Msg.GetStatus().GetId()
}

func (j *joinable) hosts() (names []string) {
	status, err := j.Status(j.t.Context(), connect.NewRequest(&api.StatusRequest{}))
	testenv.Check(j.t, err)
	for _, node := range status.Msg.GetNodes() {
		if node.GetRole() == "host" {
			names = append(names, node.GetName())
		}
	}
	return names
}

// newcomer is a host with new keys.
type newcomer struct {
	*certs.Applicant
	api.JoiningClient
	t         *testing.T
	name, dir string
	request   *api.JoinRequest
}

func (j *joinable) newcomer(name string, token certs.Token) newcomer {
	dir := j.t.TempDir()
	key, err1 := certs.NewApplicant(dir, token.Pin)
	cni, err2 := certs.NewApplicant(j.t.TempDir(), token.Pin)
	cniKey, err3 := cni.PublicKey()
	client, err4 := rpc.DialToJoin(token.Planners, key)
	testenv.Check(j.t, errors.Join(err1, err2, err3, err4, key.SaveKey()))
	return newcomer{key, client, j.t, name, dir, &api.JoinRequest{Secret: token.Secret[:], Host: name, Interface: "eth1", CniKey: cniKey}}
}

func (n newcomer) join() error {
	_, err := n.Join(n.t.Context(), connect.NewRequest(n.request))
	if err != nil {
		return err
	}
	return n.renew()
}

func (n newcomer) renew() error {
	response, err := n.Certify(n.t.Context(), connect.NewRequest(&api.CertifyRequest{Host: n.name}))
	if err != nil {
		return err
	}
	return n.Install(response.Msg.GetCertificate(), response.Msg.GetSigner())
}

func (j *joinable) dial(folder string) *rpc.Client {
	client, err := rpc.DialPlanners(strings.Join(j.addresses, ","), folder)
	testenv.Check(j.t, err)
	return client
}

// connects makes a call that every role may make.
func (j *joinable) connects(folder string) error {
	_, err := j.dial(folder).ListEndpoints(j.t.Context(), connect.NewRequest(&api.ListEndpointsRequest{}))
	return err
}

// stream opens an agent's, and returns how it ends.
func (j *joinable) stream(n newcomer) chan error {
	stream, ended := j.dial(n.dir).Sync(j.t.Context()), make(chan error, 1)
	testenv.Check(j.t, stream.Send(new(rpc.Reporter).Hello(n.name)))
	_, err := stream.Receive()
	testenv.Check(j.t, err)
	go func() {
		for err == nil {
			_, err = stream.Receive()
		}
		ended <- err
	}()
	return ended
}

func expectRefusal(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestATokenAdmitsOnlyAsManyAsItSays(t *testing.T) {
	j := newJoinable(t, 1)
	j.run(0)
	token, _ := j.token(&api.CreateTokenRequest{Uses: 2})
	var joins sync.WaitGroup
	var admitted atomic.Int32
	for i := range 6 {
		n := j.newcomer(fmt.Sprint("n", i), token)
		joins.Go(func() {
			if err := n.join(); err != nil {
				expectRefusal(t, err, "used up")
			} else {
				admitted.Add(1)
			}
		})
	}
	joins.Wait()
	if hosts := j.hosts(); admitted.Load() != 2 || len(hosts) != 3 {
		t.Errorf("%d are admitted, and the fabric has %v", admitted.Load(), hosts)
	}
}

func TestRefusedJoinsChangeNothing(t *testing.T) {
	j := newJoinable(t, 1)
	j.run(0)
	token, _ := j.token(&api.CreateTokenRequest{})
	brief, _ := j.token(&api.CreateTokenRequest{LifeSeconds: 1})
	named, _ := j.token(&api.CreateTokenRequest{Host: "h9"})
	revoked, id := j.token(&api.CreateTokenRequest{})
	_, err := j.RevokeToken(t.Context(), connect.NewRequest(&api.RevokeTokenRequest{Id: id}))
	testenv.Check(t, err)
	testenv.Eventually(t, func() error {
		list, err := j.ListTokens(t.Context(), connect.NewRequest(&api.ListTokensRequest{}))
		if err == nil && len(list.Msg.GetTokens()) != 2 {
			err = fmt.Errorf("the tokens are %v", list.Msg)
		}
		return err
	})
	foreign := token
	foreign.Pin[0]++
	badInterface, noKey, long := j.newcomer("h2", token), j.newcomer("h2", token), j.newcomer(strings.Repeat("h", 3000), token)
	badInterface.request.Interface, noKey.request.CniKey = "a b", nil
	for _, c := range []struct {
		n    newcomer
		want string
	}{
		{j.newcomer("h1", token), "is taken"}, {j.newcomer("tor", token), "is taken"}, {j.newcomer("a b", token), "cannot be a host's name"},
		{j.newcomer("h2", brief), "expired"}, {j.newcomer("h2", revoked), "revoked"}, {j.newcomer("h2", named), "for the host h9"},
		{j.newcomer("h2", foreign), "not the one that the token names"}, {badInterface, "a b"}, {noKey, "key of its own"}, {long, "larger than"},
	} {
		expectRefusal(t, c.n.join(), c.want)
	}
	dry := j.newcomer("h2", token)
	dry.request.DryRun = true
	expectRefusal(t, dry.join(), "no member")
	if hosts := j.hosts(); len(hosts) != 1 {
		t.Errorf("the fabric has %v", hosts)
	}
	testenv.Check(t, j.newcomer("h2", token).join())
}

func TestATokenForAListedHostWorksOnce(t *testing.T) {
	j := newJoinable(t, 1)
	j.run(0)
	token, _ := j.token(&api.CreateTokenRequest{Host: "h1", Uses: 2})
	testenv.Check(t, j.newcomer("h1", token).join())
	expectRefusal(t, j.newcomer("h1", token).join(), "is taken")
}

func TestTokensAndMembersOutlastTheirPlanner(t *testing.T) {
	for _, planners := range []int{1, 2} {
		t.Run(fmt.Sprint(planners, " planners"), func(t *testing.T) {
			j := newJoinable(t, planners)
			if planners > 1 {
				j.config.Etcd.Endpoints = []string{testenv.StartEtcd(t, "http").URL}
			}
			stop := j.run(0)
			_, err := j.CreateToken(t.Context(), connect.NewRequest(&api.CreateTokenRequest{}))
			expectRefusal(t, err, "give --address")
			used, _ := j.token(&api.CreateTokenRequest{})
			fresh, _ := j.token(&api.CreateTokenRequest{})
			h2 := j.newcomer("h2", used)
			testenv.Check(t, h2.join())
			stop()

			backup, err := Backup(t.Context(), j.config)
			testenv.Check(t, err)
			for _, form := range []string{string(fresh.Secret[:]), hex.EncodeToString(fresh.Secret[:]), base64.RawStdEncoding.EncodeToString(fresh.Secret[:])} {
				if bytes.Contains(backup, []byte(form)) {
					t.Error("the state has a token's secret")
				}
			}
			state, err := store.DecodeBackup(backup)
			testenv.Check(t, err)
			state[store.Members]["h2"] = []byte(`{"version": 2}`)
			expectRefusal(t, rehearse(t.Context(), store.EncodeBackup(state)), "has version 2")

			j.run(planners - 1)
			if planners > 1 {
				j.run(0) // which stands by
			}
			// A host whose reply was lost asks again.
			testenv.Eventually(t, h2.join)
			testenv.Check(t, errors.Join(j.connects(h2.dir), j.newcomer("h3", fresh).join()))
			expectRefusal(t, j.newcomer("h4", used).join(), "used up")
		})
	}
}

func TestARemovedHostNeitherConnectsNorRenews(t *testing.T) {
	j := newJoinable(t, 1)
	j.run(0)
	token, _ := j.token(&api.CreateTokenRequest{Uses: 2})
	h2 := j.newcomer("h2", token)
	testenv.Check(t, h2.join())
	isOut := func() {
		t.Helper()
		expectRefusal(t, j.connects(h2.dir), "no member")
		expectRefusal(t, h2.renew(), "no member")
	}
	rollBack := func() {
		_, err := j.Rollback(t.Context(), connect.NewRequest(&api.RollbackRequest{}))
		testenv.Check(t, err)
	}
	remove := func() {
		_, err := j.DeleteHost(t.Context(), connect.NewRequest(&api.DeletePartRequest{Name: "h2"}))
		testenv.Check(t, err)
	}

	_, err := j.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: oneHost}))
	testenv.Check(t, err)
	isOut()
	rollBack()
	ended := j.stream(h2)

	remove()
	expectRefusal(t, <-ended, "no member")
	isOut()
	rollBack()
	isOut()

	remove()
	successor := j.newcomer("h2", token)
	testenv.Check(t, successor.join())
	isOut()
	leave := connect.NewRequest(&api.LeaveRequest{Host: "h2"})
	_, err = h2.Leave(t.Context(), leave)
	expectRefusal(t, err, "not_found")
	_, err = successor.Leave(t.Context(), leave)
	if hosts := j.hosts(); err != nil || len(hosts) != 1 {
		t.Error(hosts, err)
	}
}

// The signer's certificate bounds a host's, so a brief one shows in seconds what happens to both after years.
func TestCertificatesAreRenewedUnderARunningStream(t *testing.T) {
	j := newJoinable(t, 1)
	j.run(0)
	token, _ := j.token(&api.CreateTokenRequest{Uses: 2})
	h2, away := j.newcomer("h2", token), j.newcomer("away", token)
	testenv.Check(t, errors.Join(h2.join(), away.join()))
	renewSigner := func(life time.Duration) {
		record, err := j.authority.Renew(j.config.Signer, life)
		testenv.Check(t, err)
		testenv.Eventually(t, func() error {
			time.Sleep(200 * time.Millisecond) // to stay within an applicant's allowance
			err := h2.renew()
			if life, halfway, _ := certs.Life(h2.dir); err == nil && !halfway.Add(life/2).Equal(record.Expires) {
				err = errors.New("the planner has not taken up the signer's certificate")
			}
			return err
		})
	}
	renewSigner(12 * time.Second)
	testenv.Check(t, away.renew())
	ended := j.stream(h2)
	_, err := j.authority.Renew(j.config.Certs, 2*time.Hour)
	testenv.Check(t, err)
	renewSigner(time.Hour)
	testenv.Eventually(t, func() error {
		if err := j.connects(away.dir); err == nil || !strings.Contains(err.Error(), "expired") {
			return fmt.Errorf("the first certificates have not expired: %w", err)
		}
		return nil
	})
	select {
	case err := <-ended:
		t.Errorf("the stream has ended: %v", err)
	case <-time.After(1500 * time.Millisecond): // longer than between two checks of its caller
	}
	testenv.Check(t, errors.Join(away.renew(), j.connects(away.dir)))

	_, err = j.authority.Revoke(certs.Identity{Role: certs.Signer, Name: "n"})
	testenv.Check(t, err)
	list, err := os.ReadFile(filepath.Join(j.issue(certs.Viewer), certs.RevokedFile))
	testenv.Check(t, errors.Join(err, os.WriteFile(filepath.Join(j.config.Certs, certs.RevokedFile), list, 0o644)))
	expectRefusal(t, <-ended, "signer n is revoked")
	expectRefusal(t, h2.renew(), "signer n is revoked")
}

// signedBySigner returns a folder with a certificate that the planner would never make. It has the whole chain.
func (j *joinable) signedBySigner(identity certs.Identity) string {
	dir := j.issue(certs.Viewer)
	key, err1 := certs.NewApplicant(dir, certs.Pin{})
	der, err2 := key.PublicKey()
	public, err3 := x509.ParsePKIXPublicKey(der)
	folder, err4 := j.openCerts()
	testenv.Check(j.t, errors.Join(err1, err2, err3, err4))
	cert, signer, err := folder.Certify(identity, public)
	testenv.Check(j.t, err)
	authority, err := os.ReadFile(filepath.Join(dir, "ca.pem"))
	asPEM := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}) }
	testenv.Check(j.t, errors.Join(err, os.WriteFile(filepath.Join(dir, "ca.pem"), slices.Concat(authority, asPEM(signer)), 0o644),
		os.WriteFile(filepath.Join(dir, certs.CertFile), slices.Concat(asPEM(cert), asPEM(signer), authority), 0o644)))
	return dir
}

func (j *joinable) openCerts() (*certs.Folder, error) {
	config := j.config
	config.Listen = j.addresses
	return config.openCerts()
}

func TestTheSignersKeyAloneOpensNothing(t *testing.T) {
	j := newJoinable(t, 1)
	stop := j.run(0)
	token, _ := j.token(&api.CreateTokenRequest{})
	h2 := j.newcomer("h2", token)
	testenv.Check(t, h2.join())
	admin := j.signedBySigner(certs.Identity{Role: certs.Admin, Name: "a"})
	expectRefusal(t, j.connects(admin), "may certify only nodes")
	for _, node := range []string{"h1", "h2", "free"} {
		expectRefusal(t, j.connects(j.signedBySigner(certs.Identity{Role: certs.Agent, Name: node})), "no member")
	}

	folder, err := certs.Open(j.signedBySigner(certs.Identity{Role: certs.Planner, Name: "p"}))
	testenv.Check(t, err)
	mock := httptest.NewUnstartedServer(http.NotFoundHandler())
	mock.TLS, mock.Config.ErrorLog = folder.ServerConfig(), slog.NewLogLogger(slog.DiscardHandler, 0)
	mock.StartTLS()
	defer mock.Close()
	mockAddress := mock.Listener.Addr().String()
	client, err := rpc.DialPlanners(mockAddress, h2.dir)
	testenv.Check(t, err)
	_, err = client.ListEndpoints(t.Context(), connect.NewRequest(&api.ListEndpointsRequest{}))
	expectRefusal(t, err, "cannot trust the planner")
	token.Planners = mockAddress
	expectRefusal(t, j.newcomer("h3", token).join(), "cannot trust the planner")

	testenv.Slow(t)
	for _, release := range testenv.Releases(t) {
		program := release.Program(t)
		list := func(address, folder string) error {
			out, err := exec.CommandContext(t.Context(), program, "endpoint", "list", "--planner", address, "--certs", folder).CombinedOutput()
			if err != nil {
				return fmt.Errorf("%w: %s", err, out)
			}
			return nil
		}
		testenv.Check(t, list(j.addresses[0], h2.dir))
		expectRefusal(t, list(mockAddress, h2.dir), "incompatible key usage")

		// The released planner opens a state that has tokens and members, if it knows the fabric's switches.
		j.token(&api.CreateTokenRequest{Host: "h1"})
		_, err = j.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: "{version: 1, switches: [s], hosts: [h1, h2], links: [[h1, s], [h2, s]]}"}))
		testenv.Check(t, err)
		stop()
		earlier := exec.Command(program, "planner", "--state", j.config.State, "--certs", j.config.Certs, "--listen", j.addresses[0])
		testenv.Check(t, earlier.Start())
		stopEarlier := sync.OnceFunc(func() { _, _ = earlier.Process.Kill(), earlier.Wait() })
		t.Cleanup(stopEarlier)
		viewer := j.issue(certs.Viewer)
		testenv.Eventually(t, func() error { return j.connects(viewer) })
		if j.connects(admin) == nil {
			t.Errorf("the planner of %s takes an admin from the signer", release)
		}
		stopEarlier()
		stop = j.run(0)
	}
}
