package agent

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
)

// cables probes this machine's cables, and reroutes its pipeline around the faulty links of the whole fabric.
type cables struct {
	watcher *linkwatch.Watcher
	wire    *linkwatch.Wire

	// told is what the planner knows, while there is one.
	told map[flow.Link]flow.Trouble
	// detoured is planned with faults avoided. It is kept, so that the node can tell that nothing has changed.
	planned, detoured *flow.Pipeline
	faults            map[flow.Link]flow.Trouble
	stranded          []fabric.MAC

	// mu guards what the kernel's carrier events need. Those go to the neighbours at once, however busy the node is.
	mu sync.Mutex
	// ports and carriers are by interface index. A carrier that the kernel has announced, or a poll has seen, is never older than a device's.
	ports    map[int]fabric.Port
	carriers map[int]bool
	stalled  bool
	// late are the cables whose carriers must be polled. followed is signalled when they have changed.
	late     []device
	followed chan struct{}
}

func watchCables(ctx context.Context, config Config) *cables {
	c := &cables{carriers: map[int]bool{}, followed: make(chan struct{}, 1)}
	c.wire = linkwatch.NewWire(func(port fabric.Port, frame []byte) { c.watcher.Receive(port, frame) })
	c.watcher = linkwatch.New(linkwatch.Config{Node: config.Node, Interval: config.ProbeInterval, Send: c.wire.Send})
	go c.watcher.Run(ctx)
	return c
}

// noteCarrier reports whether the interface is a cable's.
func (c *cables) noteCarrier(index int, carrier bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	port, isCable := c.ports[index]
	if isCable {
		c.carriers[index] = carrier
		c.watcher.SetCarrier(port, carrier && !c.stalled)
	}
	return isCable
}

// polled returns the cables whose carriers must be polled, each with the one that was last noted.
func (c *cables) polled() []device {
	c.mu.Lock()
	defer c.mu.Unlock()
	late := slices.Clone(c.late)
	for i, d := range late {
		late[i].up = c.hasCarrierLocked(d)
	}
	return late
}

func (c *cables) isPolled(index int) bool {
	return slices.ContainsFunc(c.polled(), func(d device) bool { return d.Index == index })
}

func (c *cables) hasCarrierLocked(d device) bool {
	carrier, noted := c.carriers[d.Index]
	return carrier || !noted && d.up
}

// forgetCarriers is for when events may have been missed.
func (c *cables) forgetCarriers() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.carriers)
}

// follow watches a pipeline's cables. Those of a stalled node, which forwards nothing, count as cut.
func (c *cables) follow(pipeline *flow.Pipeline, devices map[fabric.Port]device, stalled, byFlow bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ports, c.stalled = map[int]fabric.Port{}, stalled
	var all []linkwatch.Cable
	var late []device
	guestMTU := 0
	for _, port := range pipeline.Ports {
		if port.Endpoint != "" {
			guestMTU = max(guestMTU, devices[port.Number].MTU)
		}
		if port.Link == 0 {
			continue
		}
		d, present := devices[port.Number]
		d = d.carrierSource()
		if present {
			c.ports[d.Index] = port.Number
		}
		if d.late {
			late = append(late, d)
		}
		cable := linkwatch.Cable{Port: port, Carrier: !stalled && c.hasCarrierLocked(d), MTU: d.MTU}
		cable.Attachments, cable.Stations = segmentAt(pipeline, port.Link)
		all = append(all, cable)
	}
	if !slices.EqualFunc(late, c.late, device.sameAs) {
		signal(c.followed)
	}
	c.late = late
	maps.DeleteFunc(c.carriers, func(index int, _ bool) bool { return c.ports[index] == 0 })
	c.watcher.SetCables(all, len(all) > 1 && !byFlow)
	c.watcher.SetGuestMTU(guestMTU)
}

