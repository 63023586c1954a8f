package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

func traceCommand() *cobra.Command {
	var flags planFlags
	var target clientFlags
	var request api.TraceRequest
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "trace [SOURCE] SRC DST",
		Short: "Follow a frame, rule by rule",
		Long: `Follow a packet from one endpoint to another: each hop, the rules that match, the rewritten
headers, the rule of a policy that decides, and the place and reason of a drop. With SOURCE it runs
on that source's plan, and else on the planner's current generation.
SRC and DST are endpoints or nodes; DST may be an address.
With --live, each node's agent also asks its Open vSwitch, and a difference is marked with !.
The exit status is 1 if the frame is dropped, or under --live if a node differs or cannot be asked.`,
		Example: "  tinyfib trace fattree:k=4 vm1 vm16\n  tinyfib trace vm1 10.0.0.9 --dst-mac 7a:f1:b0:00:00:01\n  tinyfib trace web db --protocol tcp --dst-port 5432\n  tinyfib trace web db --live",
		Args:    cobra.RangeArgs(2, 3),
	}
	planning := pflag.NewFlagSet("planning", pflag.ContinueOnError)
	flags.register(planning)
	cmd.Flags().AddFlagSet(planning)
	target.register(cmd)
	cmd.Flags().BoolVarP(&request.Ipv6, "ipv6", "6", false, "use the endpoints' IPv6 addresses")
	cmd.Flags().Uint32Var(&request.SrcPort, "src-port", plan.TracedSrcPort, "the source port, which matters under --spread and to a policy")
	cmd.Flags().Uint32Var(&request.DstPort, "dst-port", plan.TracedDstPort, "the destination port")
	cmd.Flags().StringVar(&request.Protocol, "protocol", "", "udp, tcp, sctp, icmp (ICMPv6 in IPv6), or a number (default: udp, unless a flag is about another)")
	cmd.Flags().StringVar(&request.TcpFlags, "tcp-flags", "", "the TCP flags that are set, as in syn,ack (default: syn)")
	cmd.Flags().StringVar(&request.IcmpType, "icmp-type", "", "the ICMP type, by name or number (default: echo-request)")
	cmd.Flags().StringVar(&request.IcmpCode, "icmp-code", "", "the ICMP code (default: 0)")
	cmd.Flags().StringVar(&request.DstMac, "dst-mac", "", "send to this MAC, as if the source had it cached")
	cmd.Flags().BoolVar(&request.Live, "live", false, "also ask each node's Open vSwitch, and mark any difference")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) (err error) {
		request.Src, request.Dst = args[len(args)-2], args[len(args)-1]
		var trace *api.TraceResponse
		switch {
		case len(args) == 3 && request.GetLive():
			err = badInput(errors.New("--live asks a running fabric, and so needs a planner: leave out the SOURCE"))
		case len(args) == 3:
			if target.planner+target.lab != "" {
				warn("with a SOURCE, no planner is asked: leave it out to trace the running fabric")
			}
			trace, err = tracePlan(ctx, &flags, args[0], &request)
		case looksLikeSource(args[0]):
			err = badInput(fmt.Errorf("%q is no endpoint: if it is the SOURCE, name two endpoints after it", args[0]))
		default:
			planning.VisitAll(func(flag *pflag.Flag) {
				if flag.Changed {
					warn("--" + flag.Name + " counts only with a SOURCE; the running fabric is traced as it is")
				}
			})
			trace, err = traceRunning(ctx, target, &request)
		}
		if err != nil {
			return err
		}
		warnAll(trace.GetWarnings())
		if asJSON {
			fmt.Println(protojson.MarshalOptions{Multiline: true, UseProtoNames: true}.Format(trace))
		} else {
			printTrace(trace)
		}
		var dropped error
		if !trace.GetReached() && !trace.GetHeld() {
			dropped = fmt.Errorf("the frame from %s does not reach %s", request.GetSrc(), request.GetDst())
		}
		return incomplete(errors.Join(dropped, liveFailure(trace)))
	})
	return cmd
}

