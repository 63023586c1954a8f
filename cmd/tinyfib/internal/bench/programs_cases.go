package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/topology"
)

// workload is a node's rules, and frames that it forwards, all of which arrive by one port.
type workload struct {
	name     string
	pipeline flow.Pipeline
	port     fabric.Port
	frames   [][]byte
}

// role picks, among the hops of a plan's frames, those that a workload is made of.
type role struct {
	name string
	does func(at fabric.Role, hop verify.Hop) bool
}

func hasOp(hop verify.Hop, ops ...flow.Op) bool {
	return slices.ContainsFunc(hop.Matched[0].Actions, func(a flow.Action) bool { return slices.Contains(ops, a.Op) })
}

func inTransit(at fabric.Role, _ verify.Hop) bool { return at == fabric.Switch }

func fromGuest(at fabric.Role, hop verify.Hop) bool {
	return at == fabric.Host && hop.Matched[1].Table == flow.TableAdmit
}

func toGuest(at fabric.Role, hop verify.Hop) bool { return at == fabric.Host && !fromGuest(at, hop) }

func byStack(at fabric.Role, hop verify.Hop) bool {
	return at == fabric.Switch && hasOp(hop, flow.OpShiftVID, flow.OpPopVID)
}

func atContact(at fabric.Role, hop verify.Hop) bool {
	return at == fabric.Switch && hasOp(hop, flow.OpPushVID)
}

var programPlans = []struct {
	source  string
	options *api.PlanOptions
	roles   []role
}{
	{"fattree:k=16,hosts=2", &api.PlanOptions{}, []role{{"label hop", inTransit}, {"host, from a guest", fromGuest}, {"host, to a guest", toGuest}}},
	{"fattree:k=8", &api.PlanOptions{Spread: true}, []role{{"host, from a guest, spreading", fromGuest}}},
	{"fattree:k=8", &api.PlanOptions{Scheme: string(plan.PortStack)}, []role{{"port-stack hop", byStack}, {"port-stack contact", atContact}, {"host, from a guest, by flow", fromGuest}}},
	{"random:switches=64,links=128", &api.PlanOptions{Scheme: string(plan.Wildcard)}, []role{{"wildcard hop", inTransit}}},
	{"fattree:k=8", &api.PlanOptions{Scheme: string(plan.PerHop)}, []role{{"per-hop entry", inTransit}}},
}

// schemeWorkloads sends a frame along each route of some plans. For each role it takes the port at which
// the frames match the most different rules, as that is the hardest to predict.
func schemeWorkloads(ctx context.Context) (all []workload, err error) {
	for _, c := range programPlans {
		f, _, err := topology.Load(c.source)
		if err != nil {
			return nil, err
		}
		p, err := plan.Compile(ctx, f, plan.Options{PlanOptions: c.options})
		if err != nil {
			return nil, err
		}
		network := verify.NewNetwork(f, cabling.New(f), func(node fabric.NodeID) []flow.Rule { return p.Pipeline(node, nil).Rules })
		hops, ports := map[verify.Place][]verify.Hop{}, map[*fabric.Endpoint]fabric.Port{}
		random := rand.New(rand.NewPCG(1, 1))
		for route := range p.Routes() {
			if ports[route.From] == 0 {
				ports[route.From] = portOf(p.Pipeline(route.Src, nil), route.From.Name)
			}
			for _, hop := range network.Send(verify.Place{Node: route.Src, Port: ports[route.From]}, someFrame(route, random)).Hops {
				hops[hop.Place] = append(hops[hop.Place], hop)
			}
		}
		for _, r := range c.roles {
			w, node := hardest(f, hops, r)
			if w.frames == nil {
				return nil, fmt.Errorf("%s has no %s", c.source, r.name)
			}
			w.pipeline = p.Pipeline(node, nil)
			all = append(all, w)
		}
	}
	return all, nil
}

func portOf(pipeline flow.Pipeline, endpoint string) fabric.Port {
	return pipeline.Ports[slices.IndexFunc(pipeline.Ports, func(p flow.Port) bool { return p.Endpoint == endpoint })].Number
}

// someFrame is TCP or UDP, over IPv4 three times in four.
func someFrame(route level0.Route, random *rand.Rand) []byte {
	family := random.IntN(4) / 3
	from := frames.Party{MAC: route.From.MAC, Addr: route.From.Addresses[family].Addr(), Port: uint16(random.Uint32())}
	to := frames.Party{MAC: route.DstMAC, Addr: route.To.Addresses[family].Addr(), Port: uint16(random.Uint32())}
	if random.IntN(2) == 0 {
		return frames.TCP(from, to)
	}
	return frames.UDP(from, to, nil)
}

func hardest(f *fabric.Fabric, hops map[verify.Place][]verify.Hop, r role) (best workload, node fabric.NodeID) {
	var bestScore [4]int
	for place, visits := range hops {
		w, rules := workload{name: r.name, port: place.Port}, map[*flow.Rule]bool{}
		for _, hop := range visits {
			if len(hop.Sent) == 1 && r.does(f.Nodes[place.Node].Role, hop) {
				w.frames, rules[hop.Matched[len(hop.Matched)-1]] = append(w.frames, hop.Frame), true
			}
		}
		if score := [4]int{len(rules), len(w.frames), -int(place.Node), -int(place.Port)}; slices.Compare(score[:], bestScore[:]) > 0 {
			best, node, bestScore = w, place.Node, score
		}
	}
	return best, node
}

// policyWorkload is a host whose guest may use any address, and sends a peer some flows. The policy may be nil.
func policyWorkload(ctx context.Context, name string, policy *fabric.Policy, headers []classbench.Header) (workload, error) {
	f, err := chain(1)
	if err != nil {
		return workload{}, err
	}
	guest, peer := &f.Endpoints[0], f.Endpoints[1]
	f.Networks[0].Policy, guest.Routes = policy, []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	if err := f.Validate(); err != nil {
		return workload{}, err
	}
	p, err := plan.Compile(ctx, f, plan.Options{})
	if err != nil {
		return workload{}, err
	}
	w := workload{name: name, pipeline: p.Pipeline(guest.Node, nil)}
	w.port = portOf(w.pipeline, guest.Name)
	for _, header := range headers {
		w.frames = append(w.frames, header.Frame(guest.MAC, peer.MAC))
	}
	return w, nil
}
