// Package lab runs a whole fabric on one machine: a network namespace for each node and endpoint,
// veth pairs or taps for cables, and the real planner and agents, which talk over a management network of the
// lab's own. Nothing of it is in the machine's namespace, and it has no route out.
//
// All that a lab owns can be found from its name alone, so [Down] works however far [Up] got.
package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/topology"
)

const (
	// DefaultName is the lab that commands mean unless told otherwise.
	DefaultName Name = "lab"
	// Bridge is the name of every node's Open vSwitch bridge.
	Bridge = "tinyfib"
	// GuestInterface is the name of every endpoint's interface in its own namespace.
	GuestInterface = "eth0"

	root        = "/run/tinyfib/labs"
	fileVersion = 1
)

// Name tells labs apart.
type Name string

// A dot would make one lab's namespaces look like another's; the length keeps socket paths short enough.
var validName = lazy.Regexp(`^[A-Za-z0-9][A-Za-z0-9_-]{0,39}$`)

// Validate reports a name that a lab cannot have.
func (n Name) Validate() error {
	if !validName().MatchString(string(n)) {
		return fmt.Errorf("%q cannot name a lab: use up to 40 letters, digits, dashes and underscores", string(n))
	}
	return nil
}

func (n Name) path(parts ...string) string {
	return filepath.Join(append([]string{root, string(n)}, parts...)...)
}

// Planner returns the address of the lab's planner.
func (n Name) Planner() rpc.Address { return rpc.Address("unix:" + n.path("planner.sock")) }

// Exists reports whether anything of the lab is there.
func (n Name) Exists() bool {
	_, err := os.Stat(n.path())
	return err == nil || len(nspace.Below(n.management())) > 0
}

// Missing returns the error for a lab that is not there.
func (n Name) Missing() error {
	if others := Running(); len(others) > 0 {
		return fmt.Errorf("there is no lab %q, only %s: name the one that you mean", n, wording.SomeOf(others))
	}
	return fmt.Errorf("there is no lab %q: start one with `tinyfib lab up fattree:k=4 --name %[1]s`", n)
}

