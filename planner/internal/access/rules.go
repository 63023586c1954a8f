// Package access decides who may ask what of a planner, and how much of it. What it has no rule for, it refuses.
package access

import (
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// These callers have no certificate.
const (
	// local is whoever reaches a socket or loopback.
	local certs.Role = "local"
	// unchecked is whoever reaches an insecure listener for agents.
	unchecked certs.Role = "unchecked agent at"
	// applicant is whoever asks to join, and has shown only that it has some key.
	applicant certs.Role = "the joining host at"
)

// rule says who may make a kind of request. Admins and local callers always may.
type rule struct {
	others []certs.Role
	// maxBytes bounds a message after decompression.
	maxBytes int
	// heavy requests hold a whole fabric in memory, so few may run at once.
	heavy bool
	// endless requests have no time by which they must have arrived.
	endless bool
}

// holders names the certificates that a person could use.
func (r rule) holders() string {
	if slices.Contains(r.others, certs.Viewer) {
		return "a viewer's or an admin's"
	}
	return "an admin's"
}

const smallRequest = 64 << 10

// joining is the rule for what a stranger may ask.
var joining = rule{others: []certs.Role{applicant}, maxBytes: 2 << 10}

// read is the rule for whatever shows the whole fabric and changes nothing.
var read = rule{others: []certs.Role{certs.Viewer}, maxBytes: smallRequest}

// rules is by path. The interceptor keeps those who are bound to a node to that node.
var rules = map[string]rule{
	api.PlannerApplyProcedure:          {maxBytes: 64 << 20, heavy: true},
	api.PlannerRollbackProcedure:       {maxBytes: smallRequest, heavy: true},
	api.BackupsBackupProcedure:         {maxBytes: smallRequest, heavy: true},
	api.PlannerSetPowerProcedure:       {maxBytes: smallRequest},
	api.PlannerStatusProcedure:         read,
	api.PlannerTraceProcedure:          read,
	api.PlannerDumpProcedure:           read,
	api.PlannerMonitorProcedure:        {maxBytes: smallRequest, endless: true}, // frames hold tenants' payload
	api.PlannerPutEndpointProcedure:    {others: []certs.Role{certs.CNI}, maxBytes: smallRequest},
	api.PlannerDeleteEndpointProcedure: {others: []certs.Role{certs.CNI}, maxBytes: smallRequest},
	api.PlannerListEndpointsProcedure:  {others: []certs.Role{certs.Viewer, certs.Agent, certs.CNI}, maxBytes: smallRequest},
	api.EndpointsWatchProcedure:        {others: []certs.Role{certs.Viewer, certs.Agent, certs.CNI}, maxBytes: smallRequest, endless: true},
	api.PlannerSyncProcedure:           {others: []certs.Role{certs.Agent, unchecked}, maxBytes: 8 << 20, endless: true},
	api.FabricsGetFabricProcedure:      read,
	api.FabricsPutHostProcedure:        {maxBytes: smallRequest},
	api.FabricsDeleteHostProcedure:     {maxBytes: smallRequest},
	api.FabricsPutNetworkProcedure:     {maxBytes: 4 << 20},
	api.FabricsDeleteNetworkProcedure:  {maxBytes: smallRequest},
	api.DiscoveryDiscoverProcedure:     {maxBytes: smallRequest},
	api.TokensCreateTokenProcedure:     {maxBytes: smallRequest},
	api.TokensListTokensProcedure:      {maxBytes: smallRequest},
	api.TokensRevokeTokenProcedure:     {maxBytes: smallRequest},
	api.JoiningJoinProcedure:           joining,
	api.JoiningCertifyProcedure:        joining,
	api.JoiningLeaveProcedure:          joining,
	metrics.Path:                       read,
	metrics.NodesPath:                  read,
	metrics.HealthPath:                 read,
	metrics.ReadyPath:                  read,
	rpc.ViewPath:                       read,
	rpc.LeaderPath:                     {others: []certs.Role{certs.Viewer, certs.Agent, certs.CNI, unchecked, applicant}},
}

// allowance is for the requests of one identity. A stream counts as one.
type allowance struct {
	perSecond     rate.Limit
	burst, atOnce int
}

// Thousands of agents may be behind one socket, or behind one address.
var allowances = map[certs.Role]allowance{
	local:        {10_000, 20_000, 16_384},
	unchecked:    {1000, 10_000, 4096},
	applicant:    {10, 50, 8},
	certs.Admin:  {2000, 10_000, 4096},
	certs.CNI:    {500, 1000, 256},
	certs.Viewer: {100, 200, 32},
	certs.Agent:  {50, 200, 16},
}

const (
	heavyAtOnce = 8
	// arrivalTime is how long a request's body may take, and helloTime a stream's first message.
	arrivalTime = 2 * time.Minute
	helloTime   = 30 * time.Second

	// A stream's messages count once, and once more for each messageUnit bytes.
	messagesPerSecond = 20_000
	messageBurst      = 20_000
	messageUnit       = 1024

	connectionsPerListener = 8192
	connectionsPerAddress  = 256
)
