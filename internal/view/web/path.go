package web

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// picker is the form that asks for a path.
type picker struct {
	From, To, Protocol, Port string
	IPv6                     bool
	// Endpoints are offered; any other can be typed.
	Endpoints []string
}

func newPicker(f *fabric.Fabric, query url.Values) *picker {
	field := func(name string) string { return strings.TrimSpace(query.Get(name)) }
	p := &picker{From: field("from"), To: field("to"), Protocol: field("protocol"), Port: field("port"), IPv6: !slices.Contains([]string{"", "0", "false", "off"}, field("ipv6"))}
	for i := 0; f != nil && i < min(len(f.Endpoints), mostRows); i++ {
		p.Endpoints = append(p.Endpoints, f.Endpoints[i].Name)
	}
	return p
}

// request is nil until two ends are picked.
func (p *picker) request() (*api.TraceRequest, error) {
	if p.From == "" || p.To == "" {
		return nil, nil
	}
	request := &api.TraceRequest{Src: p.From, Dst: p.To, Protocol: p.Protocol, Ipv6: p.IPv6, SrcPort: plan.TracedSrcPort, DstPort: plan.TracedDstPort}
	if p.Port != "" {
		port, err := strconv.ParseUint(p.Port, 10, 16)
		if err != nil {
			return nil, fmt.Errorf("a port is a number up to 65535, not %q", p.Port)
		}
		request.DstPort = uint32(port)
	}
	return request, nil
}

// path is a trace in words.
type path struct {
	Notices []notice
	Hops    []hop
}

type hop struct {
	// Step is the hop's number on the drawing.
	Step, Node, In string
	// Label is the destination MAC that the frame arrives with.
	Label   string
	Rules   []*api.Matched
	Out     []string
	Dropped string
}

func failedPath(err error) *path { return &path{Notices: []notice{{bad, withoutCode(err).Error()}}} }

func withoutCode(err error) error {
	if refusal, ok := errors.AsType[*connect.Error](err); ok {
		return refusal.Unwrap()
	}
	return err
}

func newPath(trace *api.TraceResponse) *path {
	p := &path{Notices: []notice{outcome(trace)}}
	if decision := trace.GetPolicy(); decision != nil {
		p.Notices = append(p.Notices, notice{plain, plan.ExplainDecision(decision)})
	}
	for _, warning := range trace.GetWarnings()[:min(len(trace.GetWarnings()), 3)] {
		p.Notices = append(p.Notices, notice{warn, warning})
	}
	if request := trace.GetQuestion(); len(trace.GetHops()) == 0 && request != nil {
		p.Hops = append(p.Hops, newHop("?", request))
	}
	for i, h := range trace.GetHops()[:min(len(trace.GetHops()), mostRows)] {
		p.Hops = append(p.Hops, newHop(strconv.Itoa(i+1), h))
	}
	return p
}

func outcome(trace *api.TraceResponse) notice {
	frame := fmt.Sprintf("A frame from %s (%s) to %s", trace.GetSrc(), trace.GetSrcIp(), trace.GetDstIp())
	switch hops := trace.GetHops(); {
	case len(hops) == 0:
		return notice{bad, fmt.Sprintf("%s asks for %s, and gets no answer.", trace.GetSrc(), trace.GetDstIp())}
	case trace.GetHeld():
		return notice{warn, frame + " begins a new flow, which has no path yet. Send one, and the path appears here."}
	case trace.GetReached():
		return notice{good, fmt.Sprintf("%s has the label %s, and is delivered to %s.", frame, hops[0].GetDstMac(), wording.SomeOf(trace.GetDeliveredTo()))}
	case len(trace.GetDeliveredTo()) > 0:
		return notice{bad, fmt.Sprintf("%s is delivered to %s instead, which has that address in the sender's network.", frame, wording.SomeOf(trace.GetDeliveredTo()))}
	}
	return notice{bad, frame + " does not arrive."}
}

func newHop(step string, h *api.Hop) hop {
	out := hop{Step: step, Node: h.GetNode(), In: strconv.Itoa(int(h.GetInPort())), Label: h.GetDstMac(), Rules: h.GetRules()}
	for _, sent := range h.GetSent() {
		words := fmt.Sprintf("%d, to %s", sent.GetPort(), sent.GetTo())
		if sent.GetDstMac() != h.GetDstMac() {
			words += ", as " + sent.GetDstMac()
		}
		if sent.GetVid() != 0 {
			words += fmt.Sprintf(", with VID %#03x", sent.GetVid())
		}
		out.Out = append(out.Out, words)
	}
	if h.GetDropped() != "" {
		out.Dropped = "dropped (" + h.GetDropped() + "): " + h.GetExplanation()
	}
	return out
}

// drawPath adds the links that a trace crosses, and numbers its hops. It leaves out what the drawing lacks, as a
// fabric may have been applied since.
func (s *scene) drawPath(f *figure, trace *api.TraceResponse) {
	d, drawn := s.drawing, map[string]fabric.NodeID{}
	for id, node := range s.Nodes {
		if d.MarkOf[id] >= 0 {
			drawn[node.Name] = fabric.NodeID(id)
		}
	}
	numbered := map[drawing.Point]bool{}
	for i, h := range trace.GetHops() {
		from, ok := drawn[h.GetNode()]
		if !ok {
			continue
		}
		for _, sent := range h.GetSent() {
			if to, ok := drawn[sent.GetTo()]; ok && d.At[from] != d.At[to] {
				f.Trail = append(f.Trail, line{D: course(s.between(from, to), 0)})
			}
		}
		at, mark := d.At[from], d.Marks[d.MarkOf[from]]
		if !mark.Round && mark.Cell == 0 && d.Method == drawing.Layers {
			at = drawing.Point{X: mark.X - max(mark.W/2-6, 0), Y: mark.Y - mark.H/2 - 2}
		}
		// A host that is drawn as part of its switch leaves the number to that.
		if !numbered[at] && s.isSwitch(from) == s.isSwitch(mark.Nodes[0]) {
			numbered[at] = true
			f.Steps = append(f.Steps, wordAt(at, "", strconv.Itoa(i+1)))
		}
	}
}

// between returns the line that joins two nodes: that of their marks, or one from cell to cell.
func (s *scene) between(a, b fabric.NodeID) drawing.Bundle {
	d := s.drawing
	marks := [2]int{min(d.MarkOf[a], d.MarkOf[b]), max(d.MarkOf[a], d.MarkOf[b])}
	if i := slices.IndexFunc(d.Bundles, func(b drawing.Bundle) bool { return b.Marks == marks }); i >= 0 && d.Marks[marks[0]].Cell == 0 {
		return d.Bundles[i]
	}
	return drawing.Bundle{From: d.At[a], To: d.At[b]}
}
