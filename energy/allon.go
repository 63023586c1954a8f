package energy

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/wildcard"
)

const (
	// allOnSteps and allOnIdleRounds bound each attempt to route with every link on.
	allOnSteps, allOnIdleRounds = 1e9, 60
	// balance makes load break ties between paths of one length, and hardly ever lengthen one.
	balance = 0.1
)

// routeAllOn finds a routing with every link on, or says which demands stand in its way.
func (p *problem) routeAllOn() error {
	unfit, rest := p.hopeless()
	if len(unfit) > 0 {
		var err error
		p, err = newProblem(p.ctx, p.network, rest, p.opt)
		if err != nil {
			return err
		}
	}
	if !p.tryAllOn() {
		if slices.Contains(p.paths, unrouted) {
			return cmp.Or(p.ctx.Err(), fmt.Errorf("%w: finding paths within the limits on stretch and delay takes too long: loosen them, or list fewer demands", ErrTooLarge))
		}
		p.allow(allOnSteps)
		unfit = append(unfit, p.evict()...)
	}
	if len(unfit) > 0 {
		return p.unfitError(unfit)
	}
	return nil
}

// tryAllOn negotiates from several starts. If all fail, it leaves the first attempt's routing.
func (p *problem) tryAllOn() bool {
	attempt := func(spread float64) bool {
		p.allow(allOnSteps)
		p.negotiator.spread = spread
		defer func() { p.negotiator.spread = 0 }()
		return p.negotiate(allOnIdleRounds)
	}
	if attempt(balance) {
		return true
	}
	if p.negotiator.proved {
		// The proof came early, and the flows that have another way should not be blamed.
		for range allOnIdleRounds {
			p.strainOverloaded()
			if !p.spent() {
				p.relieve()
				p.tidy()
			}
		}
		return false
	}
	var first snapshot
	p.keep(&first)
	p.unrouteAll()
	if attempt(0) || len(p.tables.tight) > 0 && p.borrowPaths() && attempt(0) {
		return true
	}
	p.restore(&first)
	return false
}

// borrowPaths starts from the paths of the wildcard router, which knows best how to fill small tables.
// It knows only whole links, so this wakes the way back along every awake arc.
func (p *problem) borrowPaths() bool {
	f := *p.fabric
	f.Links = nil
	for i, link := range p.fabric.Links {
		if there, back := arcID(2*i), arcID(2*i+1); p.awake[there] || p.awake[back] {
			p.wake([]arcID{there, back})
			link.Capacity *= p.opt.Ceiling
			f.Links = append(f.Links, link)
		}
	}
	router := wildcard.NewRouter(&f, p.routerOptions())
	if _, err := router.AddAll(p.ctx, p.demands, nil); err != nil {
		return false
	}
	p.unrouteAll()
	plugs := cabling.New(p.fabric)
	for i := range p.flows {
		flow, d := &p.flows[i], p.demands[p.flows[i].demand]
		hops := router.Path(d.Src, d.Dst)
		if path := p.arcsOf(plugs, hops); len(hops) > 0 && p.delayOf(path) <= flow.maxDelay {
			p.route(i, path)
		}
	}
	return true
}

// arcsOf returns the part of a path that runs between vertices.
func (p *problem) arcsOf(plugs cabling.Index, hops []wildcard.Hop) (path []arcID) {
	for _, hop := range hops {
		if plug := plugs.At(hop.Node, hop.Port); plug != nil && p.arcs[plug.Arc].from != p.arcs[plug.Arc].to {
			path = append(path, arcID(plug.Arc))
		}
	}
	return path
}

// AllOn routes the demands with every link awake, and returns what [Plan] would as [Result.AllOn].
// It is a quick way to learn whether they fit at all.
func AllOn(ctx context.Context, f *fabric.Fabric, demands []fabric.Demand, opt Options) (Measures, error) {
	opt, err := opt.checked()
	if err != nil {
		return Measures{}, err
	}
	n, err := newNetwork(f, opt)
	if err != nil {
		return Measures{}, err
	}
	p, err := newProblem(ctx, n, demands, opt)
	if err != nil {
		return Measures{}, err
	}
	if err := p.routeAllOn(); err != nil || ctx.Err() != nil {
		return Measures{}, cmp.Or(ctx.Err(), err)
	}
	return p.measure(), nil
}