// looksLikeSource tells a generator or a file from the name of an endpoint.
func looksLikeSource(arg string) bool {
	_, err := os.Stat(arg)
	isFile := err == nil && filepath.Ext(arg) != ""
	return isFile || !fabric.ValidName(arg)
}

func tracePlan(ctx context.Context, flags *planFlags, source string, request *api.TraceRequest) (*api.TraceResponse, error) {
	f, options, err := flags.load(ctx, source)
	if err != nil {
		return nil, err
	}
	p, err := flags.compile(ctx, f, options)
	if err != nil {
		return nil, err
	}
	trace, err := p.Trace(request, func(node fabric.NodeID) flow.Pipeline { return p.Pipeline(node, nil) })
	return trace, badInput(err)
}

func traceRunning(ctx context.Context, target clientFlags, request *api.TraceRequest) (*api.TraceResponse, error) {
	client, err := target.dial()
	if err != nil {
		return nil, err
	}
	response, err := client.Trace(ctx, connect.NewRequest(request))
	if err != nil {
		return nil, err
	}
	// An older planner ignores the field.
	if hops := allHops(response.Msg); request.GetLive() && len(hops) > 0 && hops[0].GetLive() == nil {
		return nil, errors.New("the planner is too old for --live: upgrade it, or trace without")
	}
	return response.Msg, nil
}

func printTrace(trace *api.TraceResponse) {
	if question := trace.GetQuestion(); question != nil {
		fmt.Printf("%s asks for %s\n", trace.GetSrc(), trace.GetDstIp())
		printHop(question)
	}
	if hops := trace.GetHops(); len(hops) > 0 {
		fmt.Printf("%s sends %s > %s, with MACs %s > %s\n", trace.GetSrc(), trace.GetSrcIp(), trace.GetDstIp(), hops[0].GetSrcMac(), hops[0].GetDstMac())
		for _, hop := range hops {
			printHop(hop)
		}
	}
	if decision := trace.GetPolicy(); decision != nil {
		fmt.Println(plan.ExplainDecision(decision))
	}
	if trace.GetHeld() {
		fmt.Println("held: this is a new flow, so the agent asks the planner for a path, and then sends the frame on")
	}
	if to := trace.GetDeliveredTo(); len(to) > 0 {
		line := "delivered to " + strings.Join(to, ", ")
		if liveFailure(trace) != nil {
			line += ", by the plan"
		}
		fmt.Println(line)
	}
}

func printHop(hop *api.Hop) {
	fmt.Printf("  %s, in by port %d\n", hop.GetNode(), hop.GetInPort())
	for _, matched := range hop.GetRules() {
		fmt.Printf("    %-8s %s\n", matched.GetTable(), matched.GetRule())
	}
	for _, sent := range hop.GetSent() {
		fmt.Println("    " + describeSent(hop, sent))
	}
	if hop.GetDropped() != "" {
		fmt.Printf("    dropped at %s (%s): %s\n", hop.GetNode(), hop.GetDropped(), hop.GetExplanation())
	}
	if hop.GetLive() != nil {
		printLiveHop(hop)
	}
}

func describeSent(hop *api.Hop, sent *api.Sent) string {
	text := fmt.Sprintf("out by port %d to %s", sent.GetPort(), sent.GetTo())
	if sent.GetPort() == 0 {
		text = "out to " + sent.GetTo()
	}
	if sent.GetSrcMac() != hop.GetSrcMac() || sent.GetDstMac() != hop.GetDstMac() {
		text += fmt.Sprintf(", rewritten to %s > %s", sent.GetSrcMac(), sent.GetDstMac())
	}
	if sent.GetVid() != 0 {
		text += fmt.Sprintf(", with VID %#03x", sent.GetVid())
	}
	return text
}
