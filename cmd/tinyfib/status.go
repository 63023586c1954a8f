package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

func statusCommand() *cobra.Command {
	var target clientFlags
	var counters, policy, asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show which generation each node has acknowledged",
		Example: "  tinyfib status\n  tinyfib status --counters --json\n  tinyfib status --policy",
		Args:    cobra.NoArgs,
	}
	target.register(cmd)
	cmd.Flags().BoolVar(&counters, "counters", false, "also ask each node what it has forwarded and dropped")
	cmd.Flags().BoolVar(&policy, "policy", false, "also count the packets that each rule of each policy has matched")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		client, err := target.dial()
		if err != nil {
			return err
		}
		response, err := client.Status(ctx, connect.NewRequest(&api.StatusRequest{Counters: counters, Policy: policy}))
		if err != nil {
			return err
		}
		status := newFabricStatus(response.Msg)
		if policy {
			status.Policies = newPolicyStatuses(response.Msg.GetPolicies())
		}
		if asJSON {
			return printJSON(status)
		}
		if err := status.print(counters); err != nil || !policy || status.Generation == 0 {
			return err
		}
		return printPolicies(status.Policies)
	})
	return cmd
}

// fabricStatus is the JSON of `tinyfib status`. Protobuf's own would have its numbers as strings.
type fabricStatus struct {
	Generation    uint64         `json:"generation"`
	Settled       bool           `json:"settled"`
	Scheme        string         `json:"scheme,omitempty"`
	Flows         *flowStatus    `json:"flows,omitempty"`
	Power         *powerStatus   `json:"power,omitempty"`
	Nodes         []nodeStatus   `json:"nodes"`
	UnknownAgents []string       `json:"strangers,omitempty"`
	Policies      []policyStatus `json:"policies,omitzero"`
}

type powerStatus struct {
	Links      uint32   `json:"links"`
	Asleep     []string `json:"asleep"`
	Period     string   `json:"period,omitempty"`
	WhyAwake   string   `json:"why_awake,omitempty"`
	WaitingFor []string `json:"waiting_for,omitempty"`
}

type flowStatus struct {
	Routed       uint32 `json:"routed"`
	Channels     uint32 `json:"channels"`
	Compressions uint64 `json:"compressions"`
	Refused      uint64 `json:"refused"`
	LastRefusal  string `json:"last_refusal,omitempty"`
}

type nodeStatus struct {
	Name             string        `json:"name"`
	Role             string        `json:"role"`
	Kind             string        `json:"kind,omitempty"`
	Connected        bool          `json:"connected"`
	Generation       uint64        `json:"generation"`
	Datapath         string        `json:"datapath"`
	Rules            uint32        `json:"rules"`
	TableRules       uint32        `json:"table_rules,omitempty"`
	TableSize        uint32        `json:"table_size,omitempty"`
	PortsDown        []uint32      `json:"ports_down,omitempty"`
	PortsSilent      []uint32      `json:"ports_silent,omitempty"`
	PortsDamped      []uint32      `json:"ports_damped,omitempty"`
	Miscabled        []miscabling  `json:"miscabled,omitempty"`
	Unheard          []unheard     `json:"unheard,omitempty"`
	Narrow           []narrowing   `json:"narrow,omitempty"`
	PortsWithoutLLDP []uint32      `json:"ports_without_lldp,omitempty"`
	Error            string        `json:"error,omitempty"`
	Warning          string        `json:"warning,omitempty"`
	Rival            string        `json:"rival,omitempty"`
	Behind           bool          `json:"behind,omitempty"`
	Fenced           bool          `json:"fenced,omitempty"`
	Counters         *nodeCounters `json:"counters,omitempty"`

	condition string
}

// miscabling is a port, and who is at the far end of its cable.
type miscabling struct {
	Port         uint32 `json:"port"`
	FarNode      string `json:"far_node"`
	FarInterface string `json:"far_interface"`
}

// unheard is a node on the segment of a port, whose probes do not arrive there.
type unheard struct {
	Port      uint32 `json:"port"`
	Node      string `json:"node"`
	Interface string `json:"interface"`
}

// narrowing is a cable whose MTU is below the guests'.
type narrowing struct {
	Port         uint32 `json:"port"`
	FarNode      string `json:"far_node"`
	FarInterface string `json:"far_interface"`
	MTU          uint32 `json:"mtu"`
	FarMTU       uint32 `json:"far_mtu"`
	Needed       uint32 `json:"needed"`
	Avoided      bool   `json:"avoided"`
}

type nodeCounters struct {
	Forwarded uint64            `json:"forwarded"`
	Answered  uint64            `json:"answered"`
	Missed    uint64            `json:"missed"`
	Dropped   map[string]uint64 `json:"dropped,omitempty"`
}