// Running returns the names of this machine's labs.
func Running() (names []string) {
	entries, _ := os.ReadDir(root) // there is no folder without a lab
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// management is the planner's namespace, and the prefix of all the others.
func (n Name) management() nspace.Name { return nspace.Name("tinyfib." + n) }

func (n Name) namespace(member string) nspace.Name { return n.management() + nspace.Name("."+member) }

// Lab is a running lab. Its JSON is both the lab's own record and the output of `tinyfib lab show`.
type Lab struct {
	Version    int            `json:"version"`
	Name       Name           `json:"name"`
	Datapath   agent.Datapath `json:"datapath"`
	OVSKernel  bool           `json:"ovs_kernel"`
	NICs       bool           `json:"nics,omitempty"`
	GuestMTU   int            `json:"guest_mtu,omitempty"`
	Planner    rpc.Address    `json:"planner"`
	PlannerPID int            `json:"planner_pid"`
	PlannerLog string         `json:"planner_log"`
	FabricFile string         `json:"fabric_file"`
	Nodes      []Node         `json:"nodes"`
	Endpoints  []Endpoint     `json:"endpoints"`
	Links      []Link         `json:"links"`
}

// Node is a switch or a host.
type Node struct {
	Name  string      `json:"name"`
	Role  string      `json:"role"`
	Netns nspace.Name `json:"netns"`
	// Kind is empty unless the node is a plain or vxlan switch, which has nothing of what follows.
	Kind     string         `json:"kind,omitempty"`
	AgentPID int            `json:"agent_pid,omitempty"`
	Datapath agent.Datapath `json:"datapath,omitempty"`
	// Dir holds the node's logs and its Open vSwitch.
	Dir    string `json:"dir,omitempty"`
	PinDir string `json:"pin_dir,omitempty"`
	// Metrics is where its agent serves those.
	Metrics rpc.Address `json:"metrics,omitempty"`
}

// HasAgent reports whether the node runs an agent and Open vSwitch.
func (n *Node) HasAgent() bool { return n.Kind == "" }

// Endpoint is a guest. Its addresses are the first of each family, or empty.
type Endpoint struct {
	Name    string      `json:"name"`
	Host    string      `json:"host"`
	HostIf  string      `json:"host_if"`
	Network string      `json:"network"`
	Netns   nspace.Name `json:"netns"`
	IPv4    string      `json:"ipv4"`
	IPv6    string      `json:"ipv6"`
	MAC     string      `json:"mac"`
}

// Link is a cable, with the name of its interface on each node.
type Link struct {
	A   string `json:"a"`
	AIf string `json:"a_if"`
	B   string `json:"b"`
	BIf string `json:"b_if"`
}

func describe(name Name, f *fabric.Fabric, datapath agent.Datapath) *Lab {
	l := &Lab{
		Version: fileVersion, Name: name, Datapath: datapath, Planner: name.Planner(),
		PlannerLog: name.path("planner.log"), FabricFile: name.path("fabric.yaml"), Endpoints: []Endpoint{}, Links: []Link{},
	}
	for i, node := range f.Nodes {
		if !node.HasAgent() {
			l.Nodes = append(l.Nodes, Node{Name: node.Name, Role: node.Role.String(), Netns: name.namespace(node.Name), Kind: node.Kind.String()})
			continue
		}
		folder := nodeFolder(i)
		l.Nodes = append(l.Nodes, Node{
			Name: node.Name, Role: node.Role.String(), Netns: name.namespace(node.Name), Datapath: datapath,
			Dir: name.path(folder), PinDir: name.path("bpf", folder), Metrics: rpc.Address("unix:" + name.path(folder, "metrics")),
		})
	}
	for _, endpoint := range f.Endpoints {
		guest := Endpoint{
			Name: endpoint.Name, Host: f.Nodes[endpoint.Node].Name, HostIf: endpoint.Interface,
			Network: f.Networks[endpoint.Network].Name, Netns: name.namespace(endpoint.Name), MAC: endpoint.MAC.String(),
		}
		for _, prefix := range endpoint.Addresses {
			if addr := prefix.Addr(); addr.Is4() && guest.IPv4 == "" {
				guest.IPv4 = addr.String()
			} else if addr.Is6() && guest.IPv6 == "" {
				guest.IPv6 = addr.String()
			}
		}
		l.Endpoints = append(l.Endpoints, guest)
	}
	for _, link := range f.Links {
		l.Links = append(l.Links, Link{f.Nodes[link.A.Node].Name, link.A.Interface, f.Nodes[link.B.Node].Name, link.B.Interface})
	}
	return l
}

func (l *Lab) save() error {
	data, err := json.Marshal(l)
	if err != nil {
		return err
	}
	return userfile.Write(l.Name.path("lab.json"), data)
}

// Open returns a lab that is up.
func Open(name Name) (*Lab, error) {
	data, err := os.ReadFile(name.path("lab.json"))
	switch {
	case errors.Is(err, fs.ErrNotExist) && name.Exists():
		return nil, fmt.Errorf("lab %q is not wholly up: wait for it, or remove it with `tinyfib lab down --name %[1]s`", name)
	case errors.Is(err, fs.ErrNotExist):
		return nil, name.Missing()
	case err != nil:
		return nil, fmt.Errorf("%w: use sudo, or remove the lab with `tinyfib lab down --name %s`", err, name)
	}
	return decode(name, data)
}

// Fabric returns the fabric that the lab was built from.
func (l *Lab) Fabric() (*fabric.Fabric, error) {
	f, _, err := topology.Load(l.FabricFile)
	return f, err
}

// Node finds a node by name.
func (l *Lab) Node(name string) *Node {
	for i := range l.Nodes {
		if l.Nodes[i].Name == name {
			return &l.Nodes[i]
		}
	}
	return nil
}

// Command runs a program in a node, an endpoint or "planner". Its variables point tools to the lab's planner and
// the node's Open vSwitch.
func (l *Lab) Command(ctx context.Context, in string, args ...string) (*exec.Cmd, error) {
	namespace, env := l.Name.management(), append(os.Environ(), "TINYFIB_PLANNER="+string(l.Planner))
	if node := l.Node(in); node != nil {
		namespace = node.Netns
		if node.HasAgent() {
			env = append(append(env, "TINYFIB_PIN_DIR="+node.PinDir), ovsd.Env(node.Dir)...)
		}
	} else if guest := l.endpoint(in); guest != nil {
		namespace = guest.Netns
	} else if in != "planner" {
		return nil, fmt.Errorf("lab %q has no node or endpoint %q: `tinyfib lab show` lists them", l.Name, in)
	}
	cmd := exec.CommandContext(ctx, "ip", append([]string{"netns", "exec", string(namespace)}, args...)...)
	cmd.Env = env
	return cmd, nil
}

func (l *Lab) endpoint(name string) *Endpoint {
	for i := range l.Endpoints {
		if l.Endpoints[i].Name == name {
			return &l.Endpoints[i]
		}
	}
	return nil
}

// Down removes all of a lab that there is, and ends every process in it.
func Down(name Name) error {
	if !name.Exists() {
		return nil
	}
	if err := needRoot(); err != nil {
		return err
	}
	if err := nspace.Destroy(nspace.Below(name.management())...); err != nil {
		return err
	}
	_ = unix.Unmount(name.path("bpf"), unix.MNT_DETACH) // it may never have been mounted
	if err := os.RemoveAll(name.path()); err != nil {
		return err
	}
	// These fail, as they should, while another lab or a planner uses them.
	_, _ = os.Remove(root), os.Remove(filepath.Dir(root))
	return nil
}
