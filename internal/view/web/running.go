package web

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// leastFullRate, in bits a second, keeps the agents' probes from being drawn as a full link.
const leastFullRate = 20e6

var liveStates = map[metrics.State]linkState{
	metrics.Up: up, metrics.Asleep: asleep, metrics.Unknown: unknown, metrics.Damped: damped, metrics.Silent: silent, metrics.Down: down,
}

// running is the scene of a snapshot.
type running struct {
	*scene
	status *api.StatusResponse
	// readings is by node, and empty for one whose agent is away.
	readings []reading
}

func newRunning(now Snapshot, d *drawing.Drawing, readings map[string]reading) running {
	f := now.Fabric
	r := running{status: now.Status, readings: make([]reading, len(f.Nodes)), scene: &scene{
		Fabric: f, drawing: d, rules: make([]int, len(f.Nodes)), faults: map[fabric.NodeID]string{}, states: make([]linkState, len(f.Links)),
		load: load{byArc: make([]float64, 2*len(f.Links)), format: bitRate, full: leastFullRate},
	}}
	for id, node := range now.Status.GetNodes() {
		r.rules[id] = int(node.GetTableRules())
		if node.GetConnected() {
			r.readings[id] = readings[node.GetName()]
		}
		if isFailing(node) {
			r.faults[fabric.NodeID(id)] = r.condition(id)
		}
	}
	for link, state := range now.Links {
		r.states[link] = liveStates[state]
		if end := f.Links[link].A.Node; r.states[link].tone() == bad && !d.Shows(f.Links[link]) && r.faults[end] == "" {
			r.faults[end] = r.arcName(2*link, "–") + " is " + r.states[link].String()
		}
	}
	for arc := range r.load.byArc {
		_, to := r.ends(arc)
		r.load.byArc[arc] = 8 * r.readings[to.Node].rate(func(c *api.Counters) uint64 { return c.GetReceivedBytes()[uint32(to.Port)] })
	}
	r.complete()
	return r
}

func isFailing(node *api.NodeStatus) bool {
	return rpc.HasAgent(node) && !node.GetConnected() || node.GetReport().GetError() != ""
}

// condition is bounded, as its words are partly an agent's.
func (r running) condition(node int) string {
	return fmt.Sprintf("%.300s", rpc.Condition(r.status.GetNodes()[node], r.status.GetGeneration()))
}

func (r running) describe(p *page) {
	p.Subtitle = "Scheme " + r.status.GetScheme()
	if r.status.GetFlows() != nil {
		flows := r.status.GetFlows()
		p.Subtitle += fmt.Sprintf(": %s, %s", counted(int(flows.GetRouted()), "flow"), counted(int(flows.GetCompressions()), "compression"))
		if flows.GetRefused() > 0 {
			p.Notices = append(p.Notices, notice{warn, counted(int(flows.GetRefused()), "request") + " for a path got none. The last: " + flows.GetLastRefusal()})
		}
	}
	generation := stat{Name: "Generation", Value: whole(r.status.GetGeneration()), Detail: "on every node", Tone: plain}
	if !r.status.GetSettled() {
		generation.Detail, generation.Tone = "not settled", warn
	}
	agents, agentsStat := r.agents()
	drops, dropsStat := r.drops()
	links, linksStat := r.links()
	arcs := r.busiestArcs()
	busiest := r.busiestLink(arcs)
	if !slices.ContainsFunc(r.readings, func(read reading) bool { return read.last != nil }) {
		const silence = "no agent has answered"
		busiest = stat{Name: busiest.Name, Value: "unknown", Detail: silence, Tone: warn}
		dropsStat = stat{Name: dropsStat.Name, Value: "unknown", Detail: silence, Tone: warn}
		drops.Note = "Unknown, as " + silence + "."
	}
	p.Stats = []stat{generation, agentsStat, linksStat, r.fullestTable(), busiest, dropsStat}
	p.Panels = []panel{links, drops, r.tablePanel(), r.loadPanel("As counted where it arrives, since the last refresh.", arcs), agents}

	picks := map[fabric.NodeID]string{}
	for _, endpoint := range slices.Backward(r.Endpoints) {
		picks[endpoint.Node] = endpoint.Name
	}
	p.Figure = r.figure(picks)
}