func newFabricStatus(response *api.StatusResponse) fabricStatus {
	status := fabricStatus{
		Generation:    response.GetGeneration(),
		Settled:       response.GetSettled(),
		Scheme:        response.GetScheme(),
		Nodes:         []nodeStatus{},
		UnknownAgents: response.GetStrangers(),
	}
	if flows := response.GetFlows(); flows != nil {
		status.Flows = &flowStatus{
			Routed:       flows.GetRouted(),
			Channels:     flows.GetChannels(),
			Compressions: flows.GetCompressions(),
			Refused:      flows.GetRefused(),
			LastRefusal:  flows.GetLastRefusal(),
		}
	}
	if power := response.GetPower(); power != nil {
		status.Power = &powerStatus{
			Links:      power.GetLinks(),
			Asleep:     append([]string{}, power.GetAsleep()...),
			Period:     power.GetPeriod(),
			WhyAwake:   power.GetWhyAwake(),
			WaitingFor: power.GetWaitingFor(),
		}
	}
	for _, node := range response.GetNodes() {
		report := node.GetReport()
		entry := nodeStatus{
			Name: node.GetName(), Role: node.GetRole(), Kind: node.GetKind(), Connected: node.GetConnected(), Generation: report.GetGeneration(),
			Datapath: report.GetDatapath(), Rules: report.GetRules(), TableRules: node.GetTableRules(), TableSize: node.GetTableSize(),
			PortsDown: report.GetPortsDown(), Error: report.GetError(), Warning: report.GetWarning(),
			Rival: node.GetRival(), Behind: node.GetBehind(), Fenced: node.GetFenced(),
			PortsSilent: report.GetPortsSilent(), PortsDamped: report.GetPortsDamped(), condition: rpc.Condition(node, response.GetGeneration()),
		}
		for _, wrong := range report.GetMiscabled() {
			entry.Miscabled = append(entry.Miscabled, miscabling{Port: wrong.GetPort(), FarNode: wrong.GetFarNode(), FarInterface: wrong.GetFarInterface()})
		}
		for _, peer := range report.GetUnheard() {
			entry.Unheard = append(entry.Unheard, unheard{Port: peer.GetPort(), Node: peer.GetNode(), Interface: peer.GetInterface()})
		}
		entry.PortsWithoutLLDP = report.GetPortsWithoutLldp()
		for _, n := range report.GetNarrow() {
			entry.Narrow = append(entry.Narrow, narrowing{
				Port: n.GetPort(), FarNode: n.GetFarNode(), FarInterface: n.GetFarInterface(),
				MTU: n.GetMtu(), FarMTU: n.GetFarMtu(), Needed: n.GetNeeded(), Avoided: n.GetAvoided(),
			})
		}
		if c := node.GetCounters(); c != nil {
			entry.Counters = &nodeCounters{
				Forwarded: c.GetForwarded(),
				Answered:  c.GetAnswered(),
				Missed:    c.GetMissed(),
				Dropped:   c.GetDropped(),
			}
		}
		status.Nodes = append(status.Nodes, entry)
	}
	return status
}

func (s fabricStatus) print(counters bool) error {
	for _, agent := range s.UnknownAgents {
		warn(fmt.Sprintf("an agent is connected as %q, which the fabric does not have", agent))
	}
	if s.Generation == 0 {
		fmt.Println("no fabric yet: run `tinyfib apply FILE`")
		return nil
	}
	done, agents := 0, 0
	table := newTable()
	if counters {
		fmt.Fprintln(table, "NODE\tDATAPATH\tFORWARDED\tANSWERED\tTO OVS\tDROPPED")
	} else {
		fmt.Fprintln(table, "NODE\tROLE\tGENERATION\tDATAPATH\tRULES\tTABLE SIZE\tSTATE")
	}
	for _, node := range s.Nodes {
		if node.Kind == "" {
			agents++
		}
		if node.Connected && node.Generation == s.Generation {
			done++
		}
		switch c := node.Counters; {
		case !counters:
			fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%d\t%s\t%s\n", node.Name, node.Role, node.Generation, cmp.Or(node.Kind, node.Datapath, "-"),
				cmp.Or(node.TableRules, node.Rules), limitText(int(node.TableSize)), node.condition)
		case node.Kind != "": // no one counts there
		case c == nil:
			fmt.Fprintf(table, "%s\t-\t-\t-\t-\tno answer\n", node.Name)
		default:
			var drops []string
			for _, why := range slices.Sorted(maps.Keys(c.Dropped)) {
				drops = append(drops, fmt.Sprintf("%s=%d", why, c.Dropped[why]))
			}
			fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%d\t%s\n", node.Name, node.Datapath, c.Forwarded, c.Answered, c.Missed, cmp.Or(strings.Join(drops, " "), "-"))
		}
	}
	fmt.Printf("generation %d, acknowledged by %d of %d nodes\n", s.Generation, done, agents)
	if s.Flows != nil {
		fmt.Printf("scheme %s: %d flows, %d multicast channels, %d compressions, %d requests refused\n", s.Scheme, s.Flows.Routed, s.Flows.Channels, s.Flows.Compressions, s.Flows.Refused)
		if s.Flows.LastRefusal != "" {
			fmt.Println("last refused:", s.Flows.LastRefusal)
		}
	}
	if p := s.Power; p != nil {
		fmt.Printf("energy: %d of %d links asleep", len(p.Asleep), p.Links)
		if p.Period != "" {
			fmt.Printf(", in period %s", p.Period)
		}
		if p.WhyAwake != "" {
			fmt.Printf("; none may sleep, as %s", p.WhyAwake)
		}
		if len(p.WaitingFor) > 0 {
			fmt.Printf("; a change waits for %s", strings.Join(p.WaitingFor, ", "))
		}
		fmt.Println()
	}
	fmt.Println()
	return table.Flush()
}
