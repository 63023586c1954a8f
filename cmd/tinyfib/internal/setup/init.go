package setup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"time"

	"connectrpc.com/connect"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/guest"
	"github.com/tinyfib/tinyfib/topology"
)

const (
	defaultPort = 6670
	segmentName = "underlay"
	// plannerLife is that of the planner's certificate, and of the signer's.
	plannerLife = 730 * 24 * time.Hour
	// plannerGroup is that of the planner's unit.
	plannerGroup = "tinyfib"
)

// Init plans to start a fabric on this host. The address is where the planner is to listen: IP, IP:PORT or empty.
func Init(ctx context.Context, q Request, address string, options *api.PlanOptions) (*Plan, error) {
	p, repeated, err := q.begin()
	if err != nil {
		return nil, err
	}
	r := p.Record
	if repeated && !r.First {
		return nil, errors.New("this host has joined a fabric: run `tinyfib leave` first")
	}
	if !repeated || address != "" {
		at, link, err := chooseAddress(address)
		switch {
		case err != nil:
			return nil, InputError{err}
		case !repeated:
			err = r.describeFirst(q, at, link)
		case at.String() != r.Planners:
			err = otherValue("address")
		}
		if err != nil {
			return nil, err
		}
	}
	if err := p.examine(ctx, repeated); err != nil {
		return nil, err
	}
	p.addRecord()
	p.addCertificates()
	// A planner that was stopped may hold a fabric, so these steps look again when their turn comes.
	p.addStart(ctx, r.planner())
	p.add("", func(ctx context.Context) error {
		return r.planner().await(ctx, func(ctx context.Context) error {
			_, err := localPlanner().Status(ctx, connect.NewRequest(&api.StatusRequest{}))
			return err
		})
	})
	if isDue(agentDir) || isDue(CNIDir) || !r.isMember(ctx) {
		p.add(fmt.Sprintf("create a fabric, unless there is one, with the network %s, and the host %s with %s on the %s switch %s", guest.DefaultNetwork, r.Node, r.Interface, r.Kind, segmentName),
			func(ctx context.Context) error { return r.createFabric(ctx, options) })
		p.add(makeKeys+" and are kept if they are there, and "+certify, r.joinOwnFabric)
	}
	p.addAgent(ctx)
	return p, nil
}

func chooseAddress(text string) (at netip.AddrPort, link netlink.Link, err error) {
	if text == "" {
		link, err = mainInterface()
		if err != nil {
			return at, nil, err
		}
		// The agent's choice passes over addresses that may move to another host.
		ip, err := tunnelAddress(link)
		return netip.AddrPortFrom(ip, defaultPort), link, err
	}
	at, err = netip.ParseAddrPort(text)
	if ip, notBare := netip.ParseAddr(text); notBare == nil {
		at = netip.AddrPortFrom(ip, defaultPort)
	} else if err != nil || at.Port() == 0 {
		return at, nil, fmt.Errorf("--address takes one of this host's, as IP or IP:PORT, and not %q", text)
	}
	link, err = interfaceWith(at.Addr())
	return at, link, err
}

// describeFirst fills in a new record. The link has the planner's address.
func (r *Record) describeFirst(q Request, at netip.AddrPort, link netlink.Link) (err error) {
	r.First, r.Planners, r.Kind, r.Interface = true, at.String(), fabric.VXLAN.String(), link.Attrs().Name
	if q.Interface != "" {
		r.Kind, r.Interface = fabric.Plain.String(), q.Interface
		link, err = findInterface(q.Interface)
		if err == nil {
			err = checkCable(link)
		}
	} else {
		_, err = tunnelAddress(link)
	}
	if err == nil {
		_, _, err = topology.Parse("the first fabric", []byte(r.firstFabric()))
	}
	if err != nil {
		return InputError{err}
	}
	_, socket, _ := rpc.DefaultAddress.Split()
	if conn, err := net.Dial("unix", socket); err == nil {
		return errors.Join(fmt.Errorf("a planner runs here already, at %s: stop it, or go on by hand", socket), conn.Close())
	}
	listener, err := net.Listen("tcp", r.Planners)
	if err != nil {
		return fmt.Errorf("%w: give --address another IP:PORT", err)
	}
	return listener.Close()
}

