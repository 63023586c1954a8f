package ovsdiag

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Node is a bridge, and how the plan's ports are on it.
type Node struct {
	Switch Switch
	Bridge string
	// Ports are the plan's. Numbers has the bridge's number for each that it has.
	Ports   []flow.Port
	Numbers map[fabric.Port]fabric.Port
	// Userspace is unset for a bridge on the kernel datapath. FastPath is set if eBPF forwards in front of it.
	Userspace, FastPath bool
}

// Trace asks Open vSwitch about each hop of a request, and compares the answers with the interpreter's.
func (n Node) Trace(ctx context.Context, request *api.LiveTraceRequest) ([]*api.LiveHop, error) {
	text, err := n.Switch.appctl(ctx, "dpif/show")
	if err != nil {
		return nil, err
	}
	t := tracer{Node: n, datapathPorts: parsePorts(text, n.Bridge), portsDown: request.GetPortsDown()}
	var hops []*api.LiveHop
	for _, interpreted := range request.GetHops() {
		hop, err := t.trace(ctx, interpreted)
		if err != nil {
			hop = &api.LiveHop{Error: err.Error()}
		}
		hops = append(hops, hop)
	}
	return hops, nil
}

type tracer struct {
	Node
	datapathPorts map[uint32]bridgePort
	portsDown     []uint32
}

// departure is a frame that leaves the node. Its port has the plan's number, or 0.
type departure struct {
	port uint32
	to   string
	headers
}

func (d departure) String() string {
	if d.port == 0 {
		return d.to + ", which is not in the plan"
	}
	return fmt.Sprintf("port %d (%s)", d.port, d.to)
}

func (t tracer) trace(ctx context.Context, interpreted *api.InterpretedHop) (*api.LiveHop, error) {
	received := interpreted.GetReceived()
	inPort, onBridge := t.Numbers[fabric.Port(received.GetPort())]
	if !onBridge || slices.Contains(t.portsDown, received.GetPort()) {
		return nil, fmt.Errorf("port %d is missing or down, so no frame comes in by it", received.GetPort())
	}
	frame, err := readHeaders(received.GetFrame())
	if err != nil {
		return nil, err
	}
	var planned []departure
	for _, sent := range interpreted.GetSent() {
		leaving, err := readHeaders(sent.GetFrame())
		if err != nil {
			return nil, err
		}
		planned = append(planned, departure{port: sent.GetPort(), to: t.behind(fabric.Port(sent.GetPort())), headers: leaving})
	}
	translated, err := t.Switch.translate(ctx, t.Bridge, inPort, frame)
	if err != nil {
		return nil, err
	}

	var result outcome
	result.run(translated.actions, frame)
	hop := &api.LiveHop{Flows: translated.flows, DatapathActions: translated.actions}
	var actual []departure
	for _, out := range result.outputs {
		d := t.departure(out)
		if slices.Contains(t.portsDown, d.port) {
			hop.Note = fmt.Sprintf("the copy for %s is lost, as that port is down", d)
			continue
		}
		actual = append(actual, d)
		hop.Sent = append(hop.Sent, &api.LiveOutput{Port: d.port, To: d.to, SrcMac: d.get("dl_src"), DstMac: d.get("dl_dst"), Vid: uint32(d.vid())})
	}
	hop.Differences = compare(actual, planned)
	for _, action := range result.others {
		hop.Differences = append(hop.Differences, "it also does "+action)
	}
	if len(result.outputs) == 0 && translated.dropped != flow.NotDropped {
		t.explainDrop(hop, frame, translated.dropped, flow.Reason(interpreted.GetDropped()))
	}
	return hop, nil
}

// explainDrop completes a hop whose frame a rule drops in Open vSwitch.
func (t tracer) explainDrop(hop *api.LiveHop, frame headers, actual, planned flow.Reason) {
	hop.Dropped = actual.String()
	isSolicitation := frame.get("icmpv6_type") == strconv.Itoa(flow.NeighbourSolicitation)
	cannotAnswer := isSolicitation && !t.Userspace && actual == flow.UnknownAddress && planned == flow.NotDropped
	switch {
	case cannotAnswer && t.FastPath:
		hop.Differences = nil
		hop.Note = "the kernel datapath cannot answer a solicitation, so it is planned to drop it, and the fast path answers"
	case cannotAnswer:
		hop.Note = "the kernel datapath cannot answer a solicitation: use --datapath ebpf"
	case planned != flow.NotDropped && planned != actual:
		hop.Differences = append(hop.Differences, fmt.Sprintf("it drops the frame as %s, and not as %s", actual, planned))
	}
}

// departure follows an output from the datapath's port numbers over the bridge's to the plan's.
func (t tracer) departure(out output) departure {
	port, known := t.datapathPorts[out.datapathPort]
	if !known {
		return departure{to: fmt.Sprintf("datapath port %d", out.datapathPort), headers: out.headers}
	}
	for planned, number := range t.Numbers {
		if number == port.number {
			return departure{port: uint32(planned), to: t.behind(planned), headers: out.headers}
		}
	}
	return departure{to: port.name, headers: out.headers}
}

// behind names what a port of the plan leads to.
func (n Node) behind(number fabric.Port) string {
	if number == flow.AgentPort {
		return "the agent"
	}
	for _, port := range n.Ports {
		if port.Number == number {
			return cmp.Or(port.Endpoint, port.FarNode, port.Interface)
		}
	}
	return "unknown"
}

// compare words how Open vSwitch's departures differ from the interpreter's. Their order does not count.
func compare(actual, planned []departure) (differences []string) {
	actual = slices.Clone(actual)
	for _, want := range planned {
		at := slices.IndexFunc(actual, func(d departure) bool { return d.port == want.port })
		if at < 0 {
			differences = append(differences, fmt.Sprintf("it sends nothing to %s", want))
			continue
		}
		got := actual[at]
		actual = slices.Delete(actual, at, at+1)
		if !slices.Equal(got.vids, want.vids) {
			differences = append(differences, fmt.Sprintf("the frame to %s has the VIDs %#03x, and not %#03x", want, got.vids, want.vids))
		}
		for _, v := range want.values {
			if text := got.get(v.name); text != v.text {
				differences = append(differences, fmt.Sprintf("the frame to %s has %s=%s, and not %s", want, v.name, text, v.text))
			}
		}
	}
	for _, surplus := range actual {
		differences = append(differences, fmt.Sprintf("it sends an unplanned frame to %s", surplus))
	}
	return differences
}
