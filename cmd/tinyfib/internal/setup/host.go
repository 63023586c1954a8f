package setup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/doctor"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// Request is what `tinyfib init` and `tinyfib join` have in common.
type Request struct {
	AgentOptions
	Interface string
	// Given reports whether the operator has set a flag. The others keep the values of an earlier run.
	Given func(flag string) bool
}

func (q Request) validate() error {
	config := q.config()
	config.Planner = string(rpc.DefaultAddress)
	if !fabric.ValidName(q.Node) {
		return fmt.Errorf("%q cannot be a host's name: give --node up to 128 letters, digits, dots, dashes and underscores", q.Node)
	}
	for _, dir := range []string{q.PinDir, q.OVSRunDir} {
		if dir != "" && (!filepath.IsAbs(dir) || !rpc.IsWord(dir)) {
			return fmt.Errorf("%q cannot be given to a daemon: use an absolute path of letters, digits, dots, dashes and underscores", dir)
		}
	}
	switch {
	case q.PinDir == "":
		return errors.New("--pin-dir needs a folder")
	case q.Given("interface") && !fabric.ValidInterface(q.Interface):
		return fmt.Errorf("%q cannot be an interface's name", q.Interface)
	}
	return config.Validate()
}

// begin returns a plan with the record of an earlier run, or else with a new one.
func (q Request) begin() (p *Plan, repeated bool, err error) {
	if err := q.validate(); err != nil {
		return nil, false, InputError{err}
	}
	r, err := ReadRecord()
	switch {
	case err != nil:
		return nil, false, err
	case r == nil:
		r = &Record{Version: recordVersion, AgentOptions: q.AgentOptions, Systemd: systemdRuns() && hasUnits()}
		return &Plan{Record: r}, false, checkUnused(r)
	case r.Left:
		return nil, false, errors.New("this host has left its fabric, and is not cleaned up yet: run `tinyfib leave` again")
	}
	for flag, same := range map[string]bool{
		"node": q.Node == r.Node, "datapath": q.Datapath == r.Datapath, "bridge": q.Bridge == r.Bridge, "ovs-rundir": q.OVSRunDir == r.OVSRunDir,
		"ovs-userspace": q.Userspace == r.Userspace, "pin-dir": q.PinDir == r.PinDir, "interface": q.Interface == r.Interface,
	} {
		if q.Given(flag) && !same {
			return nil, false, otherValue(flag)
		}
	}
	return &Plan{Record: r}, true, nil
}

func otherValue(flag string) error {
	return fmt.Errorf("this host was set up with another --%s, as %s shows: leave the flag out, or run `tinyfib leave` first", flag, recordFile)
}

// checkUnused refuses a machine that was set up by hand, whose files `tinyfib leave` would delete.
func checkUnused(r *Record) error {
	for _, path := range []string{authorityDir, plannerDir, signerDir, agentDir, CNIDir, plannerState, agentStateDir + "/agent-" + r.Bridge + ".lock"} {
		if exists(path) {
			return fmt.Errorf("%s is there, so this machine was set up by hand: go on by hand, or stop its daemons, run `tinyfib agent cleanup` and move that away", path)
		}
	}
	return nil
}

// examine refuses a machine whose Open vSwitch cannot work. Without the fast path, a host still forwards.
func (p *Plan) examine(ctx context.Context, repeated bool) error {
	r := p.Record
	if !repeated && !r.Userspace && doctor.LacksKernelDatapath() {
		r.Userspace = true
		p.Warnings = append(p.Warnings, "this kernel has no module openvswitch, so the bridge uses the userspace datapath, which is slower for what the fast path leaves to it")
	}
	for _, finding := range doctor.Examine(ctx, doctor.Node{Config: r.config()}) {
		text := finding.Detail + ": " + finding.Remedy
		switch {
		case finding.State == doctor.Mend && finding.Check != "kernel" && finding.Check != "bpffs":
			return errors.New(text)
		case finding.State != doctor.OK:
			p.Warnings = append(p.Warnings, text)
		}
	}
	if !r.Systemd {
		why := "systemd does not run here"
		if systemdRuns() {
			why = "the package tinyfib is not installed"
		}
		p.Warnings = append(p.Warnings, why+", so the daemons run in the background as root, and nothing restarts them: after a crash or a reboot, run this command again")
	}
	return nil
}

