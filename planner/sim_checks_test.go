package planner

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"connectrpc.com/connect"
	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// simGroup is a multicast group that every guest has joined, and sends to.
var simGroup = frames.Party{MAC: 0x01_00_5e_01_01_01, Addr: netip.MustParseAddr("239.1.1.1")}

// journey is what becomes of a frame and its copies.
type journey struct {
	arrivals []*simGuest
	// held is the frame, if its host hands it to the agent for want of a path.
	held []byte
	// way names the nodes that it passes, and what drops it.
	way    []string
	looped bool
}

// reaches reports whether the guest gets the frame exactly once.
func (j journey) reaches(guest *simGuest) bool {
	first := slices.Index(j.arrivals, guest)
	return first >= 0 && !slices.Contains(j.arrivals[first+1:], guest)
}

// send follows a guest's frame through what the nodes hold now.
func (a *simAgent) send(port flow.Port, frame []byte) (j journey) {
	a.pass(&j, port.Number, frame, 0)
	return j
}

func (a *simAgent) pass(j *journey, in fabric.Port, frame []byte, hops int) {
	// A port stack may pass a switch twice.
	j.looped = j.looped || hops > 2*len(a.site.switches)+2
	if j.looped {
		return
	}
	result := a.forward(in, frame)
	j.way = append(j.way, a.name)
	if result.Dropped != flow.NotDropped {
		j.way = append(j.way, "("+result.Dropped.String()+")")
	}
	for _, out := range result.Sent {
		at := slices.IndexFunc(a.ports, func(p flow.Port) bool { return p.Number == out.Port })
		switch {
		case at < 0:
		case out.Port == flow.AgentPort:
			j.held = out.Frame
		case a.ports[at].Endpoint != "":
			j.arrivals = append(j.arrivals, a.site.guest(a.ports[at].Endpoint))
		case a.hasCarrier(a.ports[at]):
			far := a.agent(a.ports[at].FarNode)
			if port, attached := far.port(interfaceTo(a.name)); attached {
				far.pass(j, port.Number, out.Frame, hops+1)
			}
		}
	}
}

// probe is a frame that a guest sends to a peer or, if that is nil, to its whole network.
type probe struct {
	to    *simGuest
	frame []byte
}

func (p probe) String() string {
	if p.to == nil {
		return "to " + frames.Dst(p.frame).String()
	}
	return "to " + p.to.name
}

// probes includes frames to the MACs that only the other network has.
func (s site) probes(from *simGuest) []probe {
	if from.probes != nil {
		return from.probes
	}
	from.probes = []probe{{frame: frames.Plain(from.MAC, frames.Broadcast)}, {frame: frames.UDP(from.Party, simGroup, nil)}}
	for _, to := range slices.Concat(s.listed, s.pods) {
		if to.MAC != from.MAC {
			from.probes = append(from.probes, probe{to, frames.UDP(from.Party, to.Party, nil)})
		}
	}
	return from.probes
}

// checkFrames fails if a frame of any guest would loop, or reach a guest that it is not for.
func (w *world) checkFrames() error {
	if !w.rulesChanged {
		return nil
	}
	w.rulesChanged = false
	for _, a := range w.agents {
		for _, port := range a.ports {
			if port.Endpoint == "" {
				continue
			}
			from := w.site.guest(port.Endpoint)
			for _, p := range w.site.probes(from) {
				j := a.send(port, p.frame)
				if err := j.checkSafe(from, p); err != nil {
					return fmt.Errorf("a frame from %s %s %w, by %v", from.name, p, err, j.way)
				}
			}
		}
	}
	return nil
}

func (j journey) checkSafe(from *simGuest, p probe) error {
	if j.looped {
		return errors.New("loops")
	}
	for _, got := range j.arrivals {
		if got.network != from.network || p.to != nil && got.MAC != p.to.MAC {
			return fmt.Errorf("is misdelivered to %s", got.name)
		}
	}
	return nil
}

// checkReports fails if the planner takes what an earlier agent said for the word of a node's present one.
func (w *world) checkReports() error {
	p := w.planner
	if p == nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, a := range w.agents {
		report := p.reports[a.name]
		if a.stream != nil && len(a.stream.up) == 0 && p.sessions[a.name] != nil && report != nil && report.GetRules() != a.sessions {
			return fmt.Errorf("a report of %s's session %d is credited to session %d", a.name, report.GetRules(), a.sessions)
		}
	}
	return nil
}

func (w *world) endpoints() []*api.EndpointStatus {
	list, err := w.planner.ListEndpoints(w.planner.ctx, connect.NewRequest(&api.ListEndpointsRequest{}))
	w.check(err)
	return list.Msg.GetEndpoints()
}

func (w *world) endpoint(name string) *api.EndpointStatus {
	for _, e := range w.endpoints() {
		if e.GetEndpoint().GetName() == name {
			return e
		}
	}
	return nil
}

// checkPlaced fails if the planner has lost an edit that it acknowledged.
func (w *world) checkPlaced() error {
	for name, at := range w.placed {
		if node := w.endpoint(name).GetEndpoint().GetNode(); at.certain && node != at.node {
			return fmt.Errorf("%s was put on %q, and is on %q", name, at.node, node)
		}
	}
	return nil
}