func (r *Record) firstFabric() string {
	kind := r.Kind
	if at, _ := netip.ParseAddrPort(r.Planners); at.Addr().Is6() && kind == fabric.VXLAN.String() {
		kind += ", ipv6: true" // which every host that reaches the planner has
	}
	return fmt.Sprintf("version: 1\nswitches: [{name: %s, kind: %s}]\nhosts: [%q]\nlinks: [[%q, %[1]s]]\nnetworks: [{name: %[5]s}]\nendpoints: []\n",
		segmentName, kind, r.Node, r.Node+":"+r.Interface, guest.DefaultNetwork)
}

// addCertificates makes what a planner needs. Each folder appears whole or not at all.
func (p *Plan) addCertificates() {
	r := p.Record
	if !exists(authorityDir) && !exists(plannerDir) {
		p.add("create a certificate authority in "+authorityDir, func(context.Context) error { return certs.CreateAuthority(authorityDir) })
	}
	if !exists(plannerDir) {
		p.add("make the planner's certificate in "+plannerDir, func(context.Context) error {
			return issue(plannerDir, certs.Identity{Role: certs.Planner, Name: r.Node}, netip.MustParseAddrPort(r.Planners).Addr().String())
		})
	}
	if !exists(signerDir) {
		p.add("make a key in "+signerDir+", with which the planner can certify only the hosts that join", func(context.Context) error {
			return issue(signerDir, certs.Identity{Role: certs.Signer, Name: r.Node})
		})
	}
	for _, dir := range []string{plannerDir, signerDir} {
		if exists(dir) && isDue(dir) && exists(authorityDir) {
			p.add("renew the certificate in "+dir, func(context.Context) error { return byAuthority(dir) })
		}
	}
	if r.Systemd {
		p.add("", func(context.Context) error {
			return errors.Join(shareWithPlanner(plannerDir), shareWithPlanner(signerDir))
		})
	}
}

func issue(dir string, identity certs.Identity, hosts ...string) error {
	authority, err := certs.OpenAuthority(authorityDir)
	if err != nil {
		return err
	}
	defer authority.Close()
	_, err = authority.Issue(dir, identity, hosts, plannerLife)
	return err
}

// shareWithPlanner lets the planner's unit read a folder, and not write it. Only the key is a secret.
func shareWithPlanner(dir string) error {
	group, err := user.LookupGroup(plannerGroup)
	if err != nil {
		return fmt.Errorf("%w: install the package again", err)
	}
	id, err := strconv.Atoi(group.Gid)
	if err := errors.Join(err, os.Chmod(configDir, 0o755)); err != nil {
		return err
	}
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		mode := fs.FileMode(0o644)
		if entry.IsDir() {
			mode = 0o750
		} else if entry.Name() == certs.KeyFile {
			mode = 0o640
		}
		return errors.Join(os.Chown(path, 0, id), os.Chmod(path, mode))
	})
}

func localPlanner() *rpc.Client {
	client, _ := rpc.DialPlanners(string(rpc.DefaultAddress), "") // the address is well formed
	return client
}

// createFabric leaves a fabric that the planner has.
func (r *Record) createFabric(ctx context.Context, options *api.PlanOptions) error {
	client := localPlanner()
	status, err := call(ctx, client.Status, &api.StatusRequest{})
	if err == nil && len(status.GetNodes()) == 0 {
		_, err = call(ctx, client.Apply, &api.ApplyRequest{Fabric: r.firstFabric(), Options: options})
	}
	return err
}

// isMember is false also if the planner does not answer.
func (r *Record) isMember(ctx context.Context) bool {
	m, err := newMember(r)
	if err == nil {
		_, err = m.ask(ctx, nil)
	}
	return err == nil
}

// joinOwnFabric takes the way of every other host, with a token that no one sees.
func (r *Record) joinOwnFabric(ctx context.Context) error {
	m, err := newMember(r)
	if err != nil {
		return err
	}
	if !r.isMember(ctx) {
		created, err := call(ctx, localPlanner().CreateToken, &api.CreateTokenRequest{Host: r.Node, LifeSeconds: uint32(waitTimeout.Seconds())})
		if err != nil {
			return err
		}
		token, err := certs.ParseToken(created.GetToken())
		if err != nil {
			return err
		}
		if err := m.join(ctx, token.Secret[:]); err != nil {
			return err
		}
	}
	return m.certify(ctx)
}
