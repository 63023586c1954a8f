package cni

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/containernetworking/cni/pkg/types"
	current "github.com/containernetworking/cni/pkg/types/100"
	"github.com/containernetworking/cni/pkg/version"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/setup"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/tunnel"
)

const maxTimeoutSeconds, maxMTU = 600, 9216

// startAgain is the remedy for a container whose records are damaged.
const startAgain = "stop the container and start it again"

// object is a JSON object whose values are left as they are.
type object map[string]json.RawMessage

// config is the plugin's entry in a network's configuration, with the defaults filled in.
type config struct {
	types.PluginConf
	Node           string `json:"node"`
	Planner        string `json:"planner"`
	Certs          string `json:"certs"`
	Network        string `json:"network"`
	MTU            int    `json:"mtu"`
	Offloads       bool   `json:"offloads"`
	TimeoutSeconds int    `json:"timeoutSeconds"`
	RuntimeConfig  struct {
		MAC string `json:"mac"`
	} `json:"runtimeConfig"`

	raw    object
	client *rpc.Client
}

var (
	ownKeys      = []string{"node", "planner", "certs", "network", "mtu", "offloads", "timeoutSeconds", "ipam", "dns"}
	runtimesKeys = []string{"cniVersion", "cniVersions", "name", "type", "capabilities", "args", "runtimeConfig", "prevResult"}
)

func parseConfig(text []byte) (c config, err error) {
	c = config{Planner: string(rpc.DefaultAddress), MTU: 1500, Offloads: true, TimeoutSeconds: 30}
	if err := cmp.Or(json.Unmarshal(text, &c), json.Unmarshal(text, &c.raw)); err != nil {
		return c, types.NewError(types.ErrDecodingFailure, "cannot read the network's configuration", err.Error())
	}
	if c.raw["planner"] == nil {
		if host, _ := setup.ReadRecord(); host != nil { // without it, the socket is tried
			c.Planner, c.Certs = host.Planners, cmp.Or(c.Certs, setup.CNIDir)
		}
	}
	c.client, err = rpc.DialPlanners(c.Planner, c.Certs)
	if err != nil {
		return c, types.NewError(types.ErrInvalidNetworkConfig, `cannot use "planner" and "certs"`, err.Error())
	}
	if c.Node == "" && c.client.Certs != nil {
		c.Node = c.client.Certs.Identity().Name
	} else if c.Node == "" {
		c.Node, _ = os.Hostname() // without one, validate asks for the key
	}
	return c, nil
}

// validate is for ADD and STATUS: a slip in the configuration must not keep DEL from cleaning up.
func (c *config) validate() error {
	for _, key := range slices.Sorted(maps.Keys(c.raw)) {
		// A misspelt "network" would put the container among another tenant's.
		if !slices.Contains(ownKeys, key) && !slices.Contains(runtimesKeys, key) && !strings.HasPrefix(key, "cni.dev/") {
			return fmt.Errorf("%s has no key %q: it has %s", Name, key, strings.Join(ownKeys, ", "))
		}
	}
	switch {
	case !fabric.ValidName(c.Node):
		return fmt.Errorf(`%q cannot be a node's name: give "node" the name that the fabric file has`, c.Node)
	case c.IPAM.Type == "":
		return errors.New(`"ipam" needs a "type", such as host-local: an endpoint may send only from addresses that the fabric knows`)
	case c.MTU < 1280 || c.MTU > maxMTU:
		return errors.New(`"mtu" must be from 1280 to 9216`)
	case c.TimeoutSeconds < 1 || c.TimeoutSeconds > maxTimeoutSeconds:
		return fmt.Errorf(`"timeoutSeconds" must be from 1 to %d`, maxTimeoutSeconds)
	}
	return nil
}

// followTunnels gives containers what this host's tunnels leave, unless the configuration has an MTU.
func (c *config) followTunnels() error {
	if c.raw["mtu"] != nil {
		return nil
	}
	tunnels, err := tunnel.List()
	if len(tunnels) > 0 {
		narrowest := slices.MinFunc(tunnels, func(a, b tunnel.Running) int { return cmp.Compare(a.GuestMTU, b.GuestMTU) })
		c.MTU = min(narrowest.GuestMTU, maxMTU)
	}
	return err
}

func (c *config) timeout() time.Duration {
	return time.Duration(min(max(c.TimeoutSeconds, 1), maxTimeoutSeconds)) * time.Second
}

// previous returns the result so far, which is empty for the first plugin of an ADD.
func (c *config) previous() (*current.Result, error) {
	if c.RawPrevResult == nil {
		return &current.Result{CNIVersion: current.ImplementedSpecVersion}, nil
	}
	// The library would take a null, and then follow it.
	var lists struct{ Interfaces, IPs, Routes []*struct{} }
	if json.Unmarshal(c.raw["prevResult"], &lists) == nil && slices.Contains(slices.Concat(lists.Interfaces, lists.IPs, lists.Routes), nil) {
		return nil, types.NewError(types.ErrDecodingFailure, "cannot read prevResult", "it has an empty entry: "+startAgain)
	}
	if err := version.ParsePrevResult(&c.PluginConf); err != nil {
		return nil, types.NewError(types.ErrDecodingFailure, "cannot read prevResult", err.Error()+": "+startAgain)
	}
	return current.NewResultFromResult(c.PrevResult)
}