// addRecord comes before every other change.
func (p *Plan) addRecord() {
	r := p.Record
	link, err := netlink.LinkByName(r.Interface)
	raise := err == nil && isDown(link) && r.Kind == fabric.Plain.String()
	if !exists(recordFile) {
		r.WasDown = raise
	}
	if !holds(recordFile, r.text()) {
		p.add("write this host's settings to "+recordFile, func(context.Context) error { return r.write() })
	}
	if raise {
		p.add("bring "+r.Interface+" up, until the next reboot", func(context.Context) error { return netlink.LinkSetUp(link) })
	}
}

// member is a host's keys, and its ways to the planner.
type member struct {
	*Record
	agentKey, cniKey holder
}

// holder is one key, and a client that shows it.
type holder struct {
	*certs.Applicant
	api.JoiningClient
}

// newMember writes nothing.
func newMember(r *Record) (m *member, err error) {
	m = &member{Record: r}
	m.agentKey, err = newHolder(r, agentDir)
	if err == nil {
		m.cniKey, err = newHolder(r, CNIDir)
	}
	return m, err
}

func newHolder(r *Record, dir string) (h holder, err error) {
	pin, err := r.pin()
	if err == nil {
		h.Applicant, err = certs.NewApplicant(dir, pin)
	}
	if err == nil {
		h.JoiningClient, err = rpc.DialToJoin(r.Planners, h.Applicant)
	}
	return h, err
}

func (h holder) certify(ctx context.Context, host string) error {
	response, err := call(ctx, h.Certify, &api.CertifyRequest{Host: host})
	if err != nil {
		return err
	}
	return h.Install(response.GetCertificate(), response.GetSigner())
}

// ask changes nothing. A member needs no secret.
func (m *member) ask(ctx context.Context, secret []byte) (*api.JoinResponse, error) {
	return m.request(ctx, &api.JoinRequest{Secret: secret, DryRun: true})
}

func (m *member) request(ctx context.Context, request *api.JoinRequest) (_ *api.JoinResponse, err error) {
	request.Host, request.Interface = m.Node, m.Interface
	request.CniKey, err = m.cniKey.PublicKey()
	if err != nil {
		return nil, err
	}
	return call(ctx, m.agentKey.Join, request)
}

// join has the keys on disk first, so that it can be repeated if the planner's reply is lost.
func (m *member) join(ctx context.Context, secret []byte) error {
	if err := errors.Join(m.agentKey.SaveKey(), m.cniKey.SaveKey()); err != nil {
		return err
	}
	_, err := m.request(ctx, &api.JoinRequest{Secret: secret})
	return err
}

func (m *member) certify(ctx context.Context) error {
	if err := m.agentKey.certify(ctx, m.Node); err != nil {
		return err
	}
	return m.cniKey.certify(ctx, m.Node)
}

// isDue reports a folder whose certificate is missing, damaged, or half way to its end.
func isDue(dir string) bool {
	_, unusable := certs.Open(dir)
	_, halfway, err := certs.Life(dir)
	return unusable != nil || err != nil || time.Now().After(halfway)
}

const (
	makeKeys = "make keys in " + agentDir + " and " + CNIDir + ", which never leave this host"
	certify  = "have the planner certify those keys"
)

// addAgent starts what every host runs, and waits until the host forwards.
func (p *Plan) addAgent(ctx context.Context) {
	r := p.Record
	p.addStart(ctx, r.agent())
	p.addStart(ctx, r.renewer())
	p.add("", func(ctx context.Context) error {
		m, err := newMember(r)
		if err != nil {
			return err
		}
		return r.agent().await(ctx, func(ctx context.Context) error {
			status, err := m.ask(ctx, nil)
			if err == nil && !status.GetCurrent() {
				return errors.New(strings.Join(slices.Concat([]string{"it has not installed its rules"}, status.GetProblems()), ": "))
			}
			p.Warnings = append(p.Warnings, status.GetProblems()...)
			return err
		})
	})
}

// DefaultNode returns the first part of the machine's name.
func DefaultNode() string {
	name, _ := os.Hostname() // without one, a command asks for --node
	short, _, _ := strings.Cut(name, ".")
	return short
}
