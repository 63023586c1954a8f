// Package setup makes this machine a host of a fabric, keeps its certificates current, and undoes that.
//
// Each command first looks at the machine, and returns a [Plan] of only the steps that are still to be taken. So it can
// say what it will change, and can be repeated after an interruption.
package setup

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/ovs"
)

// The places are those of the package's units.
const (
	configDir    = "/etc/tinyfib"
	recordFile   = configDir + "/host.json"
	authorityDir = configDir + "/ca"
	plannerDir   = configDir + "/planner"
	signerDir    = configDir + "/signer"
	agentDir     = configDir + "/agent"
	// CNIDir is the folder of the certificate with which a host manages its own endpoints.
	CNIDir = configDir + "/cni"

	agentStateDir   = "/var/lib/tinyfib"
	plannerStateDir = "/var/lib/tinyfib-planner"
	plannerState    = plannerStateDir + "/planner.db"
	runDir          = "/run/tinyfib"
)

const recordVersion = 1

// AgentOptions are the flags of `tinyfib agent` that an operator may choose.
type AgentOptions struct {
	Node      string         `json:"node"`
	Datapath  agent.Datapath `json:"datapath"`
	Bridge    string         `json:"bridge"`
	OVSRunDir string         `json:"ovs_rundir,omitempty"`
	Userspace bool           `json:"ovs_userspace,omitempty"`
	PinDir    string         `json:"pin_dir"`
}

func (o AgentOptions) config() agent.Config {
	return agent.Config{
		Node: o.Node, Datapath: o.Datapath, Bridge: ovs.Bridge{Name: o.Bridge, RunDir: o.OVSRunDir},
		Userspace: o.Userspace, PinDir: o.PinDir, StateDir: agentStateDir,
	}
}

// Record is written before anything else, and removed last. While it is there, the places above are this package's.
type Record struct {
	Version int `json:"version"`
	AgentOptions
	// First is set on the host that has the planner and the authority.
	First bool `json:"first,omitempty"`
	// Planners are HOST:PORT, separated by commas.
	Planners string `json:"planners"`
	// Pin is empty on the first host, which has the authority itself.
	Pin       []byte `json:"authority,omitempty"`
	Kind      string `json:"kind,omitempty"`
	Interface string `json:"interface,omitempty"`
	// WasDown is set if the interface had to be brought up.
	WasDown bool `json:"was_down,omitempty"`
	// Systemd is set if the package's units run the daemons.
	Systemd bool `json:"systemd,omitempty"`
	// Left is set once the host is out of the fabric, and only the machine is still to be cleaned up.
	Left bool `json:"left,omitempty"`
}

// ReadRecord returns nil if neither `tinyfib init` nor `tinyfib join` has run here.
func ReadRecord() (*Record, error) {
	text, err := os.ReadFile(recordFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	r := &Record{}
	err = json.Unmarshal(text, r)
	switch {
	case r.Version > recordVersion:
		return nil, fmt.Errorf("%s is from a later tinyfib: upgrade this one", recordFile)
	case err != nil || r.Version < 1 || !r.First && len(r.Pin) != len(certs.Pin{}):
		return nil, fmt.Errorf("%s is damaged: restore it, or remove the host by hand as docs/deploy.md says", recordFile)
	}
	return r, nil
}

func (r *Record) text() []byte {
	text, _ := json.MarshalIndent(r, "", "  ") // plain data
	return append(text, '\n')
}

func (r *Record) write() error {
	if err := os.MkdirAll(configDir, 0o755); err != nil {
		return err
	}
	return userfile.WritePrivate(recordFile, r.text())
}

func (r *Record) pin() (certs.Pin, error) {
	if !r.First {
		return certs.Pin(r.Pin), nil
	}
	folder, err := certs.Open(plannerDir)
	if err != nil {
		return certs.Pin{}, err
	}
	return folder.Pin(), nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func holds(path string, text []byte) bool {
	found, err := os.ReadFile(path)
	return err == nil && string(found) == string(text)
}