// segmentAt returns the facts about the segment that a cable leads to, if it does.
func segmentAt(pipeline *flow.Pipeline, cable flow.Link) (attachments []flow.Attachment, stations []fabric.MAC) {
	for _, attachment := range pipeline.Attachments {
		if attachment.Via == cable {
			attachments = append(attachments, attachment)
		}
	}
	for _, station := range pipeline.Stations {
		if station.Via == cable {
			stations = append(stations, station.MAC)
		}
	}
	return attachments, stations
}

// listen opens the cables for probes. Open vSwitch's kernel datapath takes frames before any protocol gets them.
func (c *cables) listen(devices map[fabric.Port]device, kernelDatapath bool) error {
	taps := map[fabric.Port]linkwatch.Tap{}
	for port, d := range devices {
		if d.cable {
			taps[port] = linkwatch.Tap{Index: d.Index, Early: kernelDatapath}
		}
	}
	return c.wire.SetTaps(taps)
}

// reroute returns the pipeline to install in place of the planner's.
func (c *cables) reroute(planned *flow.Pipeline) *flow.Pipeline {
	faults := map[flow.Link]flow.Trouble{}
	c.watcher.SetFastReroute(len(planned.Paths) > 0)
	if len(planned.Paths) > 0 {
		maps.Copy(faults, c.told)
		for link, fault := range c.watcher.View().Troubles {
			faults[link] = max(faults[link], fault)
		}
	}
	if planned == c.planned && maps.Equal(faults, c.faults) {
		return c.detoured
	}
	if planned != c.planned {
		c.planned, c.detoured = planned, planned
	}
	var next flow.Pipeline
	next, c.stranded = planned.Avoiding(faults)
	// Most faults are on no path that this node uses.
	if !slices.EqualFunc(next.Rules, c.detoured.Rules, func(a, b flow.Rule) bool { return slices.Equal(a.Actions, b.Actions) }) {
		c.detoured = &next
	}
	c.faults = faults
	return c.detoured
}

// strandedExamples is how many the planner is told of. One that it can fix is enough for it to plan afresh.
const strandedExamples = 256

func (c *cables) describe(report *api.Report) {
	describeCables(c.watcher.View(), report)
	for _, label := range c.stranded[:min(len(c.stranded), strandedExamples)] {
		report.Stranded = append(report.Stranded, uint64(label))
	}
}

// describeCables adds to a report that has the ports without a carrier.
func describeCables(view linkwatch.View, report *api.Report) {
	others := func(ports []fabric.Port) (numbers []uint32) {
		for _, port := range ports {
			if !slices.Contains(report.GetPortsDown(), uint32(port)) {
				numbers = append(numbers, uint32(port))
			}
		}
		return numbers
	}
	report.PortsDown = append(report.PortsDown, others(view.Failed)...)
	report.PortsSilent, report.PortsDamped = others(view.Silent), others(view.Damped)
	report.PortsWithoutLldp, report.Narrow = others(view.WithoutLLDP), nil
	report.Unheard, report.LinksGone = nil, nil
	for _, link := range view.Gone {
		report.LinksGone = append(report.LinksGone, uint32(link))
	}
	for _, unheard := range view.Unheard {
		report.Unheard = append(report.Unheard, &api.Unheard{Port: uint32(unheard.Port), Node: unheard.Node, Interface: unheard.Interface})
	}
	for _, narrow := range view.Narrow {
		report.Narrow = append(report.Narrow, &api.Narrowing{
			Port: uint32(narrow.Number), FarNode: narrow.FarNode, FarInterface: narrow.FarInterface,
			Mtu: uint32(narrow.MTU), FarMtu: uint32(narrow.FarMTU), Needed: uint32(narrow.Needed), Avoided: narrow.Avoided,
		})
	}
	for _, wrong := range view.Miscabled {
		report.Miscabled = append(report.Miscabled, &api.Miscabling{Port: uint32(wrong.Port), FarNode: wrong.FarNode, FarInterface: wrong.FarInterface})
	}
}