func (r running) links() (panel, stat) {
	var counts [len(linkStates)]int
	for _, state := range r.states {
		counts[state]++
	}
	var others []string
	s := stat{Name: "Links up", Value: whole(counts[up]) + " of " + whole(len(r.Links)), Detail: "", Tone: plain}
	for state := down; state > up; state-- {
		if counts[state] > 0 {
			others = append(others, whole(counts[state])+" "+state.String())
			if s.Tone == plain {
				s.Tone = state.tone()
			}
		}
	}
	s.Detail = cmp.Or(strings.Join(others, ", "), "hosts' cables included")
	var notes []string
	if others == nil {
		notes = append(notes, "All are up.")
	}
	power := r.status.GetPower()
	if power.GetPeriod() != "" {
		notes = append(notes, "The period is "+power.GetPeriod()+".")
	}
	if power.GetWhyAwake() != "" {
		notes = append(notes, "None may sleep, as "+power.GetWhyAwake()+".")
	}
	if len(power.GetWaitingFor()) > 0 {
		notes = append(notes, "A change waits for "+wording.SomeOf(power.GetWaitingFor())+".")
	}
	return r.linkPanel("Links", strings.Join(notes, " ")), s
}

func dropped(c *api.Counters) (sum uint64) {
	for _, frames := range c.GetDropped() {
		sum += frames
	}
	return sum - c.GetDropped()[flow.NoListener.String()]
}

func (r running) agents() (panel, stat) {
	nodes, generation := r.status.GetNodes(), r.status.GetGeneration()
	order, rank, current := make([]int, len(nodes)), make([]int, len(nodes)), 0
	tones := []tone{bad, warn, good}
	for id, node := range nodes {
		order[id] = id
		if rpc.IsCurrent(node, generation) {
			current++
		}
		if !isFailing(node) {
			rank[id]++
			if r.condition(id) == rpc.Sound {
				rank[id]++
			}
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(rank[a], rank[b]) })
	s := stat{Name: "Agents", Value: whole(current) + " of " + whole(len(nodes)), Detail: "have this generation", Tone: good}
	if current < len(nodes) {
		s.Tone = tones[rank[order[0]]]
	}
	p := panel{ID: "agents", Title: "Agents", Wide: true, Head: []cell{
		text("Node"), text("Role"), text("State"), number("Generation"), text("Datapath"), number("All rules"), number("Received"), number("Fast path"), number("To OVS"), number("Dropped"),
	}}
	return p.fill(len(order), func(i int) []cell {
		node, read := nodes[order[i]], r.readings[order[i]]
		report := node.GetReport()
		row := []cell{
			text(node.GetName()), text(node.GetRole()), {Text: r.condition(order[i]), Tone: tones[rank[order[i]]]},
			number(whole(report.GetGeneration())), text(fmt.Sprintf("%.20s", cmp.Or(report.GetDatapath(), "–"))), number(whole(report.GetRules())),
		}
		if read.last == nil {
			return append(row, number("–"), number("–"), number("–"), number("–"))
		}
		received := 0.0
		for port := range read.last.GetReceivedBytes() {
			received += 8 * read.rate(func(c *api.Counters) uint64 { return c.GetReceivedBytes()[port] })
		}
		hits, misses := whole(read.last.GetForwarded()+read.last.GetAnswered()), whole(read.last.GetMissed())
		if hits == "0" && misses == "0" { // it may have no fast path
			hits, misses = "–", "–"
		}
		return append(row, number(bitRate(received)), number(hits), number(misses), number(whole(dropped(read.last))))
	}), s
}

// drops leaves out the broadcasts that end at a host with no one to hear them, as most do.
func (r running) drops() (panel, stat) {
	type tally struct {
		frames, most uint64
		rate         float64
		worst        fabric.NodeID
	}
	var all tally
	tallies := map[flow.Reason]tally{}
	for id, read := range r.readings {
		for why := range flow.LastReason() + 1 {
			of := func(c *api.Counters) uint64 { return c.GetDropped()[why.String()] }
			if t, frames := tallies[why], of(read.last); frames > 0 && why != flow.NoListener {
				t.frames, t.rate = t.frames+frames, t.rate+read.rate(of)
				if frames > t.most {
					t.most, t.worst = frames, fabric.NodeID(id)
				}
				tallies[why], all.frames, all.rate = t, all.frames+frames, all.rate+read.rate(of)
			}
		}
	}
	reasons := slices.SortedFunc(maps.Keys(tallies), func(a, b flow.Reason) int {
		return cmp.Or(cmp.Compare(tallies[b].frames, tallies[a].frames), cmp.Compare(a, b))
	})
	s := stat{Name: "Drops", Value: amount(all.rate) + "/s", Detail: whole(all.frames) + " in all", Tone: plain}
	if all.rate > 0 {
		s.Tone = warn
	}
	p := panel{ID: "drops", Title: "Drops", Note: "None so far.", Head: []cell{text("Reason"), number("Frames"), number("A second"), text("Most on")}}
	if len(reasons) > 0 {
		p.Note = "tinyfib monitor shows each frame."
	}
	return p.fill(len(reasons), func(i int) []cell {
		t := tallies[reasons[i]]
		return []cell{{Text: reasons[i].String(), Rest: reasons[i].Explain()}, number(whole(t.frames)), number(amount(t.rate)), text(r.name(t.worst))}
	}), s
}