// checkReady is for a pod that was put on a node. It passes if the pod has moved on.
func (w *world) checkReady(name, node string) error {
	e := w.endpoint(name)
	if e.GetEndpoint().GetNode() == node && w.agent(node).health == healthy && !e.GetReady() {
		return fmt.Errorf("%s is not ready: %v", name, e)
	}
	return nil
}

// checkTold fails unless the hosts that reroute around faults know of each cut cable that an agent has seen.
func (w *world) checkTold() error {
	current := w.planner.generation().applied.leading()
	if current.byFlow() {
		return nil
	}
	for _, near := range w.agents {
		for _, port := range near.ports {
			if port.Link == 0 || port.Asleep || near.health != healthy || !current.lists(near.name, port.FarNode) {
				continue
			}
			cable, _ := w.site.cableAt(near.name, port.Interface)
			for _, host := range w.agents {
				if _, known := current.node(host.name); cable.cut && !cable.flapping && known && host.health == healthy && host.told[port.Link] != flow.Failed {
					return fmt.Errorf("%s has not been told of %s", host.name, cable)
				}
			}
		}
	}
	return nil
}

// lists reports whether the fabric has a cable between two nodes.
func (a *applied) lists(one, other string) bool {
	return slices.ContainsFunc(a.Fabric.Links, func(link fabric.Link) bool {
		ends := [2]string{a.name(link.A.Node), a.name(link.B.Node)}
		return ends == [2]string{one, other} || ends == [2]string{other, one}
	})
}

// joined returns the nodes to which sound cables of the current fabric lead from one. Hosts pass nothing on.
func (w *world) joined(from string) map[string]bool {
	current, reached := w.planner.generation().applied, map[string]bool{from: true}
	for queue := []string{from}; len(queue) > 0; queue = queue[1:] {
		for _, c := range w.site.cables {
			near := slices.Index(c.ends[:], queue[0])
			if near < 0 || c.cut || c.flapping || reached[c.ends[1-near]] || !current.lists(c.ends[0], c.ends[1]) {
				continue
			}
			reached[c.ends[1-near]] = true
			if slices.Contains(w.site.switches, c.ends[1-near]) {
				queue = append(queue, c.ends[1-near])
			}
		}
	}
	return reached
}

// checkReachable has all guests talk, and fails unless each reaches all of its network that cables join it to.
// Agents ask for the paths that are missing.
func (w *world) checkReachable() (err error) {
	endpoints, current, core := w.endpoints(), w.planner.generation().applied, w.joined("a")
	split := slices.ContainsFunc(w.site.switches, func(name string) bool { return !core[name] })
	isMultihomed := func(name string) bool {
		node, _ := current.node(name)
		return len(current.hosts.Uplinks[node]) > 1
	}
	for _, e := range endpoints {
		from, a := w.site.guest(e.GetEndpoint().GetName()), w.agent(e.GetEndpoint().GetNode())
		port, attached := a.port(e.GetEndpoint().GetInterface())
		if !attached {
			return fmt.Errorf("%s has no port for %s", a.name, from.name)
		}
		joined := w.joined(a.name)
		for _, p := range w.site.probes(from) {
			j := a.send(port, p.frame)
			if j.held != nil {
				a.tell(&api.AgentMessage{Kind: &api.AgentMessage_NewFlow{NewFlow: flowOf(j.held)}})
			}
			for _, peer := range endpoints {
				to := w.site.guest(peer.GetEndpoint().GetName())
				meant := to != from && to.network == from.network && (p.to == nil || p.to == to)
				meant = meant && joined[peer.GetEndpoint().GetNode()]
				// A split tree keeps the failed link, so that it heals without the planner. A host with a cable to each part is in one.
				excused := p.to == nil && split && (isMultihomed(a.name) || isMultihomed(peer.GetEndpoint().GetNode()))
				if meant && !excused && !j.reaches(to) {
					err = fmt.Errorf("a frame from %s %s does not reach %s: it goes by %v", from.name, p, to.name, j.way)
				}
				if meant && p.to != nil && !a.send(port, frames.AddressRequest(from.Party, to.Addr)).reaches(from) {
					err = fmt.Errorf("%s cannot resolve %s", from.name, to.name)
				}
			}
		}
	}
	return err
}

// flowOf names the flow of a frame that an agent holds.
func flowOf(frame []byte) *api.Flow {
	if frames.Dst(frame).IsMulticast() {
		return &api.Flow{Label: uint64(frames.Src(frame)), Group: simGroup.Addr.AsSlice()}
	}
	return &api.Flow{Label: uint64(frames.Dst(frame))}
}

// checkSettled fails unless the planner is at rest, and each node holds just what a whole computation gives it.
func (w *world) checkSettled() error {
	if status := w.planner.status(); !status.GetSettled() {
		return fmt.Errorf("the status is %v", status)
	}
	current := w.planner.generation()
	for _, node := range current.applied.nodeNames() {
		want, _ := current.pipeline(node)
		want.Rules = append(want.Rules, current.applied.flowRules(node).List...)
		if got, want := describe(*w.agent(node).installed.pipeline), describe(want); !slices.Equal(got, want) {
			return fmt.Errorf("%s differs from the plan:\n%s", node, cmp.Diff(want, got))
		}
	}
	return nil
}
